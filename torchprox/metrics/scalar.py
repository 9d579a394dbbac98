"""One step size for a whole group."""

from __future__ import annotations

import torch

from torchprox.core import vectors
from torchprox.core.parts import Metric, Scaling
from torchprox.core.step import Cohort, Group, Layout, Step
from torchprox.core.vectors import Terms, Vector
from torchprox.prox.base import Number


def plain(named: dict[str, Vector], numbers: dict[str, Number], estimate: Terms) -> tuple[Terms, Number]:
    """Step along the estimate itself."""
    return estimate, numbers["lr"]


def heavy_ball(named: dict[str, Vector], numbers: dict[str, Number], estimate: Terms) -> tuple[Terms, Number]:
    """Add the estimate to the momentum buffer, and step along that."""
    vectors.accumulate_(named["momentum_buffer"], numbers["momentum"], estimate)
    return [(1.0, named["momentum_buffer"])], numbers["lr"]


class Scalar(Metric):
    """``η_k = lr / (k + offset)^lr_power``."""

    def __init__(self, offset: int = 1) -> None:
        self.offset = offset

    def size(self, group: Group, number: int) -> float:
        return float(group["lr"]) / (number + self.offset) ** group.get("lr_power", 0.0)

    def scaling(self, step: Step, cohort: Cohort) -> Scaling:
        return Scaling(plain, {"lr": step.step_size * self.size(cohort.group, step.number)})


class HeavyBall(Scalar):
    """A scalar step along a momentum buffer, as in ``torch.optim.SGD``."""

    def layout(self, group: Group) -> Layout:
        return {"momentum_buffer": torch.zeros_like} if group["momentum"] else {}

    def scaling(self, step: Step, cohort: Cohort) -> Scaling:
        scaling = super().scaling(step, cohort)
        momentum = float(cohort.group["momentum"])
        if not momentum:
            return scaling
        return Scaling(heavy_ball, {**scaling.numbers, "momentum": momentum}, ("momentum_buffer",))
