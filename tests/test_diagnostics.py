import numpy as np
import pytest
import torch
from torch import nn

import torchprox
from tests.compare import assert_identical, everything
from tests.optim import problem
from tests.table import Loop, noisy_mlp
from torchprox.prox import Box


def test_density_counts_a_tied_weight_once():
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2, bias=False))
    model[1].weight = model[0].weight = nn.Parameter(torch.tensor([[1.0, 0.0], [-0.0, 0.0]]))
    assert torchprox.density(model) == 3 / 6
    assert torchprox.layer_density(model) == {"0.weight": 0.25, "0.bias": 1.0}
    with pytest.raises(ValueError, match="no entries"):
        torchprox.density(nn.Tanh())


@pytest.mark.parametrize("step", [1.0, 0.1])
def test_value_and_stationarity_match_numpy(step):
    ours, x = problem.Ours(), problem.START
    optimizer = torchprox.PStorm(ours.groups, weight_decay=0.2)
    value = problem.L1_WEIGHT @ abs(x) + problem.L2_WEIGHT @ x**2 / 2
    gap = np.linalg.norm(x - problem.prox(x - step * (problem.grad(x) + 0.2 * x), step)) / step
    assert torchprox.regularizer_value(optimizer) == pytest.approx(value, rel=1e-12)
    assert torchprox.stationarity(optimizer, ours.full_closure, step) == pytest.approx(gap, rel=1e-12)


def test_values_of_constraints_and_hooks():
    x = torch.ones(2, requires_grad=True)
    assert torchprox.regularizer_value(torchprox.PStorm([x], prox=Box(0, 0.5))) == float("inf")
    with pytest.raises(TypeError, match=r"value\(x\)"):
        torchprox.regularizer_value(torchprox.PStorm([x], prox=lambda x, step: x))
    with pytest.raises(TypeError, match="one of torchprox's"):
        torchprox.regularizer_value(torch.optim.SGD([x]))


@pytest.mark.parametrize("steps", [0, 3])
def test_measuring_changes_nothing(method, steps):
    loop = Loop(method, noisy_mlp).run(steps)
    before, grads = everything(loop), [p.grad for p in loop.model.parameters()]
    assert torchprox.stationarity(loop.optimizer, loop.closures()["full_closure"]) > 0
    assert_identical(everything(loop), before)
    assert all(p.grad is grad for p, grad in zip(loop.model.parameters(), grads, strict=True))


def test_density_does_not_count_a_sparse_buffer():
    model = nn.Linear(3, 3)
    model.register_buffer("adjacency", torch.eye(40).to_sparse())
    assert torchprox.density(model) == 1.0
