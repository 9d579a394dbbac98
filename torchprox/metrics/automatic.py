"""A step size that nobody has to tune: from the curvature that the closure shows, under the safeguard."""

from __future__ import annotations

import math
import os
from typing import Any, ClassVar

import torch

from torchprox.core import vectors
from torchprox.core.parts import Part
from torchprox.core.schedules.snapshots import Snapshots
from torchprox.core.step import Group, Step
from torchprox.core.vectors import Vector
from torchprox.metrics import safeguard
from torchprox.metrics.secant import smooth_change

K = lambda n, d: float(os.environ.get(n, d))
ITERATIONS = 5
TRUST = 0.85
"""Of a step that has just lowered the objective: the shortest to which one measurement takes it."""
FLOOR = 0.25
"""Of the measured step: the shortest to which small rises, which may be noise, take it."""


def largest_curvature(step: Step, guess: float) -> float:
    """The largest curvature of the minibatch's loss at x, by power iteration on differences of gradients.

    Each probe goes about as far as a step would, so it sees what a step will meet. ``guess`` is the last
    step size, or 0. Where the loss is linear, the result makes a step as long as x is.
    """
    x, size = step["x"], math.sqrt(step.dot(step["x"], step["x"]))
    step.evaluate("probe_base", extra=True)
    base = vectors.copy_like(x, step["probe_base"])
    step.evaluator.check()
    slope = math.sqrt(step.dot(step["snapshot_grad"], step["snapshot_grad"]))
    shortest = size * max(1e-3, *(4 * torch.finfo(param.dtype).eps for param in step.params))
    curvature, flattest = 1 / guess if guess else 0.0, slope / (1e3 * max(size, 1.0))
    direction: Vector = base if step.dot(base, base) else [torch.ones_like(each) for each in x]
    for _ in range(ITERATIONS):
        reach = min(slope / curvature, max(size, 1.0)) if curvature and slope else 1e-2 * max(size, 1.0)
        reach, length = max(reach, shortest), math.sqrt(step.dot(direction, direction))
        if not length:
            break
        move = vectors.combine([(reach / length, direction)])
        step["probe"] = vectors.combine([(1.0, x), (1.0, move)])
        step.evaluate("probe_grad", at="probe", extra=True)
        direction = smooth_change(step, move, vectors.combine([(1.0, step["probe_grad"]), (-1.0, base)]))
        step.evaluator.check()
        curvature = math.sqrt(step.dot(direction, direction)) / reach
    return max(curvature, flattest) or 1 / (guess or 1.0)


class AutomaticStep(Part):
    """Sets ``step.step_size`` to ``boldness / curvature`` at each snapshot, if ``lr`` was left out.

    Args:
        snapshots: Whose stretches it reviews.
        boldness: Gradient descent is stable below 2.
        guarded: If false, it only measures the first step size, for a metric that has its own safeguard.
        outgrows: Whether the cap follows the longest step that it allowed, and not the one measured.
    """

    optional_counters: ClassVar[dict[str, Any]] = {"automatic_step": 0.0, "measured_step": 0.0, **safeguard.COUNTERS}

    def __init__(self, snapshots: Snapshots, boldness: float, *, guarded: bool = True, outgrows: bool = False) -> None:
        self.snapshots, self.boldness, self.guarded, self.outgrows = snapshots, boldness, guarded, outgrows

    def prepare(self, step: Step) -> None:
        counters = step.counters
        if "automatic_step" not in counters:
            return
        if step.restarted:
            counters["automatic_step"] = counters["measured_step"] = self.boldness / largest_curvature(step, 0.0)
            if self.guarded:
                safeguard.start(step, cap=counters["automatic_step"])
        elif step.at_snapshot and self.guarded:
            used = counters["automatic_step"]
            longest = min(safeguard.cap(step), K("KAP", 100) * used) if self.outgrows else used
            if not safeguard.review(step, longest, FLOOR * counters["measured_step"]):
                safeguard.undo(step, self.snapshots)
            counters["measured_step"] = self.boldness / largest_curvature(step, used)
            trusted = K("DEC", TRUST) * used if safeguard.cap(step) > longest else 0.0
            counters["automatic_step"] = min(max(counters["measured_step"], trusted), safeguard.cap(step))
        step.step_size = counters["automatic_step"]
        if self.guarded:
            step.longest_step = min(safeguard.cap(step), K("KAP", 100) * step.step_size)
            step.evaluator.reads_loss = True

    def weights_edited(self, groups: list[Group]) -> None:
        safeguard.excuse(groups)

    def observe(self, step: Step) -> None:
        if self.guarded and "automatic_step" in step.counters:
            safeguard.watch(step, self.snapshots)
