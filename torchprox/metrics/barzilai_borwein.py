"""Step sizes fitted to the change between two snapshots."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchprox.core.distributed import shards
from torchprox.core.parts import Curvature, Metric, Scaling, require_tensor_step
from torchprox.core.schedules.snapshots import Epochs
from torchprox.core.step import Cohort, Group, Layout, State, Step
from torchprox.core.vectors import Terms, Vector
from torchprox.metrics import safeguard
from torchprox.metrics.scalar import plain
from torchprox.metrics.secant import smooth_change
from torchprox.prox.base import Number

OMEGA = 1e-6


def diagonal(v: dict[str, Vector], n: dict[str, Number], estimate: Terms) -> tuple[Terms, Vector]:
    share = n["share"]
    unscaled = not isinstance(share, Tensor) and share == 1
    return estimate, v["metric"] if unscaled else list(torch._foreach_mul(v["metric"], share))


class BarzilaiBorwein(Metric):
    """The step is ``lr`` until two snapshots differ, and from then on the fitted u.

    u sets its own scale, so a scheduler acts through the share that ``lr`` is of its peak so far.
    """

    counters: ClassVar[dict[str, Any]] = {"fitted": False, "largest_step": 0.0, **safeguard.COUNTERS}
    group_counters: ClassVar[dict[str, Any]] = {"peak_lr": 0.0}

    def __init__(self, snapshots: Epochs) -> None:
        self.snapshots = snapshots

    def layout(self, group: Group) -> Layout:
        return {"metric": torch.zeros_like} if group["metric"] == "diagonal" else {}

    def check(self, group: Group) -> None:
        if group["metric"] == "diagonal":
            require_tensor_step(group)

    def prepare(self, step: Step) -> None:
        full_rate = 1.0 if step.longest_step < math.inf else 0.0  # under the automatic step, lr is a factor
        for group in step.groups:
            step.record(group, "peak_lr", max(_peak(group), full_rate))
        bounds, counters = step.settings["step_bounds"], step.counters
        if step.longest_step < math.inf:  # the automatic step keeps the safeguard
            if step.restarted or step.moved:
                counters["fitted"] = False
            elif step.at_snapshot:
                self._fit(step, *(bounds or (step.step_size, step.longest_step)))
            return
        step.evaluator.reads_loss |= bounds is None
        if not step.at_snapshot:
            return
        if step.restarted:
            counters["fitted"] = False
            if bounds is None:
                safeguard.start(step)
            return
        if bounds is None:
            lr = step.step_size * max(_peak(group) for group in step.groups)
            if not safeguard.review(step, counters["largest_step"] if counters["fitted"] else lr, lr):
                safeguard.undo(step, self.snapshots)
                self._set(step, [u.clamp(max=safeguard.cap(step)) for u in self._old(step)])
                counters["largest_step"] = safeguard.cap(step)
                return
            bounds = (0.0, safeguard.cap(step))
        self._fit(step, *bounds)

    def observe(self, step: Step) -> None:
        if step.settings["step_bounds"] is None and step.longest_step == math.inf:
            safeguard.watch(step, self.snapshots)

    def _fit(self, step: Step, lowest: float, highest: float) -> None:
        settings = step.settings
        s, raw = (list(torch._foreach_sub(step[k], step.stored(k))) for k in ("snapshot", "snapshot_grad"))
        y = smooth_change(step, s, raw)
        ss, sy, yy = step.dot(s, s), abs(step.dot(s, y)), step.dot(y, y)
        if not ss or not yy:
            return
        factor = 2 * settings["batch_size"] / settings["epoch_length"]
        omega = (
            settings["omega"] or OMEGA / step.step_size**2
        )  # in the units of y², whatever the loss's scale
        low, high = (
            min(max(factor * ratio, lowest), highest)
            for ratio in (math.sqrt(ss / yy), ss / sy if sy else math.inf)
        )
        fitted = [
            (((a.conj_physical() * b).real + omega * u) / (b.abs().square() + omega)).clamp(low, high)
            for a, b, u in zip(s, y, self._old(step), strict=False)
        ]
        self._set(step, fitted)
        step.counters["largest_step"] = high

    def _old(self, step: Step) -> Vector:
        """u as real tensors, or nothing in the scalar metric."""
        if step.settings["metric"] == "scalar":
            return []
        if step.counters["fitted"]:
            return [u.real for u in step["metric"]]
        return [
            torch.full_like(x.real, step.step_size * _peak(g))
            for x, g in zip(step["x"], step.owners, strict=True)
        ]

    def _set(self, step: Step, u: Vector) -> None:
        step.counters["fitted"] = True
        if u:  # both parts of a complex weight share a step
            pairs = zip(u, step["x"], strict=True)
            step.keep("metric", [torch.complex(t, t) if x.is_complex() else t for t, x in pairs])

    def scaling(self, step: Step, cohort: Cohort) -> Scaling:
        lr, peak = float(cohort.group["lr"]), _peak(cohort.group)
        if not step.counters["fitted"]:
            return Scaling(plain, {"lr": step.step_size * lr})
        share = lr / peak if peak else 0.0
        if step.settings["metric"] == "scalar":
            return Scaling(plain, {"lr": share * step.counters["largest_step"]})
        return Scaling(diagonal, {"share": share}, ("metric",), diagonal=True)

    def weights_edited(self, groups: list[Group]) -> None:
        safeguard.excuse(groups)

    def curvature(self, group: Group, state: State) -> Curvature | None:
        if not (group["fitted"] and group["peak_lr"] and "metric" in state):
            return None
        return Curvature(shards.local(state["metric"]).real, -1.0, lambda: group["peak_lr"])


def _peak(group: Group) -> float:
    return float(max(group["peak_lr"], float(group["lr"])))
