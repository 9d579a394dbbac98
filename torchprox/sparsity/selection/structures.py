"""What a budget keeps or cuts as one: single weights, weights in a pattern, or slices of a tensor."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from torchprox.core.distributed import shards
from torchprox.prox.slices import as_rows, write_rows
from torchprox.roles import Role
from torchprox.sparsity.schedule import whole_count
from torchprox.sparsity.selection import penalty
from torchprox.sparsity.selection.masked import MaskedParam
from torchprox.sparsity.selection.scores import ScoredParam, block_limit
from torchprox.sparsity.selection.threshold import Scored, keep_best

RESERVE = 0.25
"""The share of a budget that is split among the layers by their widths, so that none is starved."""
SLICE_RESERVE = 0.75
"""Of an even share of its slices, the part that a layer keeps whatever the others score."""

Member = TypeVar("Member", bound=MaskedParam)


class Structure:
    """Single weights, ranked across all layers or, if ``uniform``, within each."""

    penalises_entries = True
    """Whether the automatic penalty acts on each weight by itself."""

    def __init__(self, uniform: bool = False) -> None:
        self.uniform = uniform

    def misfit(self, param: Tensor, role: Role) -> str | None:
        """Why the tensor does not take this structure, or ``None`` if it does."""
        return None if role.kind == "weight" else role.reason

    def note(self, role: Role) -> str:
        """What was assumed of a covered tensor, for the budget's table."""
        return ""

    def fewest(self, member: MaskedParam) -> int:
        """The entries without which the tensor would not be a layer."""
        role = member.role
        if role.form == "direction" and role.norm_dim is not None:
            return member.param.shape[role.norm_dim]
        return 1

    def check(self, members: Sequence[MaskedParam], density: float) -> None:
        """Raise ``ValueError`` if the members cannot reach this density."""
        for pool in self._pools(members):
            least = sum(self.fewest(member) for member in pool)
            entries = _entries(pool)
            if whole_count(density, entries) < least:
                who = pool[0].role.name if self.uniform else f"these {len(members)} layers"
                raise ValueError(
                    f"density={density!r} would empty a layer; at least {least} of the {entries} weights of "
                    f"{who} must stay, a density of {least / entries:.3g}"
                )

    def strength(self, density: float) -> float:
        """The automatic penalty's threshold on a typical weight, as a share of a steady step."""
        return min(0.001 / density, 0.1)

    def select(self, members: list[ScoredParam], share: float, round_widths: bool = False) -> None:
        """Fill the members' masks, so that they keep this share. Only whole units have widths to round."""
        limit = block_limit(members)
        for pool in self._pools(members):
            count = whole_count(share, _entries(pool))
            floors = self._floors(pool, count)
            scored = []
            for member, floor in zip(pool, floors, strict=True):
                protected = self._protected(member, floor, limit)
                scored.append(Scored(member.param, partial(member.scored_blocks, limit, protected), floor))
            keep_best(scored, max(count, sum(floors)))

    def penalise(
        self, members: list[ScoredParam], weights: list[Tensor], threshold: float, turn: int
    ) -> None:
        """Apply the automatic penalty to the members' ``weights``."""
        penalty.soft_threshold_members(members, weights, threshold, turn)

    def as_l1(self, strengths: dict[MaskedParam, float]) -> Mapping[MaskedParam, float | Tensor]:
        """The automatic penalty of these strengths, as an L1 penalty that has the same slope now."""
        return strengths

    def _pools(self, members: Sequence[Member]) -> list[list[Member]]:
        """The sets of members that compete for one budget."""
        return [[member] for member in members] if self.uniform else [list(members)]

    def _floors(self, members: list[ScoredParam], count: int) -> list[int]:
        """How many of ``count`` weights each member keeps whatever the others score."""
        fewest = [self.fewest(member) for member in members]
        widths = [_width(member) for member in members]
        reserve = min(RESERVE * count, max(count - sum(fewest), 0))
        floors = []
        for member, least, width in zip(members, fewest, widths, strict=True):
            reserved = int(reserve * width / sum(widths))
            floors.append(min(max(least, reserved), member.param.numel()))
        return floors

    def _protected(self, member: ScoredParam, floor: int, limit: int) -> Tensor | None:
        """The best of each expert, and of each slice that weight normalisation divides by its norm."""
        role = member.role
        if role.stacked:
            dim = 0
        elif role.form == "direction" and role.norm_dim is not None:
            dim = role.norm_dim
        else:
            return None
        protected = torch.zeros_like(member.keep)
        per_slice = floor // member.param.shape[dim]
        for indices, scores in member.scored_slices(dim, limit):
            write_rows(protected.movedim(dim, 0)[indices], 0, _best(as_rows(scores, dim), per_slice))
        return protected


