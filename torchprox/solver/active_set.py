"""An active-set method for the subproblem in a small dense metric, under an elastic net within bounds.

Each iteration lowers the objective, so it is sound on a nearly singular matrix, where `newton` is not.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox.solver.blocks import Block
from torchprox.solver.subproblem import spread, terms_of

ITERATIONS_PER_ENTRY = 30
MOST_WORK = 1e10
"""It also stops when the cubes of the sizes of its linear systems add up to this."""


def piecewise_terms(blocks: Sequence[Block], like: Tensor) -> Tensor | None:
    """The four fields of `Piecewise` as rows with a column for each entry, if every operator has them."""
    columns = []
    for block in blocks:
        terms = terms_of(block)
        if terms is None:
            return None
        columns.append(like.new_empty(4, block.size))
        for row, term in zip(columns[-1], terms, strict=True):
            row[:] = spread(term, block, like)
    return torch.cat(columns, 1)


def active_set(matrix: Tensor, x: Tensor, gradient: Tensor, terms: Tensor) -> tuple[Tensor, float]:
    """Minimise ``gradientᵀ(z − x) + ½‖z − x‖² in the metric + h(z)``.

    Returns z, and its shortfall: 0, or infinity if the iterations ran out.
    """
    l1, l2, lower, upper = terms
    matrix = matrix + l2.diag()
    gradient = gradient + l2 * x
    z = x.clamp(lower, upper)
    is_face_solved = False
    work = 0
    for number in range(ITERATIONS_PER_ENTRY * len(x)):
        slope = gradient.addmv(matrix, z - x)
        is_held = ((z == 0) & (l1 > 0)) | (z == lower) | (z == upper)
        rises = (slope + torch.where(z < 0, -l1, l1) < 0) & (z < upper)
        falls = (slope + torch.where(z > 0, l1, -l1) > 0) & (z > lower)
        may_free = is_face_solved or number == 0
        is_freed = is_held & (rises | falls) if may_free else torch.zeros_like(is_held)
        if is_face_solved and not is_freed.any():
            return z, 0.0

        # Each entry stays on its side of zero, where the penalty is linear.
        side = torch.where(z == 0, -slope, z).sign() * (l1 > 0)
        low = torch.where(side > 0, lower.clamp(min=0), lower)
        high = torch.where(side < 0, upper.clamp(max=0), upper)
        slope += l1 * side
        direction = _newton_direction(matrix, slope, is_held, is_freed)
        if is_face_solved and not direction[is_freed].any():  # only rounding had freed them
            return z, 0.0
        z, is_face_solved = _advance(matrix, slope, z, direction, low, high)
        work += int(direction.count_nonzero()) ** 3
        if work > MOST_WORK:
            break
    return z, math.inf


def _newton_direction(matrix: Tensor, slope: Tensor, is_held: Tensor, is_freed: Tensor) -> Tensor:
    """On the free entries. A freed one that would move the wrong way is held again."""
    while True:
        free = (~is_held | is_freed).nonzero().flatten()
        direction = torch.zeros_like(slope)
        direction[free] = -torch.linalg.solve_ex(matrix[free][:, free], slope[free]).result
        is_wrong = is_freed & (direction * slope >= 0)
        if not is_wrong.any():
            return direction
        is_freed = is_freed & ~is_wrong


def _advance(
    matrix: Tensor, slope: Tensor, z: Tensor, direction: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, bool]:
    """The whole step, or if a limit is in the way the best of some clipped ones; and if it is whole."""
    limits = torch.where(direction > 0, high, low)
    shares = torch.where(direction == 0, math.inf, (limits - z) / direction)
    first = float(shares.min())
    if not first < 1:
        return (z + direction).clamp(low, high), True
    # From the whole step down to the first limit, in equal ratios.
    lengths = z.new_tensor([first ** (power / 8) for power in range(9)])[:, None]
    points = torch.where(lengths >= shares, limits, (z + lengths * direction).clamp(low, high))
    steps = points - z
    changes = steps @ slope + (steps @ matrix * steps).sum(1) / 2
    return points[changes.argmin()], False
