"""ProxLBFGS on exact gradients."""

import pytest
import torch
from scipy.optimize import minimize

import torchprox
from tests.compare import assert_near
from torchprox import prox


def valley(v):
    return (100 * (v[1:] - v[:-1] ** 2) ** 2 + (1 - v[:-1]) ** 2).sum()


@pytest.mark.parametrize("single_batch", [False, True])
def test_a_box_takes_about_as_few_evaluations_as_l_bfgs_b(single_batch):
    x, calls = torch.full((10,), -1.0, dtype=torch.float64, requires_grad=True), []
    closure = torchprox.full_pass([torch.zeros(1)], lambda _: calls.append(None) or valley(x))
    settings = dict(full_closure=closure) if single_batch else dict(estimator="exact")
    optimizer = torchprox.ProxLBFGS([x], prox=prox.Box(-2, 0.8), **settings)
    for _ in range(2):
        optimizer.step(closure)
    assert len(calls) <= 55
    assert valley(x) < minimize(valley, [-1.0] * 10, bounds=[(-2, 0.8)] * 10).fun * (1 + 1e-6)


def test_a_trial_outside_the_domain_is_shortened():
    x, counts = torch.tensor([0.5, 0.1], requires_grad=True), torch.tensor([0.01, 30.0])
    closure = torchprox.full_pass([counts], lambda counts: (x - counts * x.log()).sum())
    torchprox.ProxLBFGS([x], estimator="exact", max_iter=80).step(closure)
    torch.testing.assert_close(x.detach(), counts, rtol=1e-3, atol=0)


def test_a_closure_that_changes_between_steps_is_followed():
    x = torch.zeros(3, requires_grad=True)
    optimizer = torchprox.ProxLBFGS([x], prox=prox.L1(1.0), estimator="exact")
    for target in torch.tensor([[3.0, -2.0, 0.5], [-0.5, 40.0, 2.0]]):
        optimizer.step(torchprox.full_pass([target], lambda target: (x - target).square().sum() / 2))
        assert_near(x.detach(), target - target.clamp(-1, 1), 1e-5)


def test_a_closure_that_returns_no_loss_is_named():
    x = torch.ones(1, requires_grad=True)
    with pytest.raises(RuntimeError, match="must return the loss"):
        torchprox.ProxLBFGS([x], estimator="exact").step(lambda: x.sum().backward())