def _entries(members: Sequence[MaskedParam]) -> int:
    return sum(member.param.numel() for member in members)


def _width(member: MaskedParam) -> int:
    """Inputs plus outputs: about the weights that it takes to connect each of them once."""
    shape = member.param.shape
    return shape[0] * sum(shape[1:]) if member.role.stacked else sum(shape[:2])


def _best(rows: Tensor, count: int) -> Tensor:
    """A mask of each row's ``count`` largest entries."""
    places = rows.topk(min(count, rows.shape[1]), dim=1, sorted=False).indices
    return torch.zeros_like(rows, dtype=torch.bool).scatter_(1, places, True)


class Pattern(Structure):
    """``n`` of each ``m`` consecutive inputs. On the way there, the other entries go from the weakest up."""

    def __init__(self, n: int, m: int) -> None:
        super().__init__(uniform=True)
        self.n = n
        self.m = m

    @classmethod
    def parse(cls, text: str) -> Pattern | None:
        """The pattern that a text such as ``"2:4"`` stands for, if any."""
        match = re.fullmatch(r"(\d+):(\d+)", text)
        if match is None:
            return None
        n, m = map(int, match.groups())
        return cls(n, m) if 0 < n <= m else None

    def density_for(self, given: float | None) -> float:
        """The pattern's density. Raises if the user has ``given`` another."""
        density = self.n / self.m
        if given not in (None, density):
            raise ValueError(f"structure='{self.n}:{self.m}' sets the density; leave out density={given!r}")
        return density

    def misfit(self, param: Tensor, role: Role) -> str | None:
        if role.kind != "weight":
            return role.reason
        if role.input_dim is None:
            raise ValueError(
                f"cannot tell which axis of {role.name} holds the experts' inputs. Set is_transposed "
                "on its module (False for experts × outputs × inputs), or pass it as exclude="
            )
        if param.shape[role.input_dim] % self.m:
            return f"its inputs are not a multiple of {self.m}"
        return None

    def note(self, role: Role) -> str:
        return f"inputs on axis {role.input_dim}"

    def fewest(self, member: MaskedParam) -> int:
        return member.param.numel() // self.m * self.n

    def _protected(self, member: ScoredParam, floor: int, limit: int) -> Tensor:
        """The best ``n`` of each block."""
        dim = member.role.input_dim or 0
        if not shards.splits_evenly(member.param, dim, self.m):
            raise ValueError(
                f"the shards of {member.role.name} split blocks of {self.m} inputs; "
                "shard it along another dimension, or pass it as exclude="
            )
        protected = torch.zeros_like(member.keep)
        other_dim = 0 if dim else 1
        for indices, scores in member.scored_slices(other_dim, limit):
            target = protected[indices] if other_dim == 0 else protected[:, indices]
            target = target.movedim(dim, -1)
            by_block = scores.movedim(dim, -1).reshape(-1, self.m)
            target.copy_(_best(by_block, self.n).view(target.shape))
        return protected


class Slices(Structure):
    """Whole slices along each tensor's ``output_dim``, by score per entry, until no other fits."""

    def fewest(self, member: MaskedParam) -> int:
        """The entries of one slice."""
        return member.param.numel() // member.param.shape[member.role.output_dim]

    def select(self, members: list[ScoredParam], share: float, round_widths: bool = False) -> None:
        limit = block_limit(members)
        room = whole_count(share, _entries(members))
        sizes = [self.fewest(member) for member in members]
        scores = [
            member.slice_scores(member.role.output_dim, limit) / self.fewest(member) for member in members
        ]

        floors = [max(1, int(SLICE_RESERVE * share * len(own))) for own in scores]
        if sum(floor * size for floor, size in zip(floors, sizes, strict=True)) > room:
            floors = [1] * len(members)
        for own, floor in zip(scores, floors, strict=True):
            own[own.argsort(descending=True, stable=True)[:floor]] = torch.inf

        size_of_slice = [size for size, own in zip(sizes, scores, strict=True) for _ in own]
        keep = [False] * len(size_of_slice)
        for index in torch.cat(scores).argsort(descending=True, stable=True).tolist():
            if size_of_slice[index] <= room:
                keep[index] = True
                room -= size_of_slice[index]
        kept = torch.tensor(keep, device="cpu").split([len(own) for own in scores])
        for member, slices in zip(members, kept, strict=True):
            member.keep.copy_(shards.spread(slices, member.param, member.role.output_dim))
