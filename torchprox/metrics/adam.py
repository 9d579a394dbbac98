"""Adam's diagonal metric."""

from __future__ import annotations

import functools
import math

import torch

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.parts import (
    Curvature,
    Metric,
    Precondition,
    Scaling,
    active_prox,
    adam_curvature,
    require_tensor_step,
)
from torchprox.core.step import Cohort, Group, Layout, State, Step
from torchprox.core.vectors import Terms, Vector
from torchprox.prox.base import Number

REACH = 2.0
"""In units of ``lr``: the furthest that a prox may move a weight in a step.

A steady gradient moves a weight by at most ``lr``. So any reach above that can balance it and no more, which
leaves the minimisers as they are.
"""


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
        steps = list(torch._foreach_sqrt(second))
        vectors.shift_(steps, n["eps"])
        vectors.divide_into_(steps, n["lr"])
        return [(n["debias"], v["exp_avg"])], steps

    return adam


class Adam(Metric):
    """The step ``lr / (√v̂ + eps)`` along m̂, after decoupled weight decay."""

    def layout(self, group: Group) -> Layout:
        return dict.fromkeys(_moments(group), torch.zeros_like)

    def check(self, group: Group) -> None:
        require_tensor_step(group)

    def scaling(self, step: Step, cohort: Cohort) -> Scaling:
        group, count = cohort.group, cohort.age + 1
        lr, (beta1, beta2) = float(group["lr"]), map(float, group["betas"])
        root = math.sqrt(1 - beta2**count)  # v̂'s bias correction, moved onto lr and eps
        numbers = {
            "one_minus_beta1": 1 - beta1,
            "beta2": beta2,
            "one_minus_beta2": 1 - beta2,
            "debias": 1 / (1 - beta1**count),
            "eps": group["eps"] * root,
            "lr": lr * root,
        }
        decay = 1 - lr * group["weight_decay"] if group["weight_decay"] else None
        adam = _precondition(group["amsgrad"], cohort.is_complex and active_prox(group) is not None)
        return Scaling(adam, numbers, _moments(group), diagonal=True, decay=decay, reach=REACH * lr)

    def curvature(self, group: Group, state: State) -> Curvature | None:
        second = shards.local(state[_moments(group)[-1]]).real
        return adam_curvature(second, group["betas"][1], state["step"], group["eps"])


def _moments(group: Group) -> tuple[str, ...]:
    return ("exp_avg", "exp_avg_sq", "max_exp_avg_sq") if group["amsgrad"] else ("exp_avg", "exp_avg_sq")
