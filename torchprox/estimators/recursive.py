"""Estimators that carry the last estimate forward by a difference of gradients on one minibatch."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchprox.core.parts import Estimate, Estimator, Gradient, gradient_terms
from torchprox.core.step import Cohort, Group, Layout, Step
from torchprox.estimators.minibatch import evaluate_here_and_before


class Recursive(Estimator):
    """``v_k = ∇f_I(x_k) + carry · (v_{k−1} − ∇f_I(x_{k−1}))``, or the full gradient at a snapshot.

    With the default ``carry`` of 1 this is SARAH's and SPIDER's estimate.
    """

    def layout(self, group: Group) -> Layout:
        return {"previous": Tensor.clone, "direction": torch.zeros_like}

    def evaluate(self, step: Step) -> None:
        if step.at_snapshot:
            step.evaluate("grad")  # for the loss and the buffers
        else:
            evaluate_here_and_before(step)

    def carry(self, step: Step, group: Group) -> float:
        return 1.0

    def new_gradients(self, carry: float) -> list[Gradient]:
        return [Gradient(1.0, "grad", decay_at="x")]

    def estimate(self, step: Step, cohort: Cohort) -> Estimate:
        group = cohort.group
        if step.at_snapshot or not cohort.age:  # there is no earlier estimate to carry
            name = "snapshot_grad" if step.at_snapshot else "grad"
            terms = gradient_terms(group, Gradient(1.0, name, decay_at="x"))
            return Estimate(terms, store="direction", remember=True, recurring=False)
        carry = self.carry(step, group)
        old_gradient = Gradient(-carry, "reference_grad", decay_at="previous")
        terms = gradient_terms(group, *self.new_gradients(carry), old_gradient)
        return Estimate({"direction": carry, **terms}, store="direction", remember=True)


class Storm(Recursive):
    """``carry = 1 − β_{k−1}``, with β following the step sizes unless ``momentum`` fixes it."""

    group_counters: ClassVar[dict[str, Any]] = {"last_step_size": 0.0}

    def __init__(self, step_size: Callable[[Group, int], float]) -> None:
        self.step_size = step_size

    def prepare(self, step: Step) -> None:
        for group in step.groups:
            step.record(group, "last_step_size", self.step_size(group, step.number))

    def carry(self, step: Step, group: Group) -> float:
        return _carry(group, group["last_step_size"], self.step_size(group, step.number))

    def output_weight(self, step: Step) -> float:
        """The odds of x_k in equation 1.4, from the first group's settings."""
        group = step.settings
        size = self.step_size(group, step.number)
        following = self.step_size(group, step.number + 1)
        if not following:
            return 0.0
        loss = size**2 / (5 * following) * _carry(group, size, following) ** 2
        return max(0.0, size / 4 * (1 - size * group["lipschitz"]) - loss)


def _carry(group: Group, size: float, following: float) -> float:
    """1 − β, between a step of this ``size`` and the ``following`` one."""
    if group.get("momentum") is not None:
        return float(group["momentum"])
    square = (size * group["lipschitz"]) ** 2
    ratio = following / size if size else 1.0
    beta = (1 + 24 * square - ratio) / (1 + 4 * square)
    return 1 - min(max(beta, sys.float_info.epsilon), 1.0)


class Hybrid(Recursive):
    """``β · (SARAH's estimate) + (1 − β) · ∇f_J(x_k)``, with J a second minibatch."""

    def evaluate(self, step: Step) -> None:
        if not step.at_snapshot:
            step["second_grad"] = step.evaluate_other("second_closure")
        super().evaluate(step)

    def carry(self, step: Step, group: Group) -> float:
        return float(group["momentum"])

    def new_gradients(self, carry: float) -> list[Gradient]:
        return [Gradient(carry, "grad", decay_at="x"), Gradient(1 - carry, "second_grad", decay_at="x")]

    def estimate(self, step: Step, cohort: Cohort) -> Estimate:
        estimate = super().estimate(step, cohort)
        estimate.mixing = cohort.group["mixing"]
        return estimate
