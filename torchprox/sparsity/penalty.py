"""An L1 penalty whose strength comes from the optimizer's own scale, so that there is no λ to choose."""

from __future__ import annotations

import os

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.update.blocks import blocks
from torchprox.prox.separable import on_modulus, soft_threshold, soft_threshold_all
from torchprox.sparsity.covered import Covered, block_limit

K = lambda n, d: float(os.environ.get(n, d))
EVERY = int(K("EVERY", 4))
"""The steps whose pull is applied at once. It is far smaller than a step's own move, so little changes."""
SAMPLE = 4096
"""The entries of each tensor on which the length of a step is measured."""


def strength(density: float) -> float:
    """The pull on a typical weight, as a share of what a steady gradient of typical size would move it."""
    return min(0.001 / density, 0.1) * K("RHO", 1)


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


def measure_scales(members: list[Covered]) -> None:
    """Note the typical curvature of the weights that are kept."""
    known, sums = [member for member in members if member.curvature], []
    for member in known:
        assert member.curvature
        own = member.weights.new_zeros(2, dtype=torch.float32)
        for block in blocks({"x": [member.curvature.values], "keep": [member.keep]}, block_limit(members)):
            values, keep = block["x"][0].float() ** member.curvature.power, block["keep"][0]
            own += torch.stack([values.mul_(keep).sum(), keep.count_nonzero().float()])
        sums.append(shards.total([own], [member.param]).tolist())
    overall = sum(total for total, _ in sums) / max(sum(count for _, count in sums), 1)
    for member, (total, count) in zip(known, sums, strict=True):
        mix = K("MIX", 0)
        member.scale = overall ** (1 - mix) * (total / max(count, 1)) ** mix


def pull(members: list[Covered], weights: list[Tensor], length: float, share: float) -> None:
    """Soft-threshold by ``share`` of a step's ``length``; by more where the optimizer's steps are longer."""
    for places in vectors.alike(weights):
        scaled = [i for i in places if members[i].curvature and members[i].scale]
        plain = [weights[i] for i in places if not (members[i].curvature and members[i].scale)]
        if weights[places[0]].is_complex():
            for i in places:
                on_modulus(soft_threshold, weights[i], length * share)
            continue
        for block in blocks({"x": plain}) if plain else ():
            soft_threshold_all(block["x"], length * share)
        for i in scaled:
            m = members[i]
            t = (
                (m.curvature.values**m.curvature.power)
                .reciprocal_()
                .mul_(share * m.scale)
                .clamp_(max=min(1, share * K("CAP", 1e9)))
                .mul_(length)
            )
            if K("CONC", 0):
                x = weights[i].abs()
                theta = K("CONC", 0) * x.sum() / m.keep.sum()
                t *= theta / (theta + x)
            soft_threshold_all([weights[i]], [t])
