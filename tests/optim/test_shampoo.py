"""Shampoo's metric: its equations, its minimisers, and the places where other libraries' Shampoo broke."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchprox
from tests import models
from tests.compare import assert_identical, assert_near, through_a_file
from tests.optim import literal
from tests.tf32 import emulated_tf32
from torchprox import prox


def regression():
    """Correlated inputs and targets, so that the metric is far from diagonal."""
    random = np.random.default_rng(1)
    x = 0.4 * random.normal(size=(100, 8)) + random.normal(size=(100, 2)) @ random.normal(size=(2, 8)) / 2
    truth = random.normal(size=(4, 8)) * (random.random((4, 8)) < 0.4)
    return x, x @ truth.T + 0.3 * random.normal(size=(100, 1))


@pytest.mark.parametrize("l1", [None, 0.05])
@pytest.mark.parametrize("max_factor_size", [1024, 4, 0])
def test_it_follows_its_equations(l1, max_factor_size):
    random = np.random.default_rng(0)
    start, noise = random.normal(size=(4, 6)), random.normal(size=(25, 4, 6))
    expected = literal.shampoo(start, lambda x, k: x + noise[k], 0.05, 0.1, l1, max_factor_size)
    w = torch.tensor(start, requires_grad=True)
    settings = dict(weight_decay=0.1, prox=l1 and prox.L1(l1), max_factor_size=max_factor_size)
    optimizer = torchprox.ProxShampoo([w], 0.05, **settings)
    for k, x in zip(range(25), expected, strict=False):
        w.grad = w.detach() + torch.tensor(noise[k])
        optimizer.step()
        assert_near(w.detach(), torch.tensor(x), 1e-6)


@pytest.mark.parametrize(
    ("operator", "terms", "max_factor_size"),
    [
        (prox.L1(0.05), lambda w: (0.05 * cp.sum(cp.abs(w)), []), 1024),
        (prox.L1(0.05), lambda w: (0.05 * cp.sum(cp.abs(w)), []), 0),
        (prox.GroupLasso(0.2, dim=1), lambda w: (0.2 * cp.sum(cp.norm(w, axis=0)), []), 1024),
        (prox.Box(0.0, 0.5), lambda w: (0, [w >= 0, w <= 0.5]), 1024),
    ],
    ids=["L1", "L1 without factors", "GroupLasso", "Box"],
)
def test_it_ends_at_the_convex_solvers_minimiser(operator, terms, max_factor_size):
    x, y = regression()
    best = cp.Variable((4, 8))
    penalty, constraints = terms(best)
    cp.Problem(cp.Minimize(cp.sum_squares(x @ best.T - y) / 200 + penalty), constraints).solve(cp.CLARABEL)
    w = torch.ones(4, 8, dtype=torch.float64, requires_grad=True)
    optimizer = torchprox.ProxShampoo([w], 0.03, prox=operator, max_factor_size=max_factor_size)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 800)
    for _ in range(800):
        w.grad = torch.tensor((w.detach().numpy() @ x.T - y.T) @ x / 100)
        optimizer.step()
        schedule.step()
        assert math.isfinite(operator.value(w.detach()))
    assert_near(w.detach(), torch.tensor(best.value), 5e-3)
    assert (w[np.abs(best.value) < 1e-7] == 0).all()


@pytest.mark.parametrize("max_factor_size", [1024, 0])
def test_one_noisy_gradient_gives_exact_zeros(max_factor_size):
    """The noise is twice the penalty, so a plain prox leaves most of the weights off zero."""

    def density(build):
        torch.manual_seed(0)
        w = torch.zeros(20, 20, requires_grad=True)
        optimizer = build([w], lr=0.01, prox=prox.L1(0.1))
        for _ in range(150):
            w.grad = w.detach() + 0.6 * torch.randn(20, 20)
            optimizer.step()
        return torchprox.density(w)

    ours = density(
        lambda *given, **rest: torchprox.ProxShampoo(*given, **rest, max_factor_size=max_factor_size)
    )
    assert ours < density(torchprox.ProxAdamW) * (0.8 if max_factor_size else 0.3)


def take_steps(params, gradients, steps=12, **settings):
    optimizer = torchprox.ProxShampoo(params, 0.01, **settings)
    torch.manual_seed(0)
    for number in range(steps):
        for param in params:
            param.grad = gradients(param, number).to(param.dtype)
        optimizer.step()
    return optimizer


def assert_orthonormal(optimizer):
    bases = [value for state in optimizer.state.values() for key, value in state.items() if "basis" in key]
    assert bases
    for basis in bases:
        assert basis.dtype == torch.float32
        assert_near(basis.T @ basis, torch.eye(len(basis)), 1e-5)


GRADIENTS = {
    "zero": lambda param, number: torch.zeros(param.shape),
    "rank one": lambda param, number: torch.ones(param.shape),
    "one entry": lambda param, number: F.one_hot(torch.tensor(3), param.numel()).view(param.shape),
    "a spike": lambda param, number: torch.randn(param.shape) * (1e30 if number == 3 else 1e-3),
    "tiny": lambda param, number: torch.randn(param.shape) * 1e-30,
}


@pytest.mark.parametrize("kind", GRADIENTS)
@pytest.mark.parametrize("operator", [None, prox.L1(1e-3)], ids=repr)
def test_a_factor_of_low_rank_or_any_size_keeps_a_whole_basis(kind, operator):
    w = torch.ones(12, 7, requires_grad=True)
    optimizer = take_steps([w], GRADIENTS[kind], prox=operator)
    assert_orthonormal(optimizer)
    assert all(torch.as_tensor(value).isfinite().all() for value in optimizer.state[w].values())
    assert (w - 1).abs().max() <= 12 * 0.01 * 4 + 1e-5


def noise(param, number):
    return torch.randn(param.shape)


def test_tf32_and_autocast_do_not_reach_the_factors():
    plain, hurried = (torch.ones(9, 6, requires_grad=True) for _ in range(2))
    take_steps([plain], noise)
    with emulated_tf32(), torch.autocast("cpu"):
        take_steps([hurried], noise)
        assert torch.get_float32_matmul_precision() == "high"
    assert torch.equal(hurried, plain)


def test_the_state_of_bfloat16_weights_stays_float32_through_a_checkpoint():
    w = torch.ones(9, 6, dtype=torch.bfloat16, requires_grad=True)
    optimizer = take_steps([w], noise)
    loaded = torchprox.ProxShampoo([w])
    loaded.load_state_dict(through_a_file(optimizer.state_dict()))
    assert_orthonormal(loaded)
    assert_identical(loaded.state[w], optimizer.state[w])


def test_a_vocabulary_gets_no_factor_and_a_group_can_overrule_that():
    table, kernel, bias = (torch.ones(shape, requires_grad=True) for shape in [(5000, 8), (6, 4, 3, 3), (6,)])
    optimizer = take_steps([table, kernel, bias], noise, steps=2)
    sizes = torchprox.factor_sizes(optimizer)
    assert list(sizes.values()) == [{"column": 8}, {"row": 6, "column": 36}, {}]
    assert sum(value.numel() for value in optimizer.state[table].values() if torch.is_tensor(value)) < 50_000
    overruled = torchprox.ProxShampoo([{"params": [kernel], "max_factor_size": 8}])
    assert torchprox.factor_sizes(overruled)[kernel] == {"row": 6}
    with pytest.raises(ValueError, match="has no factors"):
        torchprox.factor_sizes(torchprox.ProxAdamW([bias]))


def test_a_convolution_is_the_matrix_of_its_filters():
    kernel, matrix = torch.ones(6, 4, 3, 3, requires_grad=True), torch.ones(6, 36, requires_grad=True)
    for param in (kernel, matrix):
        take_steps([param], noise)
    assert torch.equal(kernel.flatten(1), matrix)


def test_a_flat_parameter_of_the_older_fsdp_is_refused():
    flat = nn.Parameter(torch.ones(12))
    flat._fsdp_flattened = True
    with pytest.raises(ValueError, match="fully_shard"):
        take_steps([flat], noise)


def test_a_weight_with_no_gradient_is_not_erased_by_a_penalty():
    w = torch.ones(3, 4, requires_grad=True)
    take_steps([w], GRADIENTS["zero"], steps=1, prox=prox.L1(0.1))
    assert_near(w.detach(), torch.full((3, 4), 0.96), 1e-6)


@pytest.mark.parametrize("name", ["llama", "cnn", "lstm"])
def test_it_fits_a_batch_of_a_real_model_with_no_setting(name):
    torch.manual_seed(0)
    model, batch = {
        "llama": lambda: (models.language_model("llama"), models.tokens()),
        "cnn": lambda: (
            nn.Sequential(nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.Conv2d(8, 4, 3)),
            torch.randn(2, 3, 6, 6),
        ),
        "lstm": lambda: (models.Tagger(), models.tokens()),
    }[name]()
    optimizer = torchprox.ProxShampoo(model.parameters())
    targets = [torch.randn_like(y) for y in models.outputs(model, batch)]
    losses = []
    for _ in range(40):
        optimizer.zero_grad()
        loss = sum(map(F.mse_loss, models.outputs(model, batch), targets))
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < 0.75 * losses[0]
