"""The smooth term that is minimised: a closure's loss with each group's ``maximize`` and ``weight_decay``."""

from __future__ import annotations

import torch

from torchprox.core import vectors
from torchprox.core.step import Step
from torchprox.core.vectors import Vector


def smooth_change(step: Step, s: Vector, raw: Vector) -> Vector:
    """The change in its gradient along ``s``, from the closure's ``raw`` one. Or the gradient at ``s``."""
    if not any(group["maximize"] or group["weight_decay"] for group in step.groups):
        return list(raw)
    return [
        (-change if group["maximize"] else change) + group["weight_decay"] * move
        for change, move, group in zip(raw, s, step.owners, strict=True)
    ]


def since_snapshot(step: Step) -> tuple[Vector, Vector]:
    """x less the snapshot, and the change in the minibatch's gradient along that. A step forms them once."""
    if "distance" not in step.vectors:
        step["distance"] = list(torch._foreach_sub(step["x"], step["snapshot"]))
        raw = list(torch._foreach_sub(step["grad"], step["reference_grad"]))
        step["distance_change"] = smooth_change(step, step["distance"], raw)
    return step["distance"], step["distance_change"]


def smooth_loss(step: Step, x: Vector, loss: float) -> float:
    """Its value at ``x``, from this rank's ``loss`` there."""
    ranks = step.evaluator.ranks
    total = ranks.sum(loss)[0] / ranks.size
    if step.settings["maximize"]:
        total = -total
    for part, param, group in zip(x, step.params, step.owners, strict=True):
        if group["weight_decay"]:
            total += group["weight_decay"] / 2 * vectors.dot([part], [part], [param]).item()
    return total


def refuse_saddles(step: Step, feature: str) -> None:
    """Raise if some groups minimise and others maximise, as no one objective then falls."""
    if len({group["maximize"] for group in step.owners}) > 1:
        raise ValueError(
            f"some groups have maximize=True and others do not, so there is no one objective for {feature} "
            "to lower. Use a first-order method with a given lr (and, for VMSVRG, step_bounds)."
        )
