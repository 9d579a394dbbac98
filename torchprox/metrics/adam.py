"""Adam's diagonal metric."""

from __future__ import annotations

import math

import torch

from torchprox.core import shards, vectors
from torchprox.core.parts import Curvature, Metric, Scaling, adam_curvature, require_tensor_step
from torchprox.core.step import Cohort, Group, Layout, State, Step
from torchprox.core.vectors import Terms, Vector
from torchprox.prox.base import Number


def adam(v: dict[str, Vector], n: dict[str, Number], estimate: Terms) -> tuple[Terms, Vector]:
    gradient, second = vectors.combine(estimate), v["exp_avg_sq"]
    vectors.lerp_(v["exp_avg"], gradient, n["one_minus_beta1"])
    vectors.scale_(second, n["beta2"])
    vectors.add_product_(second, n["one_minus_beta2"], gradient, gradient)
    if "max_exp_avg_sq" in v:
        torch._foreach_maximum_(v["max_exp_avg_sq"], second)
        second = v["max_exp_avg_sq"]
    if "paired" in n:  # a prox needs one step for both parts of a complex number
        second = [t.reshape(-1, 2).mean(1).repeat_interleave(2).reshape(t.shape) for t in second]
    steps = list(torch._foreach_sqrt(second))
    vectors.shift_(steps, n["eps"])
    torch._foreach_reciprocal_(steps)
    vectors.scale_(steps, n["lr"])
    return [(n["debias"], v["exp_avg"])], steps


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
        if group["weight_decay"]:
            numbers["shrink"] = 1 - lr * group["weight_decay"]
        return Scaling(adam, numbers, _moments(group), diagonal=True)

    def curvature(self, group: Group, state: State) -> Curvature | None:
        second = shards.local(state[_moments(group)[-1]]).real
        return adam_curvature(second, group["betas"][1], state["step"], group["eps"])


def _moments(group: Group) -> tuple[str, ...]:
    return ("exp_avg", "exp_avg_sq", "max_exp_avg_sq") if group["amsgrad"] else ("exp_avg", "exp_avg_sq")
