"""PL-VM-SVRG's restarts."""

from __future__ import annotations

from typing import Any, ClassVar

from torch import Tensor

from torchprox.core.parts import Part
from torchprox.core.schedules.drawn import offer
from torchprox.core.schedules.snapshots import Epochs
from torchprox.core.step import Group, Layout, Step


class Restarts(Part):
    """After every ``restart_every`` epochs, begin afresh from one of their iterates, drawn uniformly."""

    counters: ClassVar[dict[str, Any]] = {"restart_point_weight": 0.0, "epochs_since_restart": 0}

    def layout(self, group: Group) -> Layout:
        return {"restart_point": Tensor.clone} if group["restart_every"] else {}

    def prepare(self, step: Step) -> None:
        period = step.settings["restart_every"]
        counters = step.counters
        if not period:
            return
        if Epochs.has_ended(step) and counters["epochs_since_restart"] >= period:
            step.move(step["restart_point"])
            step.restarted = True
        if step.restarted:
            counters.update(self.counters)
        if step.restarted or Epochs.has_ended(step):
            counters["epochs_since_restart"] += 1
        offer(step, "restart_point", 1.0)
