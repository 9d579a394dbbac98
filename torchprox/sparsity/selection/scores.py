"""What it costs to zero each weight."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.core.distributed import shards
from torchprox.core.parts import Curvature
from torchprox.core.update.blocks import blocks
from torchprox.prox.slices import as_rows
from torchprox.sparsity.selection.masked import MaskedParam

IDLE = 1e-12
"""Scales the scores of a tensor that has had no gradient, which keeps their order and ranks them last."""


@dataclass(eq=False)
class ScoredParam(MaskedParam):
    """A masked parameter with what scores it now. It lasts for one projection or one penalty.

    Attributes:
        curvature: What the optimizer divides each entry's step by.
        factor: Makes its scores comparable with other tensors'.
        allowed: Where it may be nonzero, if not everywhere.
        merged: Computes the weights as the layer uses them, if an adapter adds to them.
    """

    curvature: Curvature | None = None
    factor: float = 1.0
    allowed: Tensor | None = None
    merged: Callable[[], Tensor] | None = None

    @staticmethod
    def of(member: MaskedParam, curvature: Curvature | None) -> ScoredParam:
        return ScoredParam(
            member.param,
            member.role,
            member.group,
            member.keep,
            mean_curvature=member.mean_curvature,
            curvature=curvature,
        )

    def _as_used(self) -> Tensor:
        return self.weights if self.merged is None else self.merged()

    def _score(self, x: Tensor, moments: Tensor | None) -> Tensor:
        """``|x|² / step`` in float32: twice what it costs to zero each entry, in the optimizer's metric."""
        x = (x.abs() if x.is_complex() else x).float()
        if self.curvature is None or moments is None:
            scores = x.square()
        else:
            scores = self.curvature.of(moments).mul_(x).mul_(x)
        return scores.mul_(self.factor).nan_to_num_(0.0).abs_()

    def scored_blocks(self, limit: int, protected: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        """Scores, infinite where ``protected``, with the matching parts of the mask."""
        named = {"x": [self._as_used()], "keep": [self.keep]}
        if protected is not None:
            named["protected"] = [protected]
        if self.allowed is not None:
            named["allowed"] = [self.allowed]
        if self.curvature is not None:
            named["moments"] = [self.curvature.values]
        for block in blocks(named, limit):
            part = {name: vector[0] for name, vector in block.items()}
            scores = self._score(part["x"], part.get("moments"))
            if "allowed" in part:  # an allowed zero must still outrank what is not allowed
                scores.add_(torch.finfo(torch.float32).tiny).mul_(part["allowed"])
            if "protected" in part:
                scores.masked_fill_(part["protected"], math.inf)
            yield scores, part["keep"]

    def scored_slices(self, dim: int, limit: int) -> Iterator[tuple[slice, Tensor]]:
        """The scores of a few indices along ``dim`` at a time, with those indices."""
        x = self._as_used()
        length = max(1, limit * x.shape[dim] // max(x.numel(), 1))
        for start in range(0, x.shape[dim], length):
            indices = slice(start, start + length)
            where = (*[slice(None)] * dim, indices)
            moments = None if self.curvature is None else self.curvature.values[where]
            scores = self._score(x[where], moments)
            if self.allowed is not None:
                scores.mul_(self.allowed[where])
            yield indices, scores

    def slice_scores(self, dim: int, limit: int) -> Tensor:
        """The summed score of each slice along ``dim``, over all ranks, on the CPU."""
        sums = [as_rows(scores, dim).sum(1) for _, scores in self.scored_slices(dim, limit)]
        own = torch.cat(sums) if sums else self.weights.new_zeros(0, dtype=torch.float32)
        return shards.along(own, self.param, dim).cpu().double()


def block_limit(members: Sequence[MaskedParam]) -> int:
    """Entries to score at a time: few enough to stay in cache, and to take less memory than the weights."""
    most = 1 << 18 if members[0].weights.is_cpu else 1 << 24
    entries = sum(member.keep.numel() for member in members)
    return max(1024, min(most, entries // 16))
