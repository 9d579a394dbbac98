import copy

import pytest
import torch
from torch import nn

import torchprox
from tests.compare import assert_identical, assert_near, through_a_file


def prepared(model, dead):
    """Give every bias and BatchNorm nontrivial values, and zero the listed rows of the named layers."""
    torch.manual_seed(0)
    with torch.no_grad():
        for module in model.modules():
            if isinstance(module, nn.modules.batchnorm._BatchNorm):
                for tensor in (module.weight, module.bias, module.running_var):
                    tensor.uniform_(0.5, 1.5)
                module.running_mean.normal_(0, 0.3)
        for name, rows in dead.items():
            model.get_submodule(name).weight[rows] = 0
    return model.eval()


def shrunk_widths(model, shape):
    before = copy.deepcopy(model.state_dict())
    small, fresh = torchprox.shrink(model, torch.zeros(1, *shape)), 2 * torch.randn(50, *shape)
    assert_identical(model.state_dict(), before)
    assert_near(small(fresh), model(fresh), 1e-5)
    return [len(m.weight) for m in small.modules() if isinstance(m, nn.Linear | nn.Conv2d)]


@pytest.mark.parametrize(("padding", "mode", "first"), [(0, "zeros", 3), (1, "zeros", 4), (1, "circular", 3)])
def test_dead_filters_go_and_their_shifts_stay(padding, mode, first):
    model = nn.Sequential(
        nn.Conv2d(1, 6, 3), nn.BatchNorm2d(6), nn.ReLU(inplace=True), nn.MaxPool2d(2),
        nn.Conv2d(6, 5, 3, padding=padding, padding_mode=mode, bias=False), nn.BatchNorm2d(5), nn.ReLU(),
        nn.Flatten(), nn.Linear(5 * (2 + 2 * padding) ** 2, 7), nn.Sigmoid(), nn.Linear(7, 3, bias=False),
    )  # fmt: skip
    prepared(model, {"0": [0, 2], "1": [5], "4": [1, 4], "8": [0, 1, 2], "10": [1]})
    assert shrunk_widths(model, (1, 10, 10)) == [first, 3, 4, 3]


def test_unread_units_go_and_removals_cascade():
    model = prepared(
        nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 2)), {"0": [0]}
    )
    model[2].weight.data[0, 1:] = 0  # fed only by a dead unit
    model[4].weight.data[:, 1] = 0  # read by nothing
    model[2].weight.data[2:, 3] = 0  # read only by that unit
    assert shrunk_widths(model, (3,)) == [2, 2, 2]


def test_a_residual_channel_goes_only_when_dead_in_every_branch():
    class Residual(nn.Module):
        def __init__(self):
            super().__init__()
            self.a, self.b, self.head = nn.Linear(3, 5), nn.Linear(5, 5), nn.Linear(5, 2)

        def forward(self, x):
            x = self.a(x).tanh()
            return {"y": self.head(x + self.b(x))}["y"]

    assert shrunk_widths(prepared(Residual(), {"a": [0, 1], "b": [1, 2]}), (3,)) == [4, 4, 2]


def test_a_wholly_dead_layer_keeps_one_unit():
    model = prepared(nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)), {"0": slice(None)})
    assert shrunk_widths(model, (3,)) == [1, 2]


def test_a_removal_that_would_change_the_outputs_is_left_undone():
    model = nn.Sequential(nn.Linear(3, 4), nn.LayerNorm(4), nn.Linear(4, 2))
    model[2].weight.data[:, 0] = 0
    with pytest.warns(UserWarning, match="dead units of 0 stay"):
        assert shrunk_widths(model, (3,)) == [4, 2]


@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_csc, torch.sparse_coo], ids=str)
def test_sparse_export_runs_and_round_trips(layout):
    model = nn.Sequential(nn.Linear(20, 8), nn.Tanh(), nn.Linear(8, 2))
    model[0].weight.data *= torch.rand(8, 20) < 0.2
    sparse = torchprox.to_sparse(model, layout)
    assert [m[i].weight.layout for m in (sparse, model) for i in (0, 2)] == [layout, *[torch.strided] * 3]
    for shape in [(20,), (5, 20), (2, 3, 20)]:
        x = torch.randn(shape)
        assert_near(sparse(x), model(x), 1e-6)
    loaded = {key: value.to_dense() for key, value in through_a_file(sparse.state_dict()).items()}
    assert_near(loaded, dict(model.state_dict()), 0)
    with pytest.raises(ValueError, match="layout"):
        torchprox.to_sparse(model, torch.strided)
