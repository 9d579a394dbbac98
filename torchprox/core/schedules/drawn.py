"""The randomly drawn iterate that the convergence theorems speak of."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor

from torchprox.core import vectors
from torchprox.core.parts import Part
from torchprox.core.step import Group, Layout, Step


def offer(step: Step, key: str, weight: float) -> None:
    """Reservoir sampling: the state ``key`` holds each x offered so far with odds ∝ its weight."""
    step.counters[f"{key}_weight"] += weight
    if step.draw(key) * step.counters[f"{key}_weight"] < weight:
        step.keep(key, vectors.clone(step["x"]))


class DrawnIterate(Part):
    """Keeps one of x_0 … x_k, unless ``output`` is ``"last"``."""

    counters: ClassVar[dict[str, Any]] = {"drawn_weight": 0.0}

    def __init__(self, weight: Callable[[Step], float] | None = None) -> None:
        self.weight = weight

    def layout(self, group: Group) -> Layout:
        return {} if group["output"] == "last" else {"drawn": Tensor.clone}

    def prepare(self, step: Step) -> None:
        output = step.settings["output"]
        if output != "last":
            offer(step, "drawn", self.weight(step) if self.weight and output == "weighted" else 1.0)
