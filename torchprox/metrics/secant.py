"""What the metrics that learn from a change in gradient have in common."""

from __future__ import annotations

from torchprox.core.step import Step
from torchprox.core.vectors import Vector


def smooth_change(step: Step, s: Vector, raw: Vector) -> Vector:
    """y: a change in raw gradients along ``s``, with each group's ``maximize`` and ``weight_decay``."""
    if not any(group["maximize"] or group["weight_decay"] for group in step.groups):
        return list(raw)
    return [
        (-change if group["maximize"] else change) + group["weight_decay"] * move
        for change, move, group in zip(raw, s, step.owners, strict=True)
    ]
