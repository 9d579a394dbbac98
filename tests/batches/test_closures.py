from collections import namedtuple

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torchprox
from tests.compare import assert_identical, assert_near
from tests.table import Loop, batch_rows, dataset, mlp

X, Y = dataset()
Pair = namedtuple("Pair", "x y")


class Stream(IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


def loss_of(model):
    def loss_fn(batch):
        x, y = (batch["x"], batch["y"]) if isinstance(batch, dict) else batch
        return F.mse_loss(model(x), y)

    return loss_fn


LOADERS = {
    "tuples": lambda: DataLoader(TensorDataset(X, Y), 5),
    "dicts": lambda: DataLoader([{"x": x, "y": y, "name": "row"} for x, y in zip(X, Y, strict=True)], 5),
    "named tuples": lambda: [Pair(X[:3], Y[:3]), Pair(X[:0], Y[:0]), Pair(X[3:], Y[3:])],
    "iterable": lambda: DataLoader(Stream(), 7),
}


@pytest.mark.filterwarnings("ignore:the loader does not shuffle")
@pytest.mark.parametrize("kind", LOADERS)
@pytest.mark.parametrize("limit", [None, 12, 1000])
def test_full_pass_is_the_gradient_of_the_mean(kind, limit):
    model = mlp().double()
    expected = F.mse_loss(model(X[:limit]), Y[:limit])
    gradient = torch.autograd.grad(expected, list(model.parameters()))
    closure = torchprox.full_pass(LOADERS[kind](), loss_of(model), max_samples=limit)
    for _ in range(2):  # what the first call left in .grad must not count
        assert_near(closure(), expected.detach(), 1e-14)
        assert_near([p.grad for p in model.parameters()], gradient, 1e-14)


def test_a_long_pass_in_bfloat16_does_not_stall():
    weight = torch.ones(1, dtype=torch.bfloat16, requires_grad=True)
    torchprox.full_pass(torch.ones(1000, 1, 1, dtype=torch.bfloat16), lambda batch: (weight * batch).mean())()
    assert weight.grad.item() == 1


def test_each_sampled_snapshot_is_fresh():
    model = mlp().double()
    loader = DataLoader(TensorDataset(X, Y), 5, shuffle=True)
    closure = torchprox.full_pass(loader, loss_of(model), max_samples=8)
    assert closure() != closure()


def test_a_pass_inside_a_loop_over_persistent_workers():
    model = mlp().double()
    loader = DataLoader(TensorDataset(X, Y), 8, num_workers=1, persistent_workers=True)
    closure, seen = torchprox.full_pass(loader, loss_of(model)), []
    for (x, _), _ in zip(loader, range(10), strict=False):
        closure()
        seen.append(x)
    assert_identical(torch.cat(seen), X)


def test_a_failed_step_rewinds_the_loaders_own_generator():
    model, generator = mlp().double(), torch.Generator()
    loader = DataLoader(TensorDataset(X, Y), 5, shuffle=True, generator=generator)
    full_closure, before = torchprox.full_pass(loader, loss_of(model)), generator.get_state()
    with pytest.raises(ZeroDivisionError):
        torchprox.ProxLSVRG(model.parameters(), 0.1, full_closure=full_closure, refresh_prob=0.5).step(
            lambda: 1 / 0
        )
    assert_identical(generator.get_state(), before)


def test_the_bar_shows_when_asked(capsys):
    for progress in (None, False, True):
        torchprox.full_pass(LOADERS["tuples"](), loss_of(mlp().double()), progress=progress)()
        assert ("full pass" in capsys.readouterr().err) == bool(progress)


def test_mistakes_are_named():
    loss_fn, data = loss_of(mlp().double()), TensorDataset(X, Y)
    with pytest.raises(TypeError, match="use up"):
        torchprox.full_pass(iter([(X, Y)]), loss_fn)
    with pytest.raises(ValueError, match="max_samples"):
        torchprox.full_pass([(X, Y)], loss_fn, max_samples=0)
    with pytest.raises(ValueError, match="no rows"):
        torchprox.full_pass([], loss_fn)()
    with pytest.raises(ValueError, match="rows="):
        torchprox.full_pass([(X.T, Y)], loss_fn)()
    with pytest.raises(RuntimeError, match="mean loss"):
        torchprox.full_pass([(X, Y)], lambda batch: loss_fn(batch).item())()
    with pytest.warns(UserWarning, match="drop_last"):
        torchprox.full_pass(DataLoader(data, 5, drop_last=True), loss_fn)
    with pytest.warns(UserWarning, match="shuffle"):
        torchprox.full_pass(DataLoader(data, 5), loss_fn, max_samples=10)


def test_accumulation_and_full_pass_equal_the_large_batches(method):
    loop = Loop(method)
    if "full_closure" in method.closures:
        loop.optimizer.full_closure = torchprox.full_pass(LOADERS["tuples"](), loss_of(loop.model))
    for step in range(8):
        rows = batch_rows(step)
        loop.step(
            torchprox.accumulate(zip(X[rows].split(3), Y[rows].split(3), strict=True), loss_of(loop.model))
        )
    assert_near(loop.weights(), Loop(method).run().weights())


def test_accumulation_gives_other_optimizers_the_mean_too():
    model = mlp().double()
    (expected,) = torch.autograd.grad(loss_of(model)((X, Y)), model[2].bias)
    closure = torchprox.accumulate(LOADERS["tuples"](), loss_of(model))
    torchprox.PStorm(model[0].parameters()).step(closure)
    assert_near(model[2].bias.grad, expected)


def test_a_sum_beyond_float16s_range_still_gives_its_mean():
    weight = torch.ones(1, dtype=torch.float16, requires_grad=True)
    torchprox.full_pass(torch.full((400, 1, 1), 200.0), lambda batch: (weight * batch).mean())()
    assert weight.grad.item() == 200


def test_a_full_pass_gives_the_mean_of_sparse_gradients():
    table, rows = nn.EmbeddingBag(6, 2, sparse=True), torch.randint(6, (20, 3))
    (expected,) = torch.autograd.grad(table(rows).square().mean(), table.weight)
    torchprox.full_pass(rows.split(8), lambda batch: table(batch).square().mean())()
    assert_near(table.weight.grad.to_dense(), expected.to_dense(), 1e-6)
