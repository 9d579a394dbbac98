"""An L1 penalty whose strength comes from the optimizer's own scale, so that there is no λ to choose.

Let s be the curvature that a diagonal optimizer divides a weight's step by, and s̄ its mean over the kept
weights. Each step soft-thresholds the weight by ``length · strength · min(s̄ / s, BOOST)``. That is the prox
of ``strength · s̄ · |x|`` in the optimizer's metric. ``length`` is how far a steady gradient of typical size
would move a weight: ``lr`` under torch's Adam and ours, and measured under any other optimizer.

Shampoo's metric is not diagonal, so there the penalty ``strength · s̄ · |x|`` is part of the step's own prox.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.update.blocks import blocks
from torchprox.prox.separable import on_modulus, soft_threshold, soft_threshold_all
from torchprox.sparsity.selection.masked import MaskedParam
from torchprox.sparsity.selection.scores import ScoredParam, block_limit

EVERY = 4
"""The penalty of this many steps is applied at once. It is far smaller than a step, so little changes."""
BOOST = 4.0
"""The most by which small gradients raise a weight's threshold. Unbounded, it would erase a quiet layer."""
BEFORE_NORMALISATION = 0.25
"""The factor for a layer that a normalisation follows. The loss does not resist such a layer's shrinking, so
under the full penalty it would lose its share of the budget to the others."""
SAMPLE = 1024
"""The entries of each tensor on which the length of a step is measured."""
_GOLDEN = (5**0.5 - 1) / 2


def sample(member: MaskedParam) -> Tensor:
    """A copy of evenly spaced weights. The spacing is odd, so that it does not follow a row's length."""
    x = member.weights
    spacing = (x.numel() // SAMPLE) | 1
    return x.reshape(-1)[::spacing].clone()


def measure_step_length(before: dict[MaskedParam, Tensor], rates: list[float]) -> float:
    """How far the sampled weights that moved have gone on average, in units of their group's lr.

    It is 0 in a run that has diverged.
    """
    sums = []
    for member, old in before.items():
        moves = (sample(member) - old).abs().float() / rates[member.group]
        sums.append(torch.stack([moves.sum(), moves.count_nonzero().float()]))
    length, moved = shards.total(sums, [member.param for member in before]).tolist()
    return length / max(moved, 1) if math.isfinite(length) else 0.0


def mean_curvatures(members: list[ScoredParam], bounded: bool) -> list[float]:
    """s̄ for each member, without any factor that all weights share; 0 with no curvature.

    Args:
        bounded: Keep it within `BOOST` times the member's own mean, where no single weight is bounded so.
    """
    sums = {member: _curvature_sum(member, block_limit(members)) for member in members if member.curvature}
    if not sums:
        return [0.0] * len(members)

    def mean_over(chosen: list[ScoredParam]) -> float:
        total, count = shards.total([sums[each] for each in chosen], [each.param for each in chosen]).tolist()
        return float(total / max(count, 1))

    mean = mean_over(list(sums))
    if not bounded:
        return [mean] * len(members)
    return [min(mean, BOOST * mean_over([member])) if member in sums else 0.0 for member in members]


def _curvature_sum(member: ScoredParam, limit: int) -> Tensor:
    """The sum of s over this rank's kept weights, and their number."""
    assert member.curvature is not None
    sums = member.weights.new_zeros(2, dtype=torch.float32)
    for block in blocks({"moments": [member.curvature.values], "x": [member.keep]}, limit):
        keep = block["x"][0]
        values = block["moments"][0].float() ** member.curvature.power
        sums += torch.stack([values.mul_(keep).sum(), keep.count_nonzero().float()])
    return sums


@contextmanager
def unrounded(weights: list[Tensor], turn: int) -> Iterator[list[Tensor]]:
    """The weights to edit, in at least float32. They share a dtype.

    A threshold is below half precision's spacing, and would be rounded away. So the boundary between rounding
    up and down moves from turn to turn, evenly over that spacing, and the penalty is right on average.
    """
    lost_bits = {torch.bfloat16: 16, torch.float16: 13}.get(weights[0].dtype)
    if lost_bits is None:
        yield weights
        return
    wide = _as_float(weights)
    yield wide
    signs = torch._foreach_sign(wide)
    bits = [x.view(torch.int32) for x in wide]
    offset = turn * _GOLDEN % 1 - 0.5  # these fill (−½, ½) evenly
    torch._foreach_abs_(wide)
    torch._foreach_add_(bits, int(offset * (2**lost_bits - 2)))
    torch._foreach_clamp_min_(bits, 0)
    torch._foreach_mul_(wide, signs)
    vectors.copy_(weights, wide)


def _as_float(tensors: list[Tensor]) -> list[Tensor]:
    if tensors[0].element_size() > 2:
        return tensors
    wide = [torch.empty_like(x, dtype=torch.float32) for x in tensors]
    vectors.copy_(wide, tensors)
    return wide


def soft_threshold_members(
    members: list[ScoredParam], weights: list[Tensor], threshold: float, turn: int
) -> None:
    """Soft-threshold the members' ``weights``, a typical one by ``threshold``. ``turn`` counts the calls."""
    batches: dict[tuple[Any, ...], list[int]] = {}
    for place, (member, x) in enumerate(zip(members, weights, strict=True)):
        if x.is_complex():
            on_modulus(soft_threshold, x, threshold)
            continue
        power = member.curvature.power if member.curvature and member.mean_curvature else None
        batches.setdefault((power, member.mean_curvature, x.device, x.dtype), []).append(place)
    for (power, mean, *_), places in batches.items():
        xs = vectors.pick(weights, places)
        if power is None:
            _threshold_evenly(xs, threshold, turn)
        else:
            curvatures = [members[place].curvature for place in places]
            moments = [curvature.values for curvature in curvatures if curvature is not None]
            _threshold_in_metric(xs, moments, power, mean, threshold, turn)


def _threshold_evenly(weights: list[Tensor], threshold: float, turn: int) -> None:
    for block in blocks({"x": weights}):
        with unrounded(block["x"], turn) as xs:
            soft_threshold_all(xs, threshold)


def _threshold_in_metric(
    weights: list[Tensor], moments: list[Tensor], power: float, mean: float, threshold: float, turn: int
) -> None:
    """By ``threshold · min(mean / s, BOOST)``, where s is ``moments`` to the ``power``."""
    for block in blocks({"x": weights, "moments": moments}):
        inverse = torch._foreach_pow(_as_float(block["moments"]), -power)
        torch._foreach_clamp_max_(inverse, min(BOOST / mean, torch.finfo(inverse[0].dtype).max))
        with unrounded(block["x"], turn) as xs:
            soft_threshold_all(xs, list(inverse), threshold * mean)
