"""The two scalar equations behind group penalties and balls, solved for all rows of a matrix at once."""

from __future__ import annotations

import torch
from torch import Tensor

from torchprox.prox.slices import ROWS, Rows

# Enough for the slowest case, a root next to a pole, which Newton's method leaves by a factor of 1.5 a step.
_NEWTON_STEPS = {torch.float32: 24, torch.float64: 48}


def can_read(x: Tensor) -> bool:
    """Whether looking at the values of ``x`` is possible and costs no wait for a device."""
    return not torch.compiler.is_compiling() and type(x) is Tensor and x.device.type == "cpu"


def norm_root(sizes: Tensor, offsets: Tensor, groups: Rows = ROWS) -> Tensor:
    """For each group, the least ``r ≥ 0`` with ``‖sizes / (offsets + r)‖ ≤ 1``, shaped to broadcast.

    ``sizes`` is nonnegative and ``offsets`` positive. The reciprocal of the norm is concave in ``r`` and
    nearly linear, so Newton's method on it rises to the root without overshooting (Moré and Sorensen,
    "Computing a Trust Region Step", 1983). It starts where no quotient exceeds 1, so no square overflows.
    """
    info = torch.finfo(sizes.dtype)
    terms = sizes - offsets
    root = groups.largest(terms).clamp_(min=0)
    shifted = torch.empty_like(terms)
    stop_early = can_read(sizes)
    for _ in range(_NEWTON_STEPS[sizes.dtype]):
        torch.add(offsets, root, out=shifted)
        torch.div(sizes, shifted, out=terms)
        square = groups.total(terms.mul_(terms))
        excess = square.sqrt().sub_(1).clamp_(min=0)
        if stop_early and not (excess > 2 * info.eps).any():
            break
        slope = groups.total(terms.div_(shifted)).clamp_(min=info.tiny)
        root = root + excess * square / slope
    return root


def sum_root(values: Tensor, steps: Tensor, total: float) -> Tensor:
    """For each row, the ``r`` with ``Σ max(values − r·steps, 0) = total > 0``, as a column.

    Summing over a subset of the entries, without the ``max``, gives a linear equation whose solution is at
    most ``r``. It equals ``r`` for the entries that stay positive: those of largest ``values / steps``.
    """
    ratios = values / steps
    if not can_read(values):
        order = ratios.argsort(dim=1, descending=True)
        bounds = (values.gather(1, order).cumsum(1) - total) / steps.gather(1, order).cumsum(1)
        return bounds.amax(1, keepdim=True)

    # Dropping the entries that the bound so far sends to zero ends in a few passes, far sooner than a sort.
    root = ((values - total) / steps).amax(1, keepdim=True)
    kept, terms = torch.empty_like(ratios), torch.empty_like(ratios)
    while True:
        torch.gt(ratios, root, out=kept)
        surplus = torch.mul(kept, values, out=terms).sum(1, keepdim=True) - total
        bound = surplus / kept.mul_(steps).sum(1, keepdim=True)
        if not (bound > root).any():
            return root
        root = torch.maximum(root, bound)
