"""A cap on the step size that follows the objective at the snapshots, and undoes a bad stretch.

The cap grows quickly until the objective first rises, and slowly after that. It halves on each rise.
"""

from __future__ import annotations

import math
from typing import Any

import torch

from torchprox.core import vectors
from torchprox.core.objective import regularizer
from torchprox.core.parts import active_prox
from torchprox.core.schedules.snapshots import Snapshots
from torchprox.core.step import Group, Step
from torchprox.core.update.proximal import apply_prox

FIRST_GROWTH, LATER_GROWTH, SHRINKAGE = 4.0, 1.25, 0.5
BAD_RISE = 0.1
"""Of the objective's size plus the progress so far."""
BLOW_UP = 100.0
MOST_UNDONE = 10
"""In a row. After that the step size is not to blame, and the rise is accepted."""
NODES = 8
COUNTERS: dict[str, Any] = {
    "step_cap": 0.0,
    "cap_growth": FIRST_GROWTH,
    "failed_step": math.inf,
    "epochs_undone": 0,
    "first_objective": math.inf,
    "last_objective": math.inf,
    "hook_value": 0.0,
}


def start(step: Step, cap: float = 0.0) -> None:
    step.counters.update(COUNTERS, step_cap=cap)
    _accept(step)


def cap(step: Step) -> float:
    return float(step.counters["step_cap"])


def undo(step: Step, snapshots: Snapshots, at_most: float = math.inf) -> None:
    """Go back to the last snapshot, and begin a stretch there, with a cap of ``at_most``."""
    step.counters["step_cap"] = min(cap(step), at_most)
    step.move(step.stored("snapshot"))
    snapshots.take(step)
    _accept(step)


def retreat(step: Step, snapshots: Snapshots, largest: float) -> None:
    """Undo a stretch that has overflowed, with steps of up to ``largest``."""
    step.counters.update(failed_step=min(step.counters["failed_step"], largest), cap_growth=LATER_GROWTH)
    undo(step, snapshots, at_most=SHRINKAGE**3 * largest)


def excuse(groups: list[Group]) -> None:
    """Hear that something else has changed the weights, so that a rise is not the step size's doing."""
    for group in groups:
        if "last_objective" in group:
            group["last_objective"] = math.inf


def review(step: Step, largest: float, lr: float) -> bool:
    """Set the cap from how the last epoch went, and say whether that epoch is worth keeping.

    ``largest`` is the longest step that the epoch used. A small rise may be sampling noise, so it does not
    take the cap below ``lr``, unless so short a step has already failed badly.
    """
    counters = step.counters
    last, hook_change = counters["last_objective"], _hook_change(step, lr)
    value = objective(step) + hook_change
    rise = value - last
    if last == math.inf or rise <= 8 * torch.finfo(step["x"][0].dtype).eps * abs(last):
        counters["step_cap"] = counters["cap_growth"] * largest
    elif counters["epochs_undone"] == MOST_UNDONE:
        counters.update(step_cap=lr, failed_step=math.inf)
    else:
        keep = rise <= BAD_RISE * (max(counters["first_objective"] - last, 0.0) + abs(last))
        if not keep:
            counters["failed_step"] = min(counters["failed_step"], largest)
        floor = min(lr, largest, SHRINKAGE**2 * counters["failed_step"])
        counters.update(step_cap=max(SHRINKAGE * largest, floor), cap_growth=LATER_GROWTH)
        if not keep:
            counters["epochs_undone"] += 1
            return False
    counters["epochs_undone"] = 0
    counters["hook_value"] += hook_change
    _record(step, value)
    return True


def _accept(step: Step) -> None:
    """Take the present snapshot as the one to improve on. One that violates a constraint is easily beaten."""
    _record(step, objective(step))


def _record(step: Step, value: float) -> None:
    step.counters["last_objective"] = value
    if step.counters["first_objective"] == math.inf:
        step.counters["first_objective"] = value


def watch(step: Step, snapshots: Snapshots) -> None:
    """End the stretch if the minibatch loss is so large that it might overflow."""
    if step.evaluator.check_finite:  # or else the loss is not read back
        scale = max(abs(step.counters["first_objective"]), 1.0)
        if step.evaluator.ranks.any(abs(step.evaluator.loss_value or 0.0) > BLOW_UP * scale):
            snapshots.end_early(step)
            if step.counters["last_objective"] == math.inf:  # no edit of the weights excuses this
                step.counters["last_objective"] = step.counters["first_objective"]


def objective(step: Step) -> float:
    """At the snapshot. Hooks that have no ``value`` count by their change since the start."""
    loss, ranks = vectors.number(step.snapshot_loss), step.evaluator.ranks
    if loss is None:
        raise RuntimeError(
            f"full_closure returned {step.snapshot_loss!r}, and the step size is chosen by watching its "
            "loss. Return the loss, or pass lr (and, to VMSVRG, step_bounds=(low, high))."
        )
    total = ranks.sum(loss)[0] / ranks.size * (-1 if step.settings["maximize"] else 1)
    for x, param, group in zip(step["x"], step.params, step.owners, strict=True):
        total += regularizer(group, x, param) or 0.0
        if group["weight_decay"]:
            total += group["weight_decay"] / 2 * vectors.dot([x], [x], [param]).item()
    return float(total + step.counters["hook_value"])


def _hook_change(step: Step, size: float) -> float:
    """The change in those hooks' h since the last snapshot, from their slope ``(z − prox(z, t)) / t``."""
    change = 0.0
    for old, new, param, group in zip(
        step.stored("snapshot"), step["x"], step.params, step.owners, strict=True
    ):
        prox = active_prox(group)
        if prox is not None and size and not hasattr(prox, "value"):
            for node in range(NODES):
                z = torch.lerp(old, new, (node + 0.5) / NODES)
                slope = z - apply_prox(prox, z.clone(), size, param)
                change += vectors.dot([slope], [new - old], [param]).item() / (size * NODES)
    return change
