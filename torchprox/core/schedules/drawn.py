"""The randomly drawn iterate that the convergence theorems speak of."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.parts import Part
from torchprox.core.step import Group, Layout, State, Step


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
        if output == "weighted" and self.weight is not None:
            offer(step, "drawn", self.weight(step))
        elif output != "last":
            offer(step, "drawn", 1.0)


@torch.no_grad()
def load_drawn(settings: Group, states: dict[Tensor, State]) -> None:
    """Copy the drawn iterate into the parameters."""
    drawn = {param: state["drawn"] for param, state in states.items() if "drawn" in state}
    if not drawn:
        raise RuntimeError("no iterate has been drawn: pass output='uniform' and take a step first")
    if settings["output"] == "weighted" and not settings["drawn_weight"]:
        raise RuntimeError(
            "no iterate has been drawn: at these step sizes the odds of output='weighted' are all zero. "
            "Lower lr or lipschitz, or use output='uniform'. The weights are unchanged."
        )
    for param, value in drawn.items():
        shards.local(param).copy_(shards.local(value))
