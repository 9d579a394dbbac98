"""One tensor under a budget: its mask and its scores."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.parts import Curvature
from torchprox.core.update.blocks import DEVICE_BLOCK, blocks
from torchprox.layers import Role
from torchprox.prox.slices import as_rows

IDLE = 1e-12
"""Scales the scores of a tensor that has had no gradient, which keeps their order and ranks them last."""


@dataclass(eq=False)
class Covered:
    """A parameter that a budget thins.

    Attributes:
        group: The number of its parameter group.
        keep: This rank's part of the support.
        allowed: Where it may ever be nonzero, if not everywhere.
        curvature: As the optimizer has it now.
        factor: Makes its scores comparable with other tensors'.
        joined: The step at which it began to be trained.
        idle: Whether it has never had a gradient.
        scale: The curvature at which it feels the automatic penalty's nominal pull.
    """

    param: Tensor
    role: Role
    group: int
    keep: Tensor = field(init=False)
    allowed: Tensor | None = None
    curvature: Curvature | None = None
    factor: float = 1.0
    joined: int | None = None
    idle: bool = True
    scale: float = 0.0
    _wrapped: tuple[Tensor, Tensor] | None = None

    def __post_init__(self) -> None:
        self.keep = torch.ones_like(self.weights, dtype=torch.bool)

    @property
    def weights(self) -> Tensor:
        """This rank's part."""
        return shards.local(self.param).detach()

    @property
    def distributed_keep(self) -> Tensor:
        """The whole support, spread over the ranks as the parameter is."""
        if self._wrapped is None or self._wrapped[0] is not self.keep:
            self._wrapped = self.keep, shards.wrap(self.keep, self.param)
        return self._wrapped[1]

    def follow(self, param: Tensor) -> None:
        """Stay with the weight when a framework moves, replaces or shards it."""
        whole = shards.gather(self.keep, self.param) if param is not self.param else None
        self.param = param
        self.load(self.keep if whole is None else shards.scatter(whole, param))

    def load(self, keep: Tensor) -> None:
        """Take a copy of this rank's part of a support."""
        self.keep = torch.empty_like(self.weights, dtype=torch.bool).copy_(keep)

    def score(self, x: Tensor, moments: Tensor | None) -> Tensor:
        """``|x|² / step`` in float32: twice what it costs to zero each entry, in the optimizer's metric."""
        x = (x.abs() if x.is_complex() else x).float()
        if self.curvature is None or moments is None:
            scores = x.square()
        else:
            scores = self.curvature.of(moments).mul_(x).mul_(x)
        return scores.mul_(self.factor).nan_to_num_(0.0).abs_()

    def scored_blocks(self, limit: int, protected: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        """Scores, infinite where ``protected``, with the matching parts of the mask."""
        given = dict(x=self.weights, keep=self.keep, protected=protected, allowed=self.allowed)
        given["moments"] = self.curvature.values if self.curvature else None
        for block in blocks({name: [t] for name, t in given.items() if t is not None}, limit):
            part = {name: vector[0] for name, vector in block.items()}
            scores = self.score(part["x"], part.get("moments"))
            if "allowed" in part:
                scores.add_(torch.finfo(torch.float32).tiny).mul_(part["allowed"])
            if "protected" in part:
                scores.masked_fill_(part["protected"], math.inf)
            yield scores, part["keep"]

    def scored_slices(self, dim: int, limit: int) -> Iterator[tuple[slice, Tensor]]:
        """The scores of a few indices along ``dim`` at a time, with those indices."""
        x = self.weights
        length = max(1, limit * x.shape[dim] // max(x.numel(), 1))
        for start in range(0, x.shape[dim], length):
            where = (*[slice(None)] * dim, slice(start, start + length))
            scores = self.score(x[where], self.curvature.values[where] if self.curvature else None)
            yield where[-1], scores if self.allowed is None else scores.mul_(self.allowed[where])

    def slice_scores(self, dim: int, limit: int) -> Tensor:
        """The summed score of each slice along ``dim``, over all ranks, on the CPU."""
        sums = [as_rows(scores, dim).sum(1) for _, scores in self.scored_slices(dim, limit)]
        own = torch.cat(sums) if sums else self.weights.new_zeros(0, dtype=torch.float32)
        return shards.along(own, self.param, dim).cpu().double()


def block_limit(members: list[Covered]) -> int:
    """Entries to score at a time: few enough to stay in cache, and to take less memory than the weights."""
    first = members[0].weights
    return max(1024, min(1 << 18 if first.is_cpu else 1 << 24, sum(m.keep.numel() for m in members) // 16))


def apply_masks(weights: list[Tensor], masks: list[Tensor]) -> None:
    """Zero the weights outside their masks, in a few launches however many they are."""
    for places in vectors.alike(weights):
        named = {"x": vectors.pick(weights, places), "keep": vectors.pick(masks, places)}
        most = (
            None
            if named["x"][0].is_cpu
            else min(DEVICE_BLOCK, sum(map(Tensor.numel, named["x"])) * 2 // 3 + 1)
        )
        for block in blocks(named, most):
            _multiply(block["x"], block["keep"])


def _multiply(weights: list[Tensor], masks: list[Tensor]) -> None:
    """torch multiplies quickly only by its own dtype, and converts quickly only from bytes."""
    torch._foreach_mul_(weights, vectors.copy_like(weights, [mask.view(torch.uint8) for mask in masks]))
