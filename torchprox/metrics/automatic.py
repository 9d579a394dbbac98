"""A step size that nobody has to tune: from the curvature that the closure shows, under the safeguard."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch

from torchprox.core import vectors
from torchprox.core.parts import Part
from torchprox.core.schedules.snapshots import Snapshots
from torchprox.core.step import Group, Step
from torchprox.core.vectors import Vector
from torchprox.metrics import safeguard
from torchprox.metrics.secant import smooth_change

ITERATIONS = 5
TRUST = 0.85
"""Of a step that has just lowered the objective: the shortest to which one measurement takes it."""
FLOOR = 0.25
"""Of the measured step: the shortest to which small rises, which may be noise, take it."""
NOISE = 10.0
"""A rise below this many times the difference of two samples of the objective is not blamed on the step."""


def _length(step: Step, vector: Vector) -> float:
    return math.sqrt(step.dot(vector, vector))


def largest_curvature(step: Step, guess: float) -> float:
    """The largest curvature of the minibatch's loss at x, by power iteration on differences of gradients.

    Each probe goes about as far as a step would, so it sees what a step will meet. ``guess`` is the last
    step size, or 0. Where the loss is linear, the result still bounds the step. It is 0 only if
    the loss is flat.
    """
    step.evaluate("probe_base", extra=True)
    x, base = step["x"], vectors.copy_like(step["x"], step["probe_base"])
    step.evaluator.check()
    used = [
        each if got else torch.zeros_like(each) for each, got in zip(x, step.evaluator.received, strict=True)
    ]
    size, slope = _length(step, used), _length(step, smooth_change(step, used, step["snapshot_grad"]))
    shortest = size * max(1e-3, *(4 * torch.finfo(param.dtype).eps for param in step.params))
    # A smooth loss that is never negative has a curvature of at least slope² / (2·loss).
    farthest = 2 * abs(safeguard.objective(step)) / slope if slope else 0.0
    flattest = slope / min(max(farthest, size, 1.0), 1e3 * max(size, 1.0))
    curvature = 1 / guess if guess else 0.0
    direction = smooth_change(step, used, base)  # a minibatch's noise is rich in the steep directions
    if not _length(step, direction):
        direction = [torch.ones_like(each) for each in x]
    for _ in range(ITERATIONS):
        reach = min(slope / curvature, max(size, 1.0)) if curvature and slope else 1e-2 * max(size, 1.0)
        reach, length = max(reach, shortest), _length(step, direction)
        if not length:
            break
        move = vectors.combine([(reach / length, direction)])
        step["probe"] = vectors.combine([(1.0, x), (1.0, move)])
        step.evaluate("probe_grad", at="probe", extra=True)
        direction = smooth_change(step, move, vectors.combine([(1.0, step["probe_grad"]), (-1.0, base)]))
        step.evaluator.check()
        curvature = _length(step, direction) / reach
    return max(curvature, flattest)


class AutomaticStep(Part):
    """Sets ``step.step_size`` to ``boldness / curvature`` at each snapshot, if ``lr`` was left out.

    Args:
        snapshots: Whose stretches it reviews.
        boldness: Gradient descent is stable below 2.
        stretch: The most that a metric may multiply a step by in some direction, while the objective falls.
    """

    optional_counters: ClassVar[dict[str, Any]] = {
        "automatic_step": 0.0,
        "measured_step": 0.0,
        **safeguard.COUNTERS,
    }

    def __init__(self, snapshots: Snapshots, boldness: float, stretch: float = 1.0) -> None:
        self.snapshots, self.boldness, self.stretch = snapshots, boldness, stretch

    def prepare(self, step: Step) -> None:
        counters = step.counters
        if "automatic_step" not in counters:
            return
        if step.restarted:
            counters["automatic_step"] = counters["measured_step"] = self._measure(step, 0.0)
            safeguard.start(step, cap=counters["automatic_step"])
        elif step.at_snapshot or step.retreats:
            used, longest = counters["automatic_step"], self._longest(step)
            if step.retreats:
                safeguard.retreat(step, self.snapshots, used)
            else:
                self._review(step, used, longest)
            counters["measured_step"] = self._measure(step, used)
            trusted = TRUST * used if safeguard.cap(step) > longest else 0.0
            counters["automatic_step"] = min(max(counters["measured_step"], trusted), safeguard.cap(step))
        step.step_size, step.longest_step = counters["automatic_step"], self._longest(step)
        step.evaluator.reads_loss = True

    def _measure(self, step: Step, last: float) -> float:
        curvature = largest_curvature(step, last)
        return self.boldness / curvature if curvature else last or 1.0

    def _review(self, step: Step, used: float, longest: float) -> None:
        """Undoing a stretch evaluates its start again, which shows the noise of a sampled snapshot."""
        counters, floor = step.counters, FLOOR * step.counters["measured_step"]
        last, failed = counters["last_objective"], counters["failed_step"]
        if safeguard.review(step, longest, floor):
            counters["failed_step"] *= safeguard.LATER_GROWTH
            return
        rise = safeguard.objective(step) - last
        safeguard.undo(step, self.snapshots, at_most=used * self.stretch**0.5)
        if rise < NOISE * abs(counters["last_objective"] - last):
            counters.update(failed_step=failed, step_cap=max(safeguard.cap(step), min(floor, used)))

    def _longest(self, step: Step) -> float:
        return float(min(safeguard.cap(step), self.stretch * step.counters["automatic_step"]))

    def weights_edited(self, groups: list[Group]) -> None:
        safeguard.excuse(groups)

    def observe(self, step: Step) -> None:
        if "automatic_step" in step.counters:
            safeguard.watch(step, self.snapshots)
