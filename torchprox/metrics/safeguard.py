"""A cap on the step size that follows the objective at the snapshots. `StepControl` alone drives it.

An *interval* is the steps from one snapshot to the next. The cap grows quickly until an interval first raises
the objective, and slowly after that. It halves on each rise, and an interval with a bad rise is undone.
"""

from __future__ import annotations

import math
from enum import Enum
from typing import Any

import torch

from torchprox.core import vectors
from torchprox.core.objective import regularizer
from torchprox.core.parts import proxes
from torchprox.core.schedules.snapshots import Snapshots
from torchprox.core.step import Group, Step
from torchprox.core.update.proximal import apply_prox
from torchprox.core.vectors import Vector
from torchprox.metrics.secant import since_snapshot, smooth_change, smooth_loss

FIRST_GROWTH = 4.0
LATER_GROWTH = 1.25
SHRINKAGE = 0.5
BAD_RISE = 0.1
"""An interval is undone if it raises the objective by this share of its size plus the progress so far."""
MOST_PROGRESS = 30.0
"""The progress counts as at most this many times that size, or a very bad start would excuse any rise."""
STRICT_RISE = 0.01
"""Under a metric whose long steps can lose much at once, the limit is this share of the size alone."""
SUSPECTED_RISE = 0.05
"""There an interval also ends as soon as a minibatch suggests a rise by this share."""
BLOW_UP = 100.0
"""An interval ends at once if a minibatch's loss is this many times the first objective."""
MOST_UNDONE = 10
"""After this many undone intervals in a row the step size is not to blame, and the rise is accepted."""
NODES = 8
"""The points at which the slope of a hook with no ``value`` is sampled between two snapshots."""
COUNTERS: dict[str, Any] = {
    "step_cap": 0.0,
    "cap_growth": FIRST_GROWTH,
    "failed_step": math.inf,  # the shortest step whose interval was undone
    "epochs_undone": 0,  # in a row
    "first_objective": math.inf,
    "last_objective": math.inf,  # at the last snapshot; infinite if the weights were edited since
    "hook_value": 0.0,  # the change since the start in the penalties that have no value
}


def start(step: Step, cap: float = 0.0) -> None:
    """Begin afresh at the step's snapshot."""
    step.counters.update(COUNTERS, step_cap=cap)
    _record(step, objective(step))


def cap(step: Step) -> float:
    return float(step.counters["step_cap"])


class Verdict(Enum):
    """How an interval went."""

    FELL = "it lowered the objective, or the weights were edited within it"
    ROSE = "it raised the objective a little, and is kept"
    FAILED = "it raised the objective so much that it must be undone"
    NOT_THE_STEP = "it raised the objective, but shorter steps have not helped"


def review(step: Step, longest: float, floor: float, strict: bool = False) -> Verdict:
    """Judge the last interval, and set the cap from that.

    Args:
        longest: The longest step that the interval used.
        floor: A small rise may be sampling noise, so it does not take the cap below this, unless so short a
            step has already failed.
        strict: Whether `STRICT_RISE` holds in place of `BAD_RISE`.
    """
    counters = step.counters
    hook_change = _hook_change(step, floor)
    value = objective(step) + hook_change
    verdict = _verdict(step, value, strict)
    if verdict is Verdict.FELL:
        counters["step_cap"] = counters["cap_growth"] * longest
    elif verdict is Verdict.NOT_THE_STEP:
        counters.update(step_cap=floor, failed_step=math.inf)
    else:
        if verdict is Verdict.FAILED:
            counters["failed_step"] = min(counters["failed_step"], longest)
        safe_floor = min(floor, longest, SHRINKAGE**2 * counters["failed_step"])
        if step.mode.automatic_step and counters["failed_step"] < math.inf:  # so the rise may well be real
            safe_floor = min(safe_floor, longest / LATER_GROWTH)
        counters.update(step_cap=max(SHRINKAGE * longest, safe_floor), cap_growth=LATER_GROWTH)

    if verdict is Verdict.FAILED:
        counters["epochs_undone"] += 1
    else:
        counters["epochs_undone"] = 0
        counters["hook_value"] += hook_change
        _record(step, value)
    return verdict


