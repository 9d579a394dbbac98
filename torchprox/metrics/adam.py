"""Adam's diagonal metric."""

from __future__ import annotations

import functools
import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchprox.core import options, vectors
from torchprox.core.distributed import shards
from torchprox.core.parts import (
    Curvature,
    Precondition,
    Scaling,
    active_prox,
    adam_curvature,
)
from torchprox.core.step import Cohort, Group, Layout, State, Step
from torchprox.core.vectors import Terms, Vector
from torchprox.metrics.adaptive import Adaptive
from torchprox.prox.base import Number

MAX_PROX_MOVE = 2.0
"""The furthest that a prox may move a weight in a step, in units of ``lr``.

A steady gradient moves a weight by at most ``lr``. So with any limit above that the prox can still balance
the gradient, which leaves the minimisers as they are.
"""


def _moments(group: Group) -> tuple[str, ...]:
    """The state's keys. The last is the second moment that sets the step."""
    if group["amsgrad"]:
        return "exp_avg", "exp_avg_sq", "max_exp_avg_sq"
    return "exp_avg", "exp_avg_sq"


def _steps(second: Vector, eps: Number, lr: Number) -> Vector:
    """``lr / (√second + eps)``."""
    if second[0].is_cpu and isinstance(eps, float):  # on some CPUs, torch's sqrt takes twice as long as rsqrt
        steps = torch._foreach_rsqrt(second)
        floor, one, rate = second[0].new_tensor((eps, 1.0, lr)).unbind()
        for step in steps:
            torch.addcdiv(floor, one, step, out=step)
            torch.div(rate, step, out=step)
    else:
        steps = torch._foreach_sqrt(second)
        vectors.shift_(list(steps), eps)
        torch._foreach_reciprocal_(steps)
        vectors.scale_(list(steps), lr)
    return list(steps)


@functools.cache
def _precondition(amsgrad: bool, paired: bool) -> Precondition:
    """With ``paired``, both parts of a complex number share one step, as a prox needs."""

    def adam(named: dict[str, Vector], numbers: dict[str, Number], estimate: Terms) -> tuple[Terms, Vector]:
        gradient = vectors.combine(estimate)
        first = named["exp_avg"]
        second = named["exp_avg_sq"]
        vectors.lerp_(first, gradient, numbers["one_minus_beta1"])
        vectors.scale_(second, numbers["beta2"])
        vectors.add_product_(second, numbers["one_minus_beta2"], gradient, gradient)
        if amsgrad:
            torch._foreach_maximum_(named["max_exp_avg_sq"], second)
            second = named["max_exp_avg_sq"]
        if paired:
            second = [t.reshape(-1, 2).mean(1).repeat_interleave(2).reshape(t.shape) for t in second]
        return [(numbers["debias"], first)], _steps(second, numbers["eps"], numbers["lr"])

    return adam


class Adam(Adaptive):
    """The step ``η / (√v̂ + eps)`` along m̂, the moments being those of the estimate."""

    name = "adam"
    default_lr = 5e-3
    defaults: ClassVar[dict[str, Any]] = {"betas": (0.9, 0.999), "eps": 1e-8, "amsgrad": False}
    rules: ClassVar[dict[str, options.Rule]] = {**Adaptive.rules, "amsgrad": options.flag}

    def layout(self, group: Group) -> Layout:
        return dict.fromkeys(_moments(group), torch.zeros_like)

    def scaling(self, step: Step, cohort: Cohort) -> Scaling:
        group = cohort.group
        count = cohort.age + 1
        lr = self.size(group, step.number)
        beta1, beta2 = map(float, group["betas"])
        root = math.sqrt(1 - beta2**count)  # v̂'s bias correction, moved onto lr and eps
        numbers = {
            "one_minus_beta1": 1 - beta1,
            "beta2": beta2,
            "one_minus_beta2": 1 - beta2,
            "debias": 1 / (1 - beta1**count),
            "eps": group["eps"] * root,
            "lr": lr * root,
        }
        decay = self.decay(group, lr)
        paired = cohort.is_complex and active_prox(group) is not None
        adam = _precondition(group["amsgrad"], paired)
        max_move = MAX_PROX_MOVE * lr
        return Scaling(adam, numbers, _moments(group), diagonal=True, decay=decay, max_prox_move=max_move)

    def curvature(self, group: Group, state: State, param: Tensor) -> Curvature | None:
        second = shards.local(state[_moments(group)[-1]]).real
        return adam_curvature(second, group["betas"][1], state["step"], group["eps"])
