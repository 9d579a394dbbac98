"""The Bregman step in place of the Euclidean one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox.core import options
from torchprox.core.distributed import shards
from torchprox.core.parts import Scaling
from torchprox.core.step import Cohort, Group, Step
from torchprox.metrics.scalar import Scalar
from torchprox.prox import Simplex, hooks

Mirror = str | Callable[[Tensor, Tensor, float], Tensor | None] | None


def mirror_rule(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return options.choice("entropy")(name, value)
    return options.optional(options.function)(name, value)


class Mirrored(Scalar):
    """A scalar step, which a group's ``mirror`` turns into ``argmin ⟨v, z⟩ + V(z, x)/η + h(z)``."""

    def check(self, group: Group) -> None:
        mirror = group["mirror"]
        prox = group["prox"]
        names_the_simplex = mirror == "entropy" and type(prox) is Simplex
        if mirror is not None and prox is not None and not names_the_simplex:
            raise ValueError(
                f"mirror={mirror!r} replaces the prox step, so prox={prox!r} would be ignored. Leave prox "
                "out; with mirror='entropy' it may be a Simplex, to set the total and the slices."
            )

    def solves(self, step: Step) -> bool:
        return any(group["mirror"] for group in step.groups)

    def scaling(self, step: Step, cohort: Cohort) -> Scaling:
        if cohort.group["mirror"] is None:
            return super().scaling(step, cohort)
        return Scaling(None, vectors=("solution",))

    def solve(self, step: Step, cohorts: list[Cohort]) -> None:
        step["solution"] = solution = list(step["x"])
        for cohort in cohorts:
            group = cohort.group
            if group["mirror"] is None:
                continue
            for index in cohort.indices:
                param = step.params[index]
                x = shards.gather(step["start"][index].detach(), param)
                v = shards.gather(step["estimate"][index].detach(), param)
                moved = _mirror_step(group, x, v, self.size(group, step.number), first=not cohort.age)
                solution[index] = shards.scatter(moved, param)


def _mirror_step(group: Group, x: Tensor, v: Tensor, size: float, *, first: bool) -> Tensor:
    if group["mirror"] != "entropy":
        return hooks.apply(lambda point, _: group["mirror"](point, v, size), x.clone(), size)
    simplex = group["prox"] or Simplex(1.0)
    x = torch.atleast_1d(x)
    dims = [d for d in range(x.dim()) if simplex.dim is None or d != simplex.dim % x.dim()]
    if not dims:  # slices of one entry each
        return torch.full_like(v, simplex.total)
    if first and not x.is_meta and ((x < 0).any() or (x.sum(dims) == 0).any()):
        raise ValueError(
            "mirror='entropy' multiplies the weights, so they must start non-negative and not all zero; "
            "start from the uniform point of the simplex, for example"
        )
    logits = x.log() - size * v
    return (logits - logits.logsumexp(dims, keepdim=True) + math.log(simplex.total)).exp().reshape(v.shape)
