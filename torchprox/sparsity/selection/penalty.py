"""An L1 penalty whose strength comes from the optimizer's own scale, so that there is no λ to choose.

With s the curvature that a diagonal optimizer divides by, and s̄ its mean over the kept weights, a step pulls
each weight towards zero by ``length · strength · min(s̄ / s, BOOST)``. That is the prox of
``strength · s̄ · |x|`` in the optimizer's metric. ``length`` is how far a steady gradient of typical size would
move a weight: ``lr`` under Adam, and measured under any other optimizer.
"""

from __future__ import annotations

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


def pull(members: list[Covered], weights: list[Tensor], amount: float) -> None:
    """Soft-threshold the members' ``weights``, a typical one by ``amount``."""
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
                soft_threshold_all(block["x"], amount)
            continue
        named["moments"] = [known.values for place in places if (known := members[place].curvature)]
        for block in blocks(named):
            inverse = torch._foreach_pow(block["moments"], -first.curvature.power)
            torch._foreach_clamp_max_(inverse, min(BOOST / first.scale, torch.finfo(inverse[0].dtype).max))
            soft_threshold_all(block["x"], list(inverse), amount * first.scale)