def _verdict(step: Step, value: float, strict: bool) -> Verdict:
    counters = step.counters
    last = counters["last_objective"]
    rounding = 8 * torch.finfo(step["x"][0].dtype).eps * abs(last)
    if last == math.inf or value - last <= rounding:
        return Verdict.FELL
    if counters["epochs_undone"] == MOST_UNDONE:
        return Verdict.NOT_THE_STEP
    progress = min(max(counters["first_objective"] - last, 0.0), MOST_PROGRESS * abs(last))
    tolerated = STRICT_RISE * abs(last) if strict else BAD_RISE * (progress + abs(last))
    return Verdict.ROSE if value - last <= tolerated else Verdict.FAILED


def undo(step: Step, snapshots: Snapshots, at_most: float = math.inf) -> None:
    """Go back to the last snapshot and begin an interval there, with a cap of ``at_most``."""
    step.counters["step_cap"] = min(cap(step), at_most)
    step.move(step.stored("snapshot"))
    snapshots.take(step)
    _record(step, objective(step))


def undo_overflow(step: Step, snapshots: Snapshots, longest: float) -> None:
    """Undo an interval that has overflowed with steps of up to ``longest``."""
    step.counters.update(failed_step=min(step.counters["failed_step"], longest), cap_growth=LATER_GROWTH)
    undo(step, snapshots, at_most=SHRINKAGE**3 * longest)


def accept_next_rise(groups: list[Group]) -> None:
    """Keep the present interval whatever it does to the objective, as the weights were edited within it."""
    for group in groups:
        if "last_objective" in group:
            group["last_objective"] = math.inf


def _record(step: Step, value: float) -> None:
    """Take this as the objective to improve on. It is infinite at a start that violates a constraint."""
    step.counters["last_objective"] = value
    if step.counters["first_objective"] == math.inf:
        step.counters["first_objective"] = value


def watch(step: Step, snapshots: Snapshots) -> None:
    """End the interval if the minibatch loss is so large that it might overflow."""
    evaluator = step.evaluator
    counters = step.counters
    if not evaluator.check_finite:  # the loss has not been read back
        return
    limit = BLOW_UP * max(abs(counters["first_objective"]), 1.0)
    if evaluator.ranks.any(abs(evaluator.loss_value or 0.0) > limit):
        snapshots.end_early(step)
        if counters["last_objective"] == math.inf:  # no edit of the weights explains such a rise
            counters["last_objective"] = counters["first_objective"]


def watch_closely(step: Step, snapshots: Snapshots) -> None:
    """End the interval if a quadratic model with the minibatch's curvature shows a rise."""
    x = step["x"]
    snapshot = step["snapshot"]
    distance, change = since_snapshot(step)
    gradient = smooth_change(step, snapshot, step["snapshot_grad"])
    rise = step.dot(gradient, distance) + step.dot(change, distance) / 2
    if rise + _penalty(step, x) - _penalty(step, snapshot) > SUSPECTED_RISE * abs(
        step.counters["last_objective"]
    ):
        snapshots.end_early(step)


def _penalty(step: Step, x: Vector) -> float:
    members = zip(proxes(step), x, step.params, strict=True)
    return sum(regularizer(prox, part, param) or 0.0 for prox, part, param in members)


def objective(step: Step) -> float:
    """The objective at the step's snapshot. Hooks that have no ``value`` count by their change so far."""
    loss = vectors.number(step.snapshot_loss)
    if loss is None:
        raise RuntimeError(
            f"full_closure returned {step.snapshot_loss!r}, and the step size is chosen by watching its "
            "loss. Return the loss, or pass lr (and, to VMSVRG, step_bounds=(low, high))."
        )
    return smooth_loss(step, step["x"], loss) + _penalty(step, step["x"]) + float(step.counters["hook_value"])


def _hook_change(step: Step, size: float) -> float:
    """The change in those hooks' h since the last snapshot, from their slope ``(z − prox(z, t)) / t``."""
    change = 0.0
    snapshot = step.stored("snapshot")
    for old, new, param, prox in zip(snapshot, step["x"], step.params, proxes(step), strict=True):
        if prox is None or hasattr(prox, "value") or not size:
            continue
        for node in range(NODES):
            z = torch.lerp(old, new, (node + 0.5) / NODES)
            slope = z - apply_prox(prox, z.clone(), size, param)
            change += vectors.dot([slope], [new - old], [param]).item() / (size * NODES)
    return change
