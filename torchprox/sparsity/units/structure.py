"""A budget's structure of whole units, all of which `shrink` can remove."""

from __future__ import annotations

import bisect
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchprox import layers
from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.sparsity.selection import penalty
from torchprox.sparsity.selection.covered import Covered, block_limit
from torchprox.sparsity.selection.structures import Structure
from torchprox.sparsity.units.graph import UnitGraph
from torchprox.sparsity.units.removal import outputs, passes, removable, sliced
from torchprox.sparsity.units.resize import Resizing

RESERVE = 0.5
"""Of an even share of its units, the part that a layer keeps whatever the others score."""
TILT = 0.5
"""A layer's scores are divided by its cost to this power, so that costly layers give up more."""
STRENGTH = 0.02
"""The penalty's pull on a unit's root mean square, as a share of a step."""
Work = list[tuple[float, list[Tensor]]]


class Units(Structure):
    """Cuts a unit's rows and the columns that read it together.

    A unit's score is its share of each of its weights' total, so a layer's scale and size do not decide.
    """

    def __init__(self, model: nn.Module, example: Any, cost: str, uniform: bool, owned: set[Tensor]) -> None:
        super().__init__(uniform)
        while isinstance(model, nn.parallel.DistributedDataParallel):
            model = model.module
        if any(map(shards.is_sharded, model.parameters())):
            raise ValueError("structure='units' must trace the whole model; call sparsify before sharding it")
        graph, roles = UnitGraph(model, example), layers.roles(model)
        graph.warn_of_unreached(stacklevel=3)
        names = {param: layers.bare_name(role.name) for param, role in roles.items()}
        axes = [*graph.makes, *graph.reads]
        self._free = graph.free & ~graph.of([axis for axis in axes if axis[0] not in owned])
        self._free &= _tried(model, example, graph, self._free)
        self._axes: dict[str, dict[int, Tensor]] = {}
        for weight, dim in axes:
            if self._free[graph.units[weight, dim]].any():
                self._axes.setdefault(names[weight], {})[dim] = graph.units[weight, dim]
        if not self._axes:
            raise ValueError(
                "structure='units' found no unit to remove: each is an output, touches a weight that "
                "is excluded or not in the optimizer, or passes through an operation of fixed width"
            )
        self._layers = [own for axis in graph.makes if len(own := _among(graph.units[axis], self._free))]
        self._flops = graph.work if cost == "flops" else None

    def fits(self, param: Tensor, role: layers.Role) -> bool:
        return layers.bare_name(role.name) in self._axes

    def check(self, members: list[Covered], density: float) -> None:
        work = self._work(members)
        least = _cost(work, self._reserved(self._cuttable(members), self._free.double(), 0.0))
        if least > density * _cost(work, self._free | True):
            raise ValueError(
                f"density={density!r} is out of reach: with one unit left in each layer that can lose any, "
                f"{least / _cost(work, self._free | True):.3g} remains"
            )

    def strength(self, density: float) -> float:
        return STRENGTH

    def _own_axes(self, member: Covered) -> dict[int, Tensor]:
        return self._axes[layers.bare_name(member.role.name)]

    def _cuttable(self, members: list[Covered]) -> Tensor:
        """The free units that touch no weight outside these, such as a frozen one."""
        free, present = self._free.clone(), {layers.bare_name(member.role.name) for member in members}
        for name in self._axes.keys() - present:
            for units in self._axes[name].values():
                free[units] = False
        return free

    def _work(self, members: list[Covered]) -> Work:
        """What these members' budget is a share of. Layers that are frozen, or on another ramp, are not."""
        if self._flops is None:
            return [(m.param.numel(), list(self._own_axes(m).values())) for m in members]
        own = self._cuttable(members)
        return [
            (amount, axes)
            for amount, axes in self._flops
            if any(own[u].any() for u in axes) or not any(self._free[u].any() for u in axes)
        ]

    def _reserved(self, free: Tensor, scores: Tensor, share: float) -> Tensor:
        """The units that cannot be cut, and this share of each layer's best."""
        kept = ~free
        for units in self._layers:
            kept[
                units[scores[units].argsort(descending=True, stable=True)[: max(1, int(share * len(units)))]]
            ] = True
        return kept

    def _scores(self, members: list[Covered], work: Work) -> Tensor:
        """About 1 for a typical unit of any layer, before the tilt."""
        shares, costs = torch.zeros(2, len(self._free), dtype=torch.float64, device="cpu")
        for member in members:
            for dim, units in self._own_axes(member).items():
                sums = member.slice_scores(dim, block_limit(members))
                shares.index_add_(0, units, sums / sums.sum().clamp(min=1e-300))
        for amount, axes in work:
            for units in axes:
                costs.index_add_(0, units, costs.new_full(units.shape, amount / len(units)))
        scores = torch.zeros_like(shares)
        for units in self._layers:
            if self.uniform:
                scores[units] = (shares[units].argsort(stable=True).argsort().double() + 0.5) / len(units)
            else:
                scores[units] = (
                    shares[units]
                    / shares[units].mean().clamp(min=1e-300)
                    / costs[units].sum().clamp(min=1) ** TILT
                )
        return scores

    def select(self, members: list[Covered], share: float) -> None:
        work = self._work(members)
        free, scores = self._cuttable(members), self._scores(members, work)
        allowed = share * _cost(work, free | True) * (1 + 1e-9)
        kept = self._reserved(free, scores, RESERVE * share)
        kept = kept if _cost(work, kept) <= allowed else self._reserved(free, scores, 0.0)
        order = scores.argsort(descending=True, stable=True)
        order = order[~kept[order]]
        for _ in range(4):  # one that does not fit, such as a head, may leave room for smaller ones
            fitting = bisect.bisect_right(
                range(1, len(order) + 1),
                allowed,
                key=lambda n, o=order, k=kept: _cost(work, k.index_fill(0, o[:n], True)),  # type: ignore[misc]
            )
            kept[order[:fitting]], order = True, order[fitting + 1 :]
            if not len(order):
                break
        for member in members:
            member.keep.fill_(True)
            for dim, units in self._own_axes(member).items():
                member.keep &= shards.spread(kept[units], member.param, dim)

    def pull(self, members: list[Covered], weights: list[Tensor], amount: float, turn: int) -> None:
        """The group lasso's map: each unit's root mean square falls by ``amount``."""
        device = weights[0].device
        if self._on_device is None or self._on_device[0].device != device:
            moved = {name: {dim: u.to(device) for dim, u in own.items()} for name, own in self._axes.items()}
            self._on_device = self._free.to(device), moved
        free, moved = self._on_device
        axes = [
            (m, x, *axis)
            for m, x in zip(members, weights, strict=True)
            for axis in moved[layers.bare_name(m.role.name)].items()
        ]
        sums = torch.zeros(len(free), 2, device=device)
        for member, x, dim, units in axes:
            others = [d for d in range(x.dim()) if d != dim]
            parts = (
                torch.linalg.vector_norm(x, dim=others, dtype=vectors.working_dtype(x)).square().float(),
                member.keep.sum(others).float(),
            )
            sums.index_put_(
                (units,),
                torch.stack([shards.along(p, member.param, dim) for p in parts], 1).to(device),
                accumulate=True,
            )
        sizes = (sums[:, 0] / sums[:, 1].clamp(min=1)).sqrt().clamp(min=1e-30)
        factors = torch.where(free, (1 - amount / sizes).clamp(min=0.5), 1.0)
        for member, x, dim, units in axes:
            with penalty.unrounded([x], turn) as (wide,):
                wide.mul_(shards.spread(factors[units], member.param, dim))

    _on_device: tuple[Tensor, dict[str, dict[int, Tensor]]] | None = None


def _cost(work: Work, kept: Tensor) -> float:
    return sum(amount * math.prod(int(kept[u].sum()) / len(u) for u in axes) for amount, axes in work)


def _among(units: Tensor, free: Tensor) -> Tensor:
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
