"""When to take a snapshot: a point w and the full gradient there."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchprox.core import options, vectors
from torchprox.core.options import Rule
from torchprox.core.parts import Part
from torchprox.core.step import Group, Layout, Step

EPOCH_RULES: dict[str, Rule] = {
    "epoch_length": options.count,
    "epoch_draw": options.choice("fixed", "uniform", "geometric"),
}
LONGEST_WAIT = 1.5
"""In mean waits, where the library has chosen the probability."""


class Snapshots(Part):
    """A snapshot at the start, and whenever the trainable parameters change.

    Args:
        keep: Whether later steps need the snapshot, so that it is part of the state.
    """

    def __init__(self, *, keep: bool = True) -> None:
        self.keep = keep

    def layout(self, group: Group) -> Layout:
        return {"snapshot": Tensor.clone, "snapshot_grad": torch.zeros_like} if self.keep else {}

    def prepare(self, step: Step) -> None:
        if step.restarted:
            self.take(step)

    def end_early(self, step: Step) -> None:
        """Ask for a snapshot in the next step, if there are any later ones."""

    def take(self, step: Step, *, next_step: bool = False) -> None:
        gradient = step.evaluate_other("full_closure")
        if self.keep:
            step.keep("snapshot", vectors.clone(step["x"]), next_step=next_step)
            step.keep("snapshot_grad", gradient, next_step=next_step)
        else:
            step["snapshot_grad"] = gradient
        if not next_step:
            step.at_snapshot, step.snapshot_loss = True, step.evaluator.loss


class Epochs(Snapshots):
    """A snapshot at the start of each epoch, whose length is fixed or drawn."""

    counters: ClassVar[dict[str, Any]] = {"epoch_steps_left": 0}

    def prepare(self, step: Step) -> None:
        if step.restarted or self.has_ended(step):
            self.take(step)
            step.counters["epoch_steps_left"] = _length(step)
        step.counters["epoch_steps_left"] -= 1

    @staticmethod
    def has_ended(step: Step) -> bool:
        return bool(step.counters["epoch_steps_left"] == 0)

    def end_early(self, step: Step) -> None:
        step.counters["epoch_steps_left"] = 0


def _length(step: Step) -> int:
    """m itself, uniform on 1 … m, or geometric on 1, 2, … with mean m."""
    length, draw = int(step.settings["epoch_length"]), step.settings.get("epoch_draw", "fixed")
    if draw == "fixed" or length == 1:
        return length
    if draw == "uniform":
        return 1 + int(step.draw("epoch") * length)
    return 1 + int(math.log1p(-step.draw("epoch")) / math.log1p(-1 / length))


class Loopless(Snapshots):
    """With probability ``refresh_prob``, this step's x becomes the snapshot of the next.

    Its gradient is taken now, while the parameters still hold that point, so no third vector is kept. Where
    the library chooses the step size or the probability, the snapshot serves at once.
    """

    optional_counters: ClassVar[dict[str, Any]] = {"wait_left": 0}

    def prepare(self, step: Step) -> None:
        counters, probability = step.counters, step.settings["refresh_prob"]
        due = step.restarted or counters.get("wait_left") == 0 or step.draw("refresh") < probability
        if due:
            self.take(step, next_step=not step.restarted and "wait_left" not in counters)
        if "wait_left" in counters:
            bounded = "refresh_prob" in step.settings.get("from_loader", "")
            longest = math.ceil(LONGEST_WAIT / probability) if bounded else 2**62
            counters["wait_left"] = (longest if due else counters["wait_left"]) - 1

    def end_early(self, step: Step) -> None:
        step.counters["wait_left"] = 0
