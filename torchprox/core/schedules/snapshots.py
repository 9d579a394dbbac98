"""When to take a snapshot: a point w and the full gradient there."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchprox.core import options, vectors
from torchprox.core.mode import Mode
from torchprox.core.options import Rule
from torchprox.core.parts import Part
from torchprox.core.step import Group, Layout, Step

EPOCH_RULES: dict[str, Rule] = {
    "epoch_length": options.count,
    "epoch_draw": options.choice("fixed", "uniform", "geometric"),
}
LONGEST_WAIT = 1.5
"""The longest wait for a snapshot, in mean waits, where the library has chosen the probability."""
_UNBOUNDED = 2**62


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
        """Make x the snapshot, with the gradient of ``full_closure``: from now on, or from the next step."""
        gradient = step.evaluate_other("full_closure")
        if self.keep:
            step.keep("snapshot", vectors.clone(step["x"]), next_step=next_step)
            step.keep("snapshot_grad", gradient, next_step=next_step)
        else:
            step["snapshot_grad"] = gradient
        if not next_step:
            step.at_snapshot = True
            step.snapshot_loss = step.evaluator.loss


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
    """The steps of a new epoch: m = ``epoch_length``, uniform on 1 … m, or geometric with mean m."""
    length = int(step.settings["epoch_length"])
    draw = step.settings.get("epoch_draw", "fixed")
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

    def counters_in(self, mode: Mode) -> dict[str, Any]:
        return {} if mode.is_tuned else {"wait_left": 0}

    def prepare(self, step: Step) -> None:
        due = step.restarted or step.draw("refresh") < step.settings["refresh_prob"]
        if step.mode.is_tuned:
            if due:
                self.take(step, next_step=not step.restarted)
            return
        if due or step.counters["wait_left"] == 0:
            self.take(step)
            step.counters["wait_left"] = self._longest_wait(step)
        step.counters["wait_left"] -= 1

    @staticmethod
    def _longest_wait(step: Step) -> int:
        if "refresh_prob" in step.mode.from_loader:
            return math.ceil(LONGEST_WAIT / step.settings["refresh_prob"])
        return _UNBOUNDED

    def end_early(self, step: Step) -> None:
        step.counters["wait_left"] = 0
