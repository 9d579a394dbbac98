"""Step sizes fitted to the change between two snapshots."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchprox.core.distributed import shards
from torchprox.core.parts import Curvature, Metric, Scaling
from torchprox.core.step import Cohort, Group, Layout, State, Step
from torchprox.core.vectors import Terms, Vector
from torchprox.metrics.scalar import plain
from torchprox.metrics.secant import smooth_change
from torchprox.prox.base import Number

OMEGA = 1e-6


def diagonal(named: dict[str, Vector], numbers: dict[str, Number], estimate: Terms) -> tuple[Terms, Vector]:
    """Step along the estimate by the fitted u, times the scheduler's share."""
    share = numbers["share"]
    if not isinstance(share, Tensor) and share == 1:
        return estimate, named["metric"]
    return estimate, list(torch._foreach_mul(named["metric"], share))


class BarzilaiBorwein(Metric):
    """The step is ``lr`` until two snapshots differ, and from then on the fitted u.

    u sets its own scale, so a scheduler acts through the share that ``lr`` is of its peak so far. Without
    ``step_bounds``, u stays below the cap that `StepControl` sets.
    """

    outgrows_lr = True
    counters: ClassVar[dict[str, Any]] = {"fitted": False, "largest_step": 0.0}
    group_counters: ClassVar[dict[str, Any]] = {"peak_lr": 0.0}

    def layout(self, group: Group) -> Layout:
        return {"metric": torch.zeros_like} if group["metric"] == "diagonal" else {}

    def prepare(self, step: Step) -> None:
        automatic = step.mode.automatic_step
        for group in step.groups:
            # Where lr is a factor, 1 is its peak even if a warm-up starts below that.
            step.record(group, "peak_lr", max(_peak_lr(group), 1.0) if automatic else _peak_lr(group))
        if step.restarted or (step.moved and automatic):
            step.counters["fitted"] = False
        elif step.moved:  # the safeguard has undone the last epoch, and lowered the cap
            self._set(step, [u.clamp(max=step.longest_step) for u in self._old(step)])
            step.counters["largest_step"] = step.longest_step
        elif step.at_snapshot:
            shortest = step.step_size if automatic else 0.0
            self._fit(step, *(step.settings["step_bounds"] or (shortest, step.longest_step)))

    def first_step(self, step: Step) -> float:
        """The step before any was fitted, where ``lr`` is given: the largest that ``lr`` has been."""
        return max(_peak_lr(group) for group in step.groups)

    def longest_step(self, step: Step) -> float:
        """The longest step of the epoch that has just ended, where ``lr`` is given."""
        return step.counters["largest_step"] if step.counters["fitted"] else self.first_step(step)

    def _fit(self, step: Step, lowest: float, highest: float) -> None:
        settings = step.settings
        s = list(torch._foreach_sub(step["snapshot"], step.stored("snapshot")))
        change = list(torch._foreach_sub(step["snapshot_grad"], step.stored("snapshot_grad")))
        y = smooth_change(step, s, change)
        ss = step.dot(s, s)
        sy = abs(step.dot(s, y))
        yy = step.dot(y, y)
        if not ss or not yy:
            return
        factor = 2 * settings["batch_size"] / settings["epoch_length"]
        short_step = factor * math.sqrt(ss / yy)
        long_step = factor * (ss / sy) if sy else math.inf
        low = min(max(short_step, lowest), highest)
        high = min(max(long_step, lowest), highest)
        omega = settings["omega"] or OMEGA / step.step_size**2  # in the units of y², at any scale of the loss
        fitted = []
        for s_part, y_part, old in zip(s, y, self._old(step), strict=False):
            numerator = (s_part.conj_physical() * y_part).real + omega * old
            fitted.append((numerator / (y_part.abs().square() + omega)).clamp(low, high))
        self._set(step, fitted)
        step.counters["largest_step"] = high

    def _old(self, step: Step) -> Vector:
        """u as real tensors, or nothing in the scalar metric."""
        if step.settings["metric"] == "scalar":
            return []
        if step.counters["fitted"]:
            return [u.real for u in step["metric"]]
        pairs = zip(step["x"], step.owners, strict=True)
        return [torch.full_like(x.real, step.step_size * _peak_lr(group)) for x, group in pairs]

    def _set(self, step: Step, fitted: Vector) -> None:
        step.counters["fitted"] = True
        if fitted:  # both parts of a complex weight share a step
            pairs = zip(fitted, step["x"], strict=True)
            step.keep("metric", [torch.complex(u, u) if x.is_complex() else u for u, x in pairs])

    def scaling(self, step: Step, cohort: Cohort) -> Scaling:
        lr = float(cohort.group["lr"])
        if not step.counters["fitted"]:
            return Scaling(plain, {"lr": step.step_size * lr})
        peak = _peak_lr(cohort.group)
        share = lr / peak if peak else 0.0
        if step.settings["metric"] == "scalar":
            return Scaling(plain, {"lr": share * step.counters["largest_step"]})
        return Scaling(diagonal, {"share": share}, ("metric",), diagonal=True)

    def curvature(self, group: Group, state: State, param: Tensor) -> Curvature | None:
        if not (group["fitted"] and group["peak_lr"] and "metric" in state):
            return None
        return Curvature(shards.local(state["metric"]).real, -1.0, lambda: group["peak_lr"])


def _peak_lr(group: Group) -> float:
    return float(max(group["peak_lr"], float(group["lr"])))
