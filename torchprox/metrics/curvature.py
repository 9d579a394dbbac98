"""The largest curvature of a minibatch's loss, by power iteration on differences of gradients."""

from __future__ import annotations

import torch

from torchprox.core import vectors
from torchprox.core.step import Step
from torchprox.core.vectors import Vector
from torchprox.metrics.secant import smooth_change

ITERATIONS = 5


def largest_curvature(step: Step, last_step: float, objective: float) -> float:
    """The largest eigenvalue of the Hessian at x, roughly. The step must be at a snapshot.

    Each probe goes about as far as a step would, so it sees what a step will meet. Where the loss is linear,
    the result still bounds the step. It is 0 only if the loss is flat.

    Args:
        last_step: The last step size, or 0 if there was none.
        objective: The objective at x.
    """
    step.evaluate("probe_base", extra=True)
    gradient = vectors.copy_like(step["x"], step["probe_base"])
    step.evaluator.check()

    weights = _weights_in_use(step)
    size = step.norm(weights)
    scale = max(size, 1.0)
    slope = step.norm(smooth_change(step, weights, step["snapshot_grad"]))
    coarsest = max(torch.finfo(param.dtype).eps for param in step.params)
    shortest_probe = size * max(1e-3, 4 * coarsest)

    direction = smooth_change(step, weights, gradient)  # a minibatch's noise is rich in the steep directions
    if not step.norm(direction):
        direction = [torch.ones_like(x) for x in step["x"]]
    curvature = 1 / last_step if last_step else 0.0
    for _ in range(ITERATIONS):
        length = step.norm(direction)
        if not length:
            break
        distance = min(slope / curvature, scale) if curvature and slope else 1e-2 * scale
        distance = max(distance, shortest_probe)
        direction = change_in_gradient(step, gradient, vectors.combine([(distance / length, direction)]))
        curvature = step.norm(direction) / distance
    return max(curvature, _least_curvature(slope, objective, scale))


def _weights_in_use(step: Step) -> Vector:
    """x, with zeros for the parameters that have no gradient."""
    pairs = zip(step["x"], step.evaluator.received, strict=True)
    return [x if received else torch.zeros_like(x) for x, received in pairs]


def change_in_gradient(step: Step, gradient: Vector, move: Vector) -> Vector:
    """How the minibatch's ``gradient`` at x changes along ``move``."""
    step["probe"] = vectors.combine([(1.0, step["x"]), (1.0, move)])
    step.evaluate("probe_grad", at="probe", extra=True)
    change = vectors.combine([(1.0, step["probe_grad"]), (-1.0, gradient)])
    step.evaluator.check()
    return smooth_change(step, move, change)


def _least_curvature(slope: float, objective: float, scale: float) -> float:
    """A smooth loss that is never negative has a curvature of at least slope² / (2·loss).

    That is the slope over the distance to the minimum, which is kept within 1 to 1,000 times ``scale``.
    """
    if not slope:
        return 0.0
    distance = 2 * abs(objective) / slope
    return slope / min(max(distance, scale), 1e3 * scale)
