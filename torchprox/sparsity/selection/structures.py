"""What a budget keeps or cuts as one: single weights, weights in a pattern, or slices of a tensor."""

from __future__ import annotations

import re
from functools import partial

import torch
from torch import Tensor

from torchprox.core.distributed import shards
from torchprox.layers import Role
from torchprox.prox.slices import as_rows, write_rows
from torchprox.sparsity.schedule import whole_count
from torchprox.sparsity.selection import penalty
from torchprox.sparsity.selection.covered import Covered, block_limit
from torchprox.sparsity.selection.threshold import Scored, keep_best

RESERVE = 0.25
"""The share of a budget that is split among the layers by their widths, so that none is starved."""
SLICE_RESERVE = 0.75
"""Of an even share of its slices, the part that a layer keeps whatever the others score."""


class Structure:
    """Single weights, ranked across all layers or, if ``uniform``, within each."""

    def __init__(self, uniform: bool = False) -> None:
        self.uniform = uniform

    def fits(self, param: Tensor, role: Role) -> bool:
        """Whether the tensor can take this structure."""
        return role.kind == "weight"

    def fewest(self, member: Covered) -> int:
        """The entries without which the tensor would not be a layer."""
        role = member.role
        return (
            member.param.shape[role.norm_dim] if role.form == "direction" and role.norm_dim is not None else 1
        )

    def check(self, members: list[Covered], density: float) -> None:
        """Raise ``ValueError`` if the members cannot reach this density."""
        for together in [[member] for member in members] if self.uniform else [members]:
            least, entries = sum(map(self.fewest, together)), sum(member.param.numel() for member in together)
            if whole_count(density, entries) < least:
                who = together[0].role.name if self.uniform else f"these {len(members)} layers"
                raise ValueError(
                    f"density={density!r} would empty a layer; at least {least} of the {entries} weights of "
                    f"{who} must stay, a density of {least / entries:.3g}"
                )

    def strength(self, density: float) -> float:
        """The automatic penalty's pull on a typical weight, as a share of a steady step."""
        return min(0.001 / density, 0.1)

    def select(self, members: list[Covered], share: float) -> None:
        """Set the members' masks, so that they keep this share."""
        limit = block_limit(members)
        for together in [[member] for member in members] if self.uniform else [members]:
            count = whole_count(share, sum(member.param.numel() for member in together))
            floors = self._floors(together, count)
            scored = [
                Scored(m.param, partial(m.scored_blocks, limit, self._protected(m, least, limit)), least)
                for m, least in zip(together, floors, strict=True)
            ]
            keep_best(scored, max(count, sum(floors)))

    def pull(self, members: list[Covered], weights: list[Tensor], amount: float, turn: int) -> None:
        """Apply the automatic penalty to the members' ``weights``; see `penalty.pull`."""
        penalty.pull(members, weights, amount, turn)

    def _floors(self, members: list[Covered], count: int) -> list[int]:
        fewest = [self.fewest(member) for member in members]
        widths = [_width(member) for member in members]
        reserve = min(RESERVE * count, max(count - sum(fewest), 0))
        return [
            min(max(least, int(reserve * width / sum(widths))), member.param.numel())
            for member, least, width in zip(members, fewest, widths, strict=True)
        ]

    def _protected(self, member: Covered, least: int, limit: int) -> Tensor | None:
        """The best of each expert, and of each slice that weight normalisation divides by its norm."""
        role = member.role
        dim = 0 if role.stacked else role.norm_dim if role.form == "direction" else None
        if dim is None:
            return None
        protected, each = torch.zeros_like(member.keep), least // member.param.shape[dim]
        for where, scores in member.scored_slices(dim, limit):
            write_rows(protected.movedim(dim, 0)[where], 0, _best(as_rows(scores, dim), each))
        return protected


def _width(member: Covered) -> int:
    """Inputs plus outputs: about the weights that it takes to connect each of them once."""
    shape = member.param.shape
    return shape[0] * sum(shape[1:]) if member.role.stacked else sum(shape[:2])


def _best(rows: Tensor, count: int) -> Tensor:
    places = rows.topk(min(count, rows.shape[1]), dim=1, sorted=False).indices
    return torch.zeros_like(rows, dtype=torch.bool).scatter_(1, places, True)


class Pattern(Structure):
    """``n`` of each ``m`` consecutive inputs. On the way there, the other entries go from the weakest up."""

    def __init__(self, n: int, m: int) -> None:
        super().__init__(uniform=True)
        self.n, self.m = n, m

    @classmethod
    def parse(cls, text: str) -> Pattern | None:
        match = re.fullmatch(r"(\d+):(\d+)", text)
        return cls(int(match[1]), int(match[2])) if match and 0 < int(match[1]) <= int(match[2]) else None

    def fits(self, param: Tensor, role: Role) -> bool:
        dim = role.input_dim
        if role.kind != "weight":
            return False
        if dim is None:
            raise ValueError(
                f"cannot tell which axis of {role.name} holds the experts' inputs. Set is_transposed "
                "on its module (False for experts × outputs × inputs), or pass it as exclude="
            )
        return param.shape[dim] % self.m == 0

    def fewest(self, member: Covered) -> int:
        return member.param.numel() // self.m * self.n

    def _protected(self, member: Covered, least: int, limit: int) -> Tensor:
        dim, protected = member.role.input_dim or 0, torch.zeros_like(member.keep)
        if not shards.splits_evenly(member.param, dim, self.m):
            raise ValueError(
                f"the shards of {member.role.name} split blocks of {self.m} inputs; "
                "shard it along another dimension, or pass it as exclude="
            )
        across = 0 if dim else 1
        for where, scores in member.scored_slices(across, limit):
            target = protected[(*[slice(None)] * across, where)].movedim(dim, -1)
            target.copy_(_best(scores.movedim(dim, -1).reshape(-1, self.m), self.n).view(target.shape))
        return protected


class Slices(Structure):
    """Whole slices along each tensor's ``output_dim``, by score per entry, until no other fits."""

    def fewest(self, member: Covered) -> int:
        return member.param.numel() // member.param.shape[member.role.output_dim]

    def select(self, members: list[Covered], share: float) -> None:
        limit = block_limit(members)
        room = whole_count(share, sum(member.param.numel() for member in members))
        means = [m.slice_scores(m.role.output_dim, limit) / self.fewest(m) for m in members]
        sizes = [self.fewest(m) for m, mean in zip(members, means, strict=True) for _ in mean]
        floors = [max(1, int(SLICE_RESERVE * share * len(mean))) for mean in means]
        if sum(floor * self.fewest(m) for floor, m in zip(floors, members, strict=True)) > room:
            floors = [1] * len(members)
        for mean, floor in zip(means, floors, strict=True):
            mean[mean.argsort(descending=True, stable=True)[:floor]] = torch.inf
        keep = [False] * len(sizes)
        for unit in torch.cat(means).argsort(descending=True, stable=True).tolist():
            if sizes[unit] <= room:
                keep[unit], room = True, room - sizes[unit]
        kept = torch.tensor(keep, device="cpu").split([len(mean) for mean in means])
        for member, slices in zip(members, kept, strict=True):
            member.keep.copy_(shards.spread(slices, member.param, member.role.output_dim))
