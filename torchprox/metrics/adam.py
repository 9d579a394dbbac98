"""Adam's diagonal metric."""

from __future__ import annotations

import functools
import math

import torch

from torchprox.core import options, vectors
from torchprox.core.distributed import shards
from torchprox.core.parts import (
    Curvature,
    Precondition,
    Scaling,
    active_prox,
    adam_curvature,
    require_tensor_step,
)
from torchprox.core.step import Cohort, Group, Layout, State, Step
from torchprox.core.vectors import Terms, Vector
from torchprox.metrics.scalar import Scalar
from torchprox.prox.base import Number

_MOMENTS = {False: ("exp_avg", "exp_avg_sq"), True: ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")}
REACH = 2.0
"""In units of ``lr``: the furthest that a prox may move a weight in a step.

A steady gradient moves a weight by at most ``lr``. So any reach above that can balance it and no more, which
leaves the minimisers as they are.
"""
RULES = {"betas": options.pair(options.below_one), "eps": options.non_negative, "amsgrad": options.flag}


def _steps(second: Vector, eps: Number, lr: Number) -> Vector:
    """``lr / (√second + eps)``."""
    if second[0].is_cpu and isinstance(eps, float):  # on some CPUs, torch's sqrt takes twice as long as rsqrt
        steps, (floor, one, rate) = (
            torch._foreach_rsqrt(second),
            second[0].new_tensor((eps, 1.0, lr)).unbind(),
        )
        for step in steps:
            torch.div(rate, torch.addcdiv(floor, one, step, out=step), out=step)
    else:
        steps = torch._foreach_sqrt(second)
        vectors.shift_(list(steps), eps)
        torch._foreach_reciprocal_(steps)
        vectors.scale_(list(steps), lr)
    return list(steps)


@functools.cache
def _precondition(amsgrad: bool, paired: bool) -> Precondition:
    """With ``paired``, both parts of a complex number share one step, as a prox needs."""

    def adam(v: dict[str, Vector], n: dict[str, Number], estimate: Terms) -> tuple[Terms, Vector]:
        gradient, second = vectors.combine(estimate), v["exp_avg_sq"]
        vectors.lerp_(v["exp_avg"], gradient, n["one_minus_beta1"])
        vectors.scale_(second, n["beta2"])
        vectors.add_product_(second, n["one_minus_beta2"], gradient, gradient)
        if amsgrad:
            torch._foreach_maximum_(v["max_exp_avg_sq"], second)
            second = v["max_exp_avg_sq"]
        if paired:
            second = [t.reshape(-1, 2).mean(1).repeat_interleave(2).reshape(t.shape) for t in second]
        return [(n["debias"], v["exp_avg"])], _steps(second, n["eps"], n["lr"])

    return adam


class Adam(Scalar):
    """The step ``η / (√v̂ + eps)`` along m̂, the moments being those of the estimate.

    Args:
        offset: As in `Scalar`, which gives η.
        decoupled: Whether weight decay is applied here, as in AdamW, and not by the estimator.
    """

    offset, decoupled = 1, True

    def __init__(self, offset: int = 1, *, decoupled: bool = True) -> None:
        super().__init__(offset)
        self.decoupled = decoupled

    def layout(self, group: Group) -> Layout:
        return dict.fromkeys(_MOMENTS[group["amsgrad"]], torch.zeros_like)

    def check(self, group: Group) -> None:
        require_tensor_step(group)
        group.update({name: rule(name, group[name]) for name, rule in RULES.items()})
        if group.get("mirror") is not None:
            raise ValueError("mirror takes the place of the metric, so it cannot go with metric='adam'")

    def scaling(self, step: Step, cohort: Cohort) -> Scaling:
        group, count = cohort.group, cohort.age + 1
        lr, (beta1, beta2) = self.size(group, step.number), map(float, group["betas"])
        root = math.sqrt(1 - beta2**count)  # v̂'s bias correction, moved onto lr and eps
        numbers = {
            "one_minus_beta1": 1 - beta1,
            "beta2": beta2,
            "one_minus_beta2": 1 - beta2,
            "debias": 1 / (1 - beta1**count),
            "eps": group["eps"] * root,
            "lr": lr * root,
        }
        decay = 1 - lr * group["weight_decay"] if group["weight_decay"] and self.decoupled else None
        adam = _precondition(group["amsgrad"], cohort.is_complex and active_prox(group) is not None)
        return Scaling(
            adam, numbers, _MOMENTS[group["amsgrad"]], diagonal=True, decay=decay, reach=REACH * lr
        )

    def curvature(self, group: Group, state: State) -> Curvature | None:
        second = shards.local(state[_MOMENTS[group["amsgrad"]][-1]]).real
        return adam_curvature(second, group["betas"][1], state["step"], group["eps"])
