"""The sums whose map is one map after another. That holds only for these, and only in this order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox.prox.balls import L1Ball, L2Ball, Simplex
from torchprox.prox.base import Number, Operator
from torchprox.prox.builtin import follow
from torchprox.prox.cardinality import TopK
from torchprox.prox.dykstra import Map
from torchprox.prox.groups import GroupLasso, Nuclear
from torchprox.prox.nonconvex import L0
from torchprox.prox.separable import ElasticBox
from torchprox.prox.total_variation import TotalVariation

KEEP_SIGNS = (L2Ball, L1Ball, GroupLasso, TopK, L0)
"""Their maps shrink each entry without changing its sign, so L1 and a bound at zero can come first."""


def closed_form(entrywise: ElasticBox, others: Sequence[Operator], rank: int, one_step: bool) -> Map | None:
    """The map of the sum, or ``None`` if it has no closed form.

    Args:
        entrywise: The sum of the terms that treat each entry on its own. It has no squared term.
        rank: The number of dimensions of x.
        one_step: Whether all entries have the same step.
    """
    if not others:
        return entrywise
    if len(others) == 1 and (found := _with_entrywise(entrywise, others[0], one_step)):
        return found
    if not (one_step and entrywise.is_cone):
        return None
    # A norm's map only rescales its group, which changes no subgradient of a positively homogeneous term.
    for place, outer in enumerate(others):
        inner = [*others[:place], *others[place + 1 :]]
        if type(outer) in (L2Ball, GroupLasso) and all(_lies_within(term, outer, rank) for term in inner):
            first = closed_form(entrywise, inner, rank, one_step)
            if first is not None:
                return _chained(first, outer)
    return None


def _chained(first: Map, second: Map) -> Map:
    return lambda x, step: second(first(x, step), step)


def _with_entrywise(entrywise: ElasticBox, other: Any, one_step: bool) -> Map | None:
    if entrywise == ElasticBox():
        return other
    if type(other) in KEEP_SIGNS and entrywise.is_cone:
        return _chained(entrywise, other)
    if type(other) is Simplex and entrywise.contains(0.0, other.total):  # where L1 is linear
        return lambda x, step: other(x - step * follow(entrywise.l1, x), step)
    is_uniform = not any(isinstance(number, Tensor) for number in entrywise.piecewise() or ())
    if type(other) is TotalVariation and is_uniform:
        if one_step or not entrywise.has_l1:
            return _chained(other, entrywise)
        return lambda x, step: _fused_lasso(entrywise, other, x, step)
    return None


def _fused_lasso(entrywise: Any, variation: TotalVariation, x: Tensor, step: Number) -> Tensor:
    """L1 is linear on each side of zero, and the positive and negative entries do not meet."""
    positive = variation(x - step * entrywise.l1, step).clamp_(min=0)
    negative = variation(x + step * entrywise.l1, step).clamp_(max=0)
    return torch.clamp(positive + negative, entrywise.lower, entrywise.upper)


def _lies_within(term: Any, outer: Any, rank: int) -> bool:
    """Whether the term is positively homogeneous, and couples no entries of different groups of ``outer``."""
    if type(term) not in (GroupLasso, TotalVariation, Nuclear) or getattr(outer, "groups", None) is not None:
        return False
    if outer.dim is None:
        return True
    rank = max(rank, 1)
    if type(term) is TotalVariation:
        return all(dim % rank != outer.dim % rank for dim in term.dims)
    return type(term) is GroupLasso and term.groups is None and term.dim % rank == outer.dim % rank


def refuse_impossible(entrywise: ElasticBox, others: Sequence[Any]) -> None:
    """Raise ``ValueError`` for a nonconvex sum with no exact map, or constraints that plainly never meet."""
    if not all(term.convex for term in others):
        kinds = [type(term) for term in others]
        if (
            not entrywise.is_cone
            or entrywise.has_l2
            or not (kinds == [TopK] or (kinds == [L0] and not entrywise.has_l1))
        ):
            raise ValueError(
                "a sum with a nonconvex term has an exact map only as TopK with L1 or NonNegative, or as L0 "
                "with NonNegative. One map after the other would not minimise it"
            )
    lower, upper = (torch.as_tensor(bound) for bound in (entrywise.lower, entrywise.upper))
    distance = float(torch.maximum(lower.max(), -upper.min().to(lower.device)))
    for term in others:
        if type(term) in (L2Ball, L1Ball) and distance > term.radius:
            raise ValueError(f"the bounds keep an entry {distance:g} from zero, so nothing lies in {term!r}")
        if type(term) is not Simplex:
            continue
        if upper.min() < 0 or lower.max() > term.total or (upper.max() <= 0 < term.total):
            raise ValueError(f"nothing within the bounds lies on {term!r}")
        for other in others:
            has_same_slices = getattr(other, "dim", math.nan) == term.dim
            is_too_small = type(other) is L1Ball and other.radius < term.total
            if has_same_slices and (is_too_small or (type(other) is Simplex and other.total != term.total)):
                raise ValueError(f"nothing lies in both {term!r} and {other!r}")
