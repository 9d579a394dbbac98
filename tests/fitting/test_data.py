"""`fit` takes data as people hold them, and minimises the loss that they wrote."""

import functools

import pytest
import scipy.sparse
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchprox
from tests.compare import assert_near
from tests.fitting.problems import Linear, assert_solved, money_and_two_dates, without_the_hessian
from torchprox.batches.rows import take_rows

pytestmark = pytest.mark.filterwarnings("error:fit did not converge", "error:loss_fn", "ignore:Sparse CS")
FORMS = {
    "shuffled loader": lambda x, y: DataLoader(TensorDataset(x, y), 100, shuffle=True),
    "list of batches": lambda x, y: list(zip(x.split(100), y.split(100), strict=True)),
    "list of columns": lambda x, y: [x, y],
    "dataset": TensorDataset,
    "dict": lambda x, y: {0: x, 1: y},
    "COO": lambda x, y: (x.to_sparse(), y),
    "CSR": lambda x, y: (x.to_sparse_csr(), y),
    "CSC": lambda x, y: (x.to_sparse_csc(), y),
    "SciPy": lambda x, y: (scipy.sparse.coo_matrix(x.double().numpy()), y),
    "NumPy, big-endian and reversed": lambda x, y: (x.numpy().astype(">f8")[::-1], y.numpy()[::-1]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_data_is_cut_and_centred(form, monkeypatch):
    without_the_hessian(monkeypatch)
    problem = Linear(money_and_two_dates, "logistic")
    data = FORMS[form](problem.x, problem.y)
    assert_solved(problem, problem.fit(data=data, loss_fn=lambda b: problem.loss_fn((b[0], b[1]))))


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr], ids=str)
@pytest.mark.parametrize("wanted", [slice(2, 7), slice(-3, None), torch.tensor([8, 0, 3, 3])], ids=str)
def test_sparse_rows_are_the_dense_ones(layout, wanted):
    x = torch.randn(9, 4) * (torch.rand(9, 4) < 0.3)
    taken = take_rows(x.to_sparse(layout=layout), 9, wanted)
    assert taken.layout == layout
    assert torch.equal(taken.to_dense(), x[wanted])


class Imbalanced:
    """Sorted by class, which changes just where a batch ends."""

    def __init__(self, rows):
        torch.manual_seed(0)
        self.y = (torch.arange(rows) >= rows * 2 // 3).long()
        self.x = torch.randn(rows, 3) + self.y[:, None]
        self.balance = torch.tensor([1.0, 9.0])
        self.model = nn.Linear(3, 2)
        self.fit = functools.partial(torchprox.fit, self.model, loss_fn=self.loss_fn)

    def loss_fn(self, batch):
        return F.cross_entropy(self.model(batch[0]), batch[1], self.balance)

    def assert_solved(self):
        expected = LogisticRegression(C=1e9, class_weight={0: 1, 1: 9}, tol=1e-8).fit(self.x.double(), self.y)
        assert_near(self.model.weight.detach().diff(dim=0).double(), torch.tensor(expected.coef_), 2e-3)


def test_class_weights_are_right_from_tensors():
    problem = Imbalanced(9000)
    problem.fit((problem.x, problem.y))
    problem.assert_solved()


@pytest.mark.parametrize("batch_size", [1, 100, 128])
def test_class_weights_from_a_loader_need_rows(batch_size):
    problem = Imbalanced(300)
    loader = DataLoader(TensorDataset(problem.x, problem.y), batch_size)
    with pytest.raises(ValueError, match="rows="):
        problem.fit(loader)
    if batch_size > 1:
        problem.fit(loader, rows=lambda batch: problem.balance[batch[1]].sum())
        problem.assert_solved()
        with pytest.warns(UserWarning, match="may not be a mean"):
            problem.fit(loader, rows=lambda batch: len(batch[1]))


def test_a_second_fit_from_an_exact_one_does_not_blame_the_loss():
    x = torch.randn(300, 4) * torch.tensor([1, 10, 100, 1000])
    model = nn.Linear(4, 1)
    loader = DataLoader(TensorDataset(x, x.sum(1, keepdim=True)), 100)
    for _ in range(2):
        assert torchprox.fit(model, loader, lambda b: F.mse_loss(model(b[0]), b[1])).reason == "exact fit"


def test_a_list_of_inputs_and_targets_of_one_shape_is_not_read_as_batches():
    x, w = torch.randn(50), torch.zeros(1, requires_grad=True)
    with pytest.raises(ValueError, match="as a tuple"):
        torchprox.fit(w, [x, 3 * x + 1], lambda b: (w * b[0] - b[1]).square().mean())
    torchprox.fit(w, [x, x + 1], lambda b: (w - b).square().mean())
    assert w.item() == pytest.approx(x.mean().item() + 0.5, abs=1e-4)


@pytest.mark.parametrize("as_batches", [False, True])
def test_a_loss_that_writes_to_its_batch_leaves_the_data_alone(as_batches):
    problem = Linear()
    table = {"x": 256 * problem.x, "y": problem.y}

    def loss_fn(batch):
        x = batch.pop("x")
        x.div_(256)
        return problem.loss_fn((x, batch["y"]))

    assert_solved(problem, problem.fit(data=[table] if as_batches else table, loss_fn=loss_fn))
    assert torch.equal(table["x"], 256 * problem.x)


def test_a_loss_that_squeezes_never_gets_one_row():
    x, model = torch.randn(41, 3), nn.Linear(3, 1)
    y = (x[:, 0] + torch.randn(41) > 0).float()

    def loss_fn(batch):
        return F.binary_cross_entropy_with_logits(model(batch[0]).squeeze(), batch[1])

    assert torchprox.fit(model, (x, y), loss_fn, torchprox.prox.L1(0.01), batch_size=10).converged
