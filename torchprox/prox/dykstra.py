"""The map of a sum of convex terms that has no closed form, from the maps of its terms."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchprox.prox.base import Number, Operator
from torchprox.prox.momentum import next_momentum

Map = Callable[[Tensor, Number], Tensor]
MAX_ROUNDS = 5000
MAX_REPAIRS = 200


def dykstra(maps: Sequence[Map], x: Tensor, step: Number, tolerance: float) -> Tensor:
    """Dykstra's algorithm in the step's metric, until the terms agree to a share of the largest entry.

    Each term in turn gets back the move that it made last time, and maps the result. With two terms that is a
    proximal gradient method on the dual, which takes momentum.
    """
    size = float(x.abs().max())
    if not math.isfinite(size):
        return x * math.nan
    moves = [torch.zeros_like(x) for _ in maps]
    last_move = moves[-1]
    age = 1.0
    for _ in range(MAX_ROUNDS):
        started_from = moves[-1]
        z = x + sum(moves)
        outputs = []
        for place, term in enumerate(maps):
            given = z - moves[place]
            z = term(given, step)
            moves[place] = z - given
            outputs.append(z)
        disagreement = max(float((output - z).abs().max()) for output in outputs[:-1])
        allowed = tolerance * max(size, float(z.abs().max()))
        if not disagreement > allowed:
            break
        if len(maps) == 2:
            velocity = moves[-1] - last_move
            if ((moves[-1] - started_from).conj() * velocity).real.sum() < 0:
                age = 1.0
            momentum, age = next_momentum(age)
            last_move = moves[-1]
            moves[-1] = last_move + momentum * velocity
    if disagreement > max(allowed, 1e-4 * size):
        warnings.warn(
            f"the terms of a sum of operators still disagree after {MAX_ROUNDS} rounds", stacklevel=2
        )
    for output in outputs:  # a zero of any term is a zero of the sum
        z = z.masked_fill((output == 0) & (z.abs() <= max(disagreement, allowed)), 0)
    return z


def made_feasible(constraints: Sequence[Operator], z: Tensor, dtype: torch.dtype) -> Tensor:
    """Project ``z`` onto each constraint in turn, keeping its zeros, until all hold once it is rounded."""
    is_free = z != 0
    for _ in range(MAX_REPAIRS):
        unmet = [each for each in constraints if each.value(z.to(dtype)) == math.inf]
        if not unmet or not z.isfinite().all():
            return z
        for constraint in unmet:
            step = is_free.to(z.real.dtype) if constraint.tensor_step else 1.0
            projected = constraint(z, step)
            rounding = torch.finfo(z.dtype).eps ** 2 * z.abs().max()
            z = projected.masked_fill(~is_free & (projected.abs() <= rounding), 0)
    error = max(float((each(z, 1.0) - z).abs().max()) for each in constraints)
    if error > math.sqrt(torch.finfo(torch.float32).eps) * float(z.abs().max()):
        names = " and ".join(map(repr, constraints))
        raise ValueError(f"no tensor of shape {tuple(z.shape)} seems to meet {names} together")
    return z
