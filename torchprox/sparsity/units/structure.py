"""A budget's structure of whole units, all of which `shrink` can remove."""

from __future__ import annotations

import bisect
import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchprox import layers
from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.roles import Role
from torchprox.sparsity.selection import penalty
from torchprox.sparsity.selection.masked import MaskedParam
from torchprox.sparsity.selection.scores import ScoredParam, block_limit
from torchprox.sparsity.selection.structures import Structure
from torchprox.sparsity.units.graph import UnitGraph
from torchprox.sparsity.units.removal import outputs, passes, removable, sliced
from torchprox.sparsity.units.resize import Resizing
from torchprox.sparsity.units.widths import roundable

RESERVE = 0.5
"""Of an even share of its units, the part that a layer keeps whatever the others score."""
TILT = 0.5
"""A layer's scores are divided by its cost to this power, so that costly layers give up more."""
STRENGTH = 0.02
"""How far the penalty lowers a unit's root mean square, as a share of a step."""
Work = list[tuple[float, list[Tensor]]]
"""Amounts of weights or of arithmetic, each with the units of the axes that it is proportional to."""


class Units(Structure):
    """Cuts a unit's rows and the columns that read it together.

    A unit's score is its share of each of its weights' total, so a layer's scale and size do not decide.
    """

    penalises_entries = False

    def __init__(self, model: nn.Module, example: Any, cost: str, uniform: bool, owned: set[Tensor]) -> None:
        super().__init__(uniform)
        while isinstance(model, nn.parallel.DistributedDataParallel):
            model = model.module
        if any(map(shards.is_sharded, model.parameters())):
            raise ValueError(
                "structure='units' must trace the whole model; call sparsify before sharding it. Sharding "
                "replaces the parameters, so afterwards put the new ones in the optimizer's groups: with one "
                "group, optimizer.param_groups[0]['params'] = list(model.parameters())"
            )
        graph = UnitGraph(model, example)
        graph.warn_of_unreached(stacklevel=3)
        roles = layers.roles(model)
        axes = [*graph.makes, *graph.reads]
        self._free = graph.free & ~graph.of([axis for axis in axes if axis[0] not in owned])
        self._free &= _tried(model, example, graph, self._free)
        self._axes: dict[str, dict[int, Tensor]] = {}
        """By a weight's key and one of its dimensions, the unit of each index."""
        for weight, dim in axes:
            units = graph.units[weight, dim]
            if self._free[units].any():
                self._axes.setdefault(roles[weight].key, {})[dim] = units
        if not self._axes:
            raise ValueError(
                "structure='units' found no unit to remove: each is an output, touches a weight that "
                "is excluded or not in the optimizer, or passes through an operation of fixed width"
            )
        free_by_layer = [_among(graph.units[axis], self._free) for axis in graph.makes]
        self._layers = [units for units in free_by_layer if len(units)]
        self._roundable = list(roundable(graph, self._free))
        if cost == "weights":
            _warn_of_little_cover(roles, self._axes.keys(), owned)
        self._flops = graph.work if cost == "flops" else None
        self._on_device: tuple[Tensor, dict[str, dict[int, Tensor]]] | None = None

    def misfit(self, param: Tensor, role: Role) -> str | None:
        return None if role.key in self._axes else "none of its rows or columns can be removed"

    def check(self, members: Sequence[MaskedParam], density: float) -> None:
        work = self._work(members)
        least = _cost(work, self._reserved(self._cuttable(members), self._free.double(), 0.0))
        if least > density * _total(work):
            raise ValueError(
                f"density={density!r} is out of reach: with one unit left in each layer that can lose any, "
                f"{least / _total(work):.3g} remains"
            )

    def strength(self, density: float) -> float:
        return STRENGTH

    def _cuttable(self, members: Sequence[MaskedParam]) -> Tensor:
        """The free units that touch no weight outside these, such as a frozen one."""
        free = self._free.clone()
        for key in self._axes.keys() - {member.role.key for member in members}:
            for units in self._axes[key].values():
                free[units] = False
        return free

    def _work(self, members: Sequence[MaskedParam]) -> Work:
        """What these members' budget is a share of. Layers that are frozen, or on another ramp, are not."""
        if self._flops is None:
            return [(member.param.numel(), list(self._axes[member.role.key].values())) for member in members]
        cuttable = self._cuttable(members)
        work = []
        for amount, axes in self._flops:
            is_ours = any(cuttable[units].any() for units in axes)
            is_fixed = not any(self._free[units].any() for units in axes)
            if is_ours or is_fixed:
                work.append((amount, axes))
        return work

    def _reserved(self, free: Tensor, scores: Tensor, share: float) -> Tensor:
        """The units that cannot be cut, and this share of each layer's best."""
        kept = ~free
        for units in self._layers:
            best_first = units[scores[units].argsort(descending=True, stable=True)]
            kept[best_first[: max(1, int(share * len(units)))]] = True
        return kept

    def _scores(self, members: list[ScoredParam], work: Work) -> Tensor:
        """Each unit's score, which before the tilt is about 1 for a typical unit of any layer."""
        shares = torch.zeros(len(self._free), dtype=torch.float64, device="cpu")
        for member in members:
            for dim, units in self._axes[member.role.key].items():
                sums = member.slice_scores(dim, block_limit(members))
                shares.index_add_(0, units, sums / sums.sum().clamp(min=1e-300))
        costs = torch.zeros_like(shares)
        for amount, axes in work:
            for units in axes:
                costs.index_add_(0, units, costs.new_full(units.shape, amount / len(units)))
        scores = torch.zeros_like(shares)
        for units in self._layers:
            if self.uniform:
                ranks = shares[units].argsort(stable=True).argsort()
                scores[units] = (ranks.double() + 0.5) / len(units)
            else:
                relative = shares[units] / shares[units].mean().clamp(min=1e-300)
                scores[units] = relative / costs[units].sum().clamp(min=1) ** TILT
        return scores

    def _leaders(self, free: Tensor, scores: Tensor) -> Tensor:
        """For each unit, the one that it stays or goes with, so that widths come in whole multiples.

        A layer's units form blocks in the order of their scores. The first block follows its best unit, which
        always stays. Every other follows its middle one.
        """
        leaders = torch.arange(len(scores), device="cpu")
        for units, multiple in self._roundable:
            if free[units].all():
                blocks = units[scores[units].argsort(descending=True, stable=True)].view(-1, multiple)
                leaders[blocks] = blocks[:, [multiple // 2]]
                leaders[blocks[0]] = blocks[0, 0]
        return leaders

    def select(self, members: list[ScoredParam], share: float, round_widths: bool = False) -> None:
        work = self._work(members)
        free = self._cuttable(members)
        scores = self._scores(members, work)
        allowed = share * _total(work) * (1 + 1e-9)
        fewest = self._reserved(free, scores, 0.0)
        leaders = torch.arange(len(scores), device="cpu")
        if round_widths:
            in_blocks = self._leaders(free, scores)
            if _cost(work, fewest[in_blocks]) <= allowed:
                leaders = in_blocks
        work = [(amount, [leaders[units] for units in axes]) for amount, axes in work]

        kept = self._reserved(free, scores, RESERVE * share)
        if _cost(work, kept) > allowed:
            kept = fewest
        order = scores.argsort(descending=True, stable=True)
        order = order[~kept[order]]
        for _ in range(4):  # one that does not fit, such as a head, may leave room for smaller ones
            fitting = _count_fitting(work, kept, order, allowed)
            kept[order[:fitting]] = True
            order = order[fitting + 1 :]
        kept = kept[leaders]
        for member in members:
            member.keep.fill_(True)
            for dim, units in self._axes[member.role.key].items():
                member.keep &= shards.spread(kept[units], member.param, dim)

    def penalise(
        self, members: list[ScoredParam], weights: list[Tensor], threshold: float, turn: int
    ) -> None:
        """The group lasso's map: each unit's root mean square falls by ``threshold``, or at most by half."""
        free, axes = self._moved_to(weights[0].device)
        sizes = self._sizes(members, weights)
        factors = torch.where(free, (1 - threshold / sizes).clamp(min=0.5), 1.0)
        for member, x in zip(members, weights, strict=True):
            for dim, units in axes[member.role.key].items():
                with penalty.unrounded([x], turn) as (wide,):
                    wide.mul_(shards.spread(factors[units], member.param, dim))

    def as_l1(self, strengths: dict[MaskedParam, float]) -> Mapping[MaskedParam, float | Tensor]:
        """The group lasso's slope at a weight is its size over its unit's root mean square."""
        if not strengths:
            return {}
        weights = [member.weights for member in strengths]
        free, axes = self._moved_to(weights[0].device)
        inverse_sizes = free / self._sizes(list(strengths), weights)
        l1 = {}
        for (member, strength), x in zip(strengths.items(), weights, strict=True):
            own_axes = axes[member.role.key].items()
            slopes = sum(shards.spread(inverse_sizes[units], member.param, dim) for dim, units in own_axes)
            l1[member] = x.abs() * (strength * slopes)
        return l1

    def _sizes(self, members: Sequence[MaskedParam], weights: list[Tensor]) -> Tensor:
        """The root mean square of each unit's kept weights."""
        device = weights[0].device
        free, axes = self._moved_to(device)
        sums = torch.zeros(len(free), 2, device=device)  # of each unit's squares, and of its kept entries
        for member, x in zip(members, weights, strict=True):
            for dim, units in axes[member.role.key].items():
                others = [other for other in range(x.dim()) if other != dim]
                squares = torch.linalg.vector_norm(x, dim=others, dtype=vectors.working_dtype(x)).square()
                counts = member.keep.sum(others)
                parts = [shards.along(part.float(), member.param, dim) for part in (squares, counts)]
                sums.index_put_((units,), torch.stack(parts, 1).to(device), accumulate=True)
        return (sums[:, 0] / sums[:, 1].clamp(min=1)).sqrt().clamp(min=1e-30)

    def _moved_to(self, device: torch.device) -> tuple[Tensor, dict[str, dict[int, Tensor]]]:
        """The free units and the axes, copied to the weights' device once."""
        if self._on_device is None or self._on_device[0].device != device:
            axes = {
                key: {dim: units.to(device) for dim, units in own.items()} for key, own in self._axes.items()
            }
            self._on_device = (self._free.to(device), axes)
        return self._on_device


def _warn_of_little_cover(roles: dict[Tensor, Role], covered: Collection[str], owned: set[Tensor]) -> None:
    wanted = [
        param
        for param, role in roles.items()
        if role.kind == "weight" and param in owned and param.requires_grad
    ]
    entries = sum(param.numel() for param in wanted)
    reached = sum(param.numel() for param in wanted if roles[param].key in covered)
    if reached < entries / 2:
        warnings.warn(
            f"structure='units' can remove units from only {reached / entries:.0%} of the layers' weights, "
            "and density is a share of those, so the model will shrink little. print(budget) lists the "
            "others.",
            stacklevel=4,
        )


def _total(work: Work) -> float:
    return sum(amount for amount, _ in work)


def _cost(work: Work, kept: Tensor) -> float:
    """What is left of the work with only the ``kept`` units."""
    return sum(
        amount * math.prod(int(kept[units].sum()) / len(units) for units in axes) for amount, axes in work
    )


def _count_fitting(work: Work, kept: Tensor, candidates: Tensor, allowed: float) -> int:
    """How many of the first ``candidates`` can join the kept units within the ``allowed`` cost."""

    def cost_with(count: int) -> float:
        return _cost(work, kept.index_fill(0, candidates[:count], True))

    return bisect.bisect_right(range(1, len(candidates) + 1), allowed, key=cost_with)


def _among(units: Tensor, free: Tensor) -> Tensor:
    """The free ones among these units, each once."""
    return units[free[units]].unique()


def _tried(model: nn.Module, example: Any, graph: UnitGraph, free: Tensor) -> Tensor:
    """The units whose layers give the same outputs without some of them as with their columns at zero."""
    drawn = torch.rand(graph.count, generator=torch.Generator().manual_seed(0), device="cpu") < 0.4
    for axis in graph.makes:
        drawn[_among(graph.units[axis], free)[-1:]] = True

    def works(removed: Tensor) -> bool:
        silenced = {
            weight: weight.detach() * shards.spread(~removed[graph.units[weight, dim]], weight, dim)
            for weight, dim in graph.reads
            if removed[graph.units[weight, dim]].any()
        }
        change = Resizing(model, silenced)
        try:
            expected = outputs(model, example)
        finally:
            change.undo()
        del silenced, change
        return passes(model, example, graph, removed, Resizing(model, sliced(graph, removed)), expected)

    return removable(model, graph, graph.spare_one(drawn & free), works)
