"""The penalty on differences between neighbours."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from torchprox.prox import arguments
from torchprox.prox.base import Number
from torchprox.prox.builtin import Builtin, in_double
from torchprox.prox.momentum import next_momentum

MAX_ITERATIONS = 2000
CHECK_EVERY = 10
LEAST_THRESHOLD = 1e-9
"""As a share of the largest, or of the largest entry. One below it is too stiff for float64."""
PLAIN_ROUNDS = 12


@dataclass(frozen=True, eq=False, repr=False)
class TotalVariation(Builtin):
    """The penalty ``h(x) = weight·Σ |differences between neighbours|``, which makes ``x`` flat in pieces.

    Along one dimension the map is exact, and its runs are exactly flat. Along several it is found by
    iteration. Added to `L1`, it is the fused lasso.

    Args:
        weight: The strength λ ≥ 0.
        dims: The dimension of the neighbours, or several: ``(-2, -1)`` for images.
        tolerance: Along several dimensions, the iteration ends when ten of its steps move no entry by more
            than this share of the map's largest move.

    Examples:
        >>> TotalVariation(1.0)(torch.tensor([1.0, 0.0, 5.0, 6.0]), 1.0)
        tensor([1., 1., 5., 5.])

    Reference: Rudin, Osher and Fatemi, "Nonlinear Total Variation Based Noise Removal Algorithms", 1992.
    """

    _complex: ClassVar[bool] = False

    weight: float
    dims: Any = -1
    tolerance: float = field(default=1e-4, kw_only=True)

    def __post_init__(self) -> None:
        given = self.dims if isinstance(self.dims, tuple | list) else [self.dims]
        if not given:
            raise ValueError("dims must hold at least one dimension, got none")
        self._store(
            weight=arguments.nonnegative("weight", self.weight),
            dims=tuple(arguments.integer("dims", dim) for dim in given),
            tolerance=arguments.above("tolerance", self.tolerance, 0),
        )

    def check(self, x: Tensor) -> None:
        super().check(x)
        in_range = all(-x.ndim <= dim < x.ndim for dim in self.dims)
        if not in_range or len({dim % x.ndim for dim in self.dims}) < len(self.dims):
            raise ValueError(
                f"TotalVariation's dims={self.dims} must be different dimensions of a tensor of shape "
                f"{tuple(x.shape)}; choose others, or move this parameter to another group"
            )

    def _map(self, x: Tensor, step: Number) -> None:
        dims = [dim % x.ndim for dim in self.dims if x.shape[dim] > 1]
        thresholds = torch.ones_like(x).mul_(step * self.weight)
        if not dims or not thresholds.any():
            return
        if len(dims) > 1:
            x.copy_(_by_dual_fista(x, thresholds, dims, self.tolerance))
            return
        lines = x.movedim(dims[0], -1)
        rows = in_double(lines).reshape(-1, lines.shape[-1])
        row_thresholds = in_double(thresholds.movedim(dims[0], -1)).reshape(rows.shape)
        lines.copy_(_by_splitting(rows, row_thresholds).view(lines.shape).to(x.dtype))

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * torch.stack([x.diff(dim=dim).abs().sum() for dim in self.dims]).sum()


def _by_splitting(x: Tensor, thresholds: Tensor) -> Tensor:
    """The exact map along each row, by the taut string.

    The dual variable after each entry is the running sum of ``(z − x) / threshold``. At the solution it lies
    in [−1, 1], and it is ±1 where z jumps. So guess that each run is flat, cut every run where its dual is
    furthest outside, and repeat. A cut is never taken back. Noise needs some 20 rounds.
    """
    x = x.contiguous()
    scale = torch.minimum(thresholds.max(), x.abs().max().clamp(min=1e-100))
    stiffness = 1 / thresholds.contiguous().clamp(min=LEAST_THRESHOLD * scale)
    ends_run = torch.zeros_like(x, dtype=torch.bool)
    ends_run[:, -1] = True
    dual_at_ends = torch.zeros_like(x)
    number = 0
    while True:
        run = _numbered(ends_run)
        run_stiffness = _run_sums(stiffness, run)
        # The run's mean is taken out first, or a stiff entry would magnify its rounding.
        mean = _run_sums(stiffness * x, run) / run_stiffness
        pull = stiffness * (x - mean)
        lift = _run_sums(pull + dual_at_ends - F.pad(dual_at_ends[:, :-1], (1, 0)), run) / run_stiffness
        dual = (stiffness * lift - pull).cumsum(1)

        rounding = 8 * torch.finfo(x.dtype).eps * (pull.abs() + 1).cumsum(1)
        excess = (dual.abs() - 1).masked_fill_(ends_run, 0)
        cuts = (excess == _run_maxima(excess, run)) & (excess > rounding)
        if not cuts.any():
            return torch.where(thresholds == 0, x, mean + lift)
        signs = dual.sign() * cuts
        if number >= PLAIN_ROUNDS:
            signs = torch.where(cuts, signs, _peaks(dual, ends_run, rounding, width=8 << 2 * (number % 6)))
        ends_run |= signs != 0
        dual_at_ends += signs
        number += 1


def _peaks(dual: Tensor, ends_run: Tensor, rounding: Tensor, width: int) -> Tensor:
    """More places where z must jump, as signs. Without them an oscillation takes a round for each swing.

    They are where the dual is extreme within a window of a run, and more than 2 beyond both of its ends.
    """
    ends_window = ends_run.clone()
    ends_window[:, width::width] = True
    window = _numbered(ends_window)
    is_edge = ends_window | ends_window.roll(1, 1)
    signs = torch.zeros_like(dual)
    for sign in (1, -1):
        height = sign * dual
        edges = _run_maxima(height.masked_fill(~is_edge, -math.inf), window)
        signs.masked_fill_((height == _run_maxima(height, window)) & (height - edges > 2 + rounding), sign)
    return signs


def _numbered(ends_run: Tensor) -> Tensor:
    """For each entry in flat order, the number of its run."""
    return F.pad(ends_run.flatten()[:-1].cumsum(0), (1, 0))


def _run_maxima(values: Tensor, run: Tensor) -> Tensor:
    flat = values.flatten()
    return torch.full_like(flat, -math.inf).scatter_reduce_(0, run, flat, "amax")[run].view_as(values)


def _run_sums(values: Tensor, run: Tensor) -> Tensor:
    """For each entry, the sum over its run."""
    flat = values.flatten()
    return torch.zeros_like(flat).index_put_((run,), flat, accumulate=True)[run].view_as(values)


def _by_dual_fista(x: Tensor, thresholds: Tensor, dims: list[int], tolerance: float) -> Tensor:
    """The map along several dimensions. Each pair of neighbours has a flow in [−1, 1] between them.

    Reference: Beck and Teboulle, "Fast Gradient-Based Algorithms for Constrained Total Variation Image
    Denoising and Deblurring Problems", 2009.
    """

    def ends(tensor: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        length = tensor.shape[dim] - 1
        return tensor.narrow(dim, 0, length), tensor.narrow(dim, 1, length)

    def primal(flows: list[Tensor]) -> Tensor:
        inflow = torch.zeros_like(x)
        for dim, flow in zip(dims, flows, strict=True):
            lower, upper = ends(inflow, dim)
            lower.add_(flow)
            upper.sub_(flow)
        return torch.addcmul(x, thresholds, inflow)

    tiny = torch.finfo(x.dtype).tiny
    rates = [
        (2 * len(dims) * torch.add(*ends(thresholds, dim))).clamp_(min=tiny).reciprocal_() for dim in dims
    ]
    rounding = 2 * torch.finfo(x.dtype).eps * x.abs().max()
    flows = ahead = [torch.zeros_like(rate) for rate in rates]
    checked = x
    age = 1.0
    for iteration in range(1, MAX_ITERATIONS + 1):
        z = primal(ahead)
        previous = flows
        members = zip(dims, ahead, rates, strict=True)
        flows = [torch.addcmul(flow, rate, z.diff(dim=dim)).clamp_(-1, 1) for dim, flow, rate in members]
        momentum, age = next_momentum(age)
        ahead = [old.lerp(new, 1 + momentum) for old, new in zip(previous, flows, strict=True)]
        if iteration % CHECK_EVERY == 0:
            z = primal(flows)
            if not (z - checked).abs().max() > tolerance * (z - x).abs().max() + rounding:
                return z
            checked = z
    return checked
