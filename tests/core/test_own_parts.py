"""Estimators and operators that users write."""

import pytest
import torch

import torchprox
from tests.compare import assert_identical, everything
from tests.table import Loop
from torchprox.estimators.minibatch import Minibatch
from torchprox.metrics.scalar import Scalar
from torchprox.prox import L1


def test_a_subclass_with_a_random_kernel_that_raises_changes_nothing(method):
    class Flaky(L1):
        @staticmethod
        def kernel(x, step, weight):
            x.add_(torch.rand_like(x))
            if x.numel() == 3:
                raise ArithmeticError

    loop = Loop(method, prox=Flaky(0.1))
    if not method.needs_closure:
        loop.closure()
    before = everything(loop)
    with pytest.raises(ArithmeticError):
        loop.step() if method.needs_closure else loop.optimizer.step()
    assert_identical(everything(loop), before)


@pytest.mark.parametrize(
    ("attributes", "error", "message"),
    [
        ({"counters": {"lr": 0}}, ValueError, "'lr', which is taken"),
        ({"evaluate": lambda _, step: step.evaluate("grad", extra=True)}, RuntimeError, "leave out extra"),
        ({"evaluate": lambda _, step: step.evaluate("grad", at="previous")}, KeyError, "declare it"),
    ],
)
def test_mistakes_in_a_new_estimator_are_named(attributes, error, message):
    class Method(torchprox.ProxOptimizer):
        def __init__(self, params):
            estimator = type("Mine", (Minibatch,), attributes)(needs_closure=True)
            super().__init__(params, {"lr": 0.1}, {}, estimator, Scalar())

    x = torch.ones(1, requires_grad=True)
    with pytest.raises(error, match=message):
        Method([x]).step(lambda: x.sum().backward())
