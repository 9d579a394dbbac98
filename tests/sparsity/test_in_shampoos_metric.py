"""`sparsify` where the mask and the penalty are part of the optimizer's own prox."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import torchprox
from tests.compare import assert_identical, assert_near, through_a_file
from tests.sparsity.test_any_optimizer import density, network
from torchprox.sparsity.adapters import adapter_for

STRUCTURES = {
    "weights": dict(density=0.25),
    "2:4": dict(structure="2:4"),
    "units": dict(density=0.5, structure="units", example=torch.ones(2, 10)),
}
OPTIMIZERS = {
    "ProxShampoo": torchprox.ProxShampoo,
    "PStorm": lambda params: torchprox.PStorm(params, metric="shampoo"),
}


def train(model, optimizer, numbers):
    for number in numbers:
        x = torch.randn(16, 10, generator=torch.Generator().manual_seed(number))
        optimizer.step(torchprox.accumulate([x], lambda x: (model(x) - x).square().mean()))


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_structure_reaches_its_density_and_resumes_bit_for_bit(name, structure):
    def start():
        model = network()
        optimizer = OPTIMIZERS[name](model.parameters())
        torchprox.sparsify(model, optimizer, total_steps=20, **STRUCTURES[structure])
        return model, optimizer

    model, optimizer = start()
    train(model, optimizer, range(7))
    weights, state = through_a_file([model.state_dict(), optimizer.state_dict()])
    train(model, optimizer, range(7, 20))
    twin, resumed = start()
    twin.load_state_dict(weights)
    resumed.load_state_dict(state)
    train(twin, resumed, range(7, 20))
    assert_identical(twin.state_dict(), model.state_dict())
    assert density(model) == {"weights": 0.25, "2:4": 0.75, "units": 0.5}[structure]  # 2:4 fits one layer


@pytest.mark.parametrize("structure", ["weights", "units"])
def test_the_automatic_penalty_shrinks_the_weights(structure):
    def size(penalty):
        model = network()
        optimizer = torchprox.ProxShampoo(model.parameters())
        torchprox.sparsify(model, optimizer, total_steps=60, penalty=penalty, **STRUCTURES[structure])
        train(model, optimizer, range(40))
        return model[0].weight.abs().sum()

    assert size(30.0) < 0.95 * size(0.0)


def test_the_survivors_end_at_the_least_squares_fit_on_their_support():
    random = np.random.default_rng(0)
    x = random.normal(size=(60, 6)) + random.normal(size=(60, 1))
    y = x @ random.normal(size=(6, 3))
    keep = random.random((3, 6)) < 0.6
    model = nn.Linear(6, 3, bias=False).double()
    model.weight.data = torch.tensor(keep).double()
    optimizer = torchprox.ProxShampoo(model.parameters(), 0.05)
    torchprox.sparsify(model, optimizer, keep_zeros=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 600)
    for _ in range(600):
        optimizer.zero_grad()
        (model(torch.tensor(x)) - torch.tensor(y)).square().mean().backward()
        optimizer.step()
        schedule.step()
    expected = np.zeros((3, 6))
    for row, (kept, target) in enumerate(zip(keep, y.T, strict=True)):
        expected[row, kept] = np.linalg.lstsq(x[:, kept], target)[0]
    assert_near(model.weight.detach(), torch.tensor(expected), 1e-2)


def test_a_density_budget_gives_the_weights_of_sparsify():
    model = network()
    twin = copy.deepcopy(model)
    optimizer, other = (torchprox.ProxShampoo(each.parameters()) for each in (model, twin))
    torchprox.sparsify(model, optimizer, 0.25, 20, interval=2, penalty=0)
    budget = torchprox.DensityBudget(other, 0.25, 20, interval=2)
    for number in range(20):
        train(model, optimizer, [number])
        train(twin, other, [number])
        budget.step()
    assert_identical(twin.state_dict(), model.state_dict())


def test_another_librarys_rotated_moment_is_not_read_as_each_weights_own():
    model = network()
    optimizer = torch.optim.Adam(model.parameters())
    budget = torchprox.sparsify(model, optimizer, 0.25, 20)
    train(model, optimizer, range(2))
    member = budget._members["0.weight"]
    assert adapter_for(optimizer).curvature(member) is not None
    optimizer.state[member.param]["Q"] = [torch.eye(20), torch.eye(10)]  # as SOAP keeps its bases
    assert adapter_for(optimizer).curvature(member) is None
