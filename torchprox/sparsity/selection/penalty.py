"""An L1 penalty whose strength comes from the optimizer's own scale, so that there is no λ to choose.

With s the curvature that a diagonal optimizer divides by, and s̄ its mean over the kept weights, a step pulls
each weight towards zero by ``length · strength · min(s̄ / s, BOOST)``. That is the prox of
``strength · s̄ · |x|`` in the optimizer's metric. ``length`` is how far a steady gradient of typical size
would move a weight: ``lr`` under Adam, and measured under any other optimizer.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.update.blocks import blocks
from torchprox.prox.separable import on_modulus, soft_threshold, soft_threshold_all
from torchprox.sparsity.selection.covered import Covered, block_limit

EVERY = 4
"""The steps whose pull is applied at once. It is far smaller than a step's own move, so little changes."""
BOOST = 4.0
"""The most by which a weight with small gradients is pulled harder. Unbounded, it erases a quiet layer."""
SAMPLE = 1024
"""The entries of each tensor on which the length of a step is measured."""
_GOLDEN = (5**0.5 - 1) / 2


def sample(member: Covered) -> Tensor:
    x = member.weights
    return x.take(torch.arange(0, x.numel(), (x.numel() // SAMPLE) | 1, device=x.device))


def measure_pace(before: dict[Covered, Tensor], rates: list[float]) -> float:
    """The mean length of the step just taken, in units of its group's lr."""
    sums = []
    for member, old in before.items():
        moves = (sample(member) - old).abs().float() / rates[member.group]
        sums.append(torch.stack([moves.sum(), moves.count_nonzero().float()]))
    length, moved = shards.total(sums, [member.param for member in before]).tolist()
    return length / max(moved, 1)


def measure_scale(members: list[Covered]) -> float:
    """s̄, or 0 if the optimizer is not diagonal."""
    sums, params, limit = [], [], block_limit(members)
    for member in members:
        if (known := member.curvature) is not None:
            sums.append(member.weights.new_zeros(2, dtype=torch.float32))
            params.append(member.param)
            for block in blocks({"x": [known.values], "keep": [member.keep]}, limit):
                values, keep = block["x"][0].float() ** known.power, block["keep"][0]
                sums[-1] += torch.stack([values.mul_(keep).sum(), keep.count_nonzero().float()])
    total, count = shards.total(sums, params).tolist() if sums else (0.0, 1)
    return total / max(count, 1)


@contextmanager
def unrounded(weights: list[Tensor], turn: int) -> Iterator[list[Tensor]]:
    """The weights to edit, in at least float32. They share a dtype.

    A pull is below half precision's spacing, and would be rounded away. So the boundary between rounding up
    and down moves from turn to turn, evenly over that spacing, and the pull is right on average.
    """
    lost_bits = {torch.bfloat16: 16, torch.float16: 13}.get(weights[0].dtype)
    if lost_bits is None:
        yield weights
        return
    wide = _as_float(weights)
    yield wide
    signs, bits = torch._foreach_sign(wide), [x.view(torch.int32) for x in wide]
    torch._foreach_abs_(wide)
    torch._foreach_add_(bits, int((turn * _GOLDEN % 1 - 0.5) * (2**lost_bits - 2)))
    torch._foreach_clamp_min_(bits, 0)
    torch._foreach_mul_(wide, signs)
    vectors.copy_(weights, wide)


def _as_float(tensors: list[Tensor]) -> list[Tensor]:
    if tensors[0].element_size() > 2:
        return tensors
    wide = [torch.empty_like(x, dtype=torch.float32) for x in tensors]
    vectors.copy_(wide, tensors)
    return wide


def pull(members: list[Covered], weights: list[Tensor], amount: float, turn: int) -> None:
    """Soft-threshold the members' ``weights``, a typical one by ``amount``. ``turn`` counts the pulls."""
    batches: dict[object, list[int]] = {}
    for place, (member, x) in enumerate(zip(members, weights, strict=True)):
        if x.is_complex():
            on_modulus(soft_threshold, x, amount)
        else:
            power = member.curvature.power if member.curvature and member.scale else None
            batches.setdefault((x.device, x.dtype, power, member.scale), []).append(place)
    for places in batches.values():
        first, named = members[places[0]], {"x": vectors.pick(weights, places)}
        if first.curvature is None or not first.scale:
            for block in blocks(named):
                with unrounded(block["x"], turn) as xs:
                    soft_threshold_all(xs, amount)
            continue
        named["moments"] = [known.values for place in places if (known := members[place].curvature)]
        for block in blocks(named):
            inverse = torch._foreach_pow(_as_float(block["moments"]), -first.curvature.power)
            torch._foreach_clamp_max_(inverse, min(BOOST / first.scale, torch.finfo(inverse[0].dtype).max))
            with unrounded(block["x"], turn) as xs:
                soft_threshold_all(xs, list(inverse), amount * first.scale)
