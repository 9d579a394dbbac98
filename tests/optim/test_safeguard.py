"""VMSVRG's default step bounds."""

import pytest
import torch

import torchprox
from tests.optim.problem import STEPS, Ours
from torchprox.prox import L1, NonNegativeBall


def test_it_recovers_from_a_step_that_is_too_long():
    ours = Ours()
    optimizer = torchprox.VMSVRG(
        ours.groups, 3.0, full_closure=ours.full_closure, epoch_length=6, batch_size=5
    )
    start = torchprox.stationarity(optimizer)
    ours.run(optimizer, steps=2 * STEPS)
    assert torchprox.stationarity(optimizer) < start / 20


def test_it_ends_an_epoch_before_it_overflows():
    x, curvature = torch.ones(2, requires_grad=True), torch.tensor([1.0, 100.0])

    def closure():
        loss = (curvature * x * x).sum() / 2
        loss.backward()
        return loss

    settings = dict(full_closure=closure, epoch_length=100, epoch_draw="fixed", batch_size=50)
    optimizer = torchprox.VMSVRG([x], 0.1, **settings)
    for _ in range(400):
        optimizer.step(closure)
    assert x.abs().max() < 0.05
    x.data.fill_(1)
    optimizer = torchprox.VMSVRG([x], 0.1, step_bounds=(0, 1), **settings)
    with pytest.raises(FloatingPointError):
        for _ in range(100):
            optimizer.step(closure)


def minimise(loss, x, prox):
    def closure():
        value = loss(x)
        value.backward()
        return value

    optimizer = torchprox.VMSVRG(
        [x.requires_grad_()], 0.1, full_closure=closure, epoch_length=6, batch_size=2, prox=prox
    )
    for _ in range(150):
        optimizer.step(lambda: (closure(), "anything"))
    return x.detach()


def test_a_start_outside_the_constraint_is_not_returned_to():
    curvature = torch.tensor([1.0, 0.2, 0.1])
    x = minimise(lambda x: -(curvature * x * x).sum() / 2, torch.full((3,), 5.0), NonNegativeBall(1))
    torch.testing.assert_close(x, torch.tensor([1.0, 0, 0]), atol=1e-3, rtol=0)


def test_a_hook_without_a_value_may_raise_the_smooth_loss():
    target = torch.tensor([3.0, -2.0, 0.5])
    x = minimise(lambda x: (x - target).square().sum() / 2, target.clone(), lambda x, step: L1(1)(x, step))
    torch.testing.assert_close(x, torch.tensor([2.0, -1.0, 0]), atol=1e-3, rtol=0)
