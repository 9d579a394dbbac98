"""The operator of a sum, as ``a + b`` makes it."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.prox.balls import L2Ball, NonNegativeBall
from torchprox.prox.base import Number, Operator, Piecewise
from torchprox.prox.builtin import follow, in_double
from torchprox.prox.closed_forms import closed_form, refuse_impossible
from torchprox.prox.dykstra import Map, dykstra, made_feasible
from torchprox.prox.groups import GroupLasso, SparseGroupLasso
from torchprox.prox.separable import L1, Box, ElasticBox, ElasticNet, Kernel, NonNegative
from torchprox.prox.slices import per_coordinate
from torchprox.prox.total_variation import TotalVariation

TOLERANCE = {torch.float32: 1e-7, torch.float64: 1e-10}
"""Of an iterated sum, as a share of the largest entry."""


class _Parts(NamedTuple):
    """A sum's terms, with all that treat each entry on its own joined into one."""

    entrywise: ElasticBox
    others: list[Operator]


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Kernel):
    """The sum of some operators, such as ``L1(0.1) + NonNegative()``. Its map is the true minimiser.

    That is often not one map after the other. Where no closed form is exact, Dykstra's algorithm finds it.
    Zeros are exact and constraints hold in either case.

    Args:
        terms: The operators. Of nonconvex ones, `TopK` goes with `L1` and `NonNegative`, and `L0` with
            `NonNegative`.

    Raises:
        ValueError: For any other nonconvex sum, or constraints that plainly have no point in common.

    Examples:
        >>> (L1(1.0) + NonNegative())(torch.tensor([3.0, 0.5, -3.0]), 1.0)
        tensor([2., 0., 0.])
    """

    terms: tuple[Operator, ...]

    def __post_init__(self) -> None:
        is_sequence = isinstance(self.terms, tuple | list)
        if not (is_sequence and self.terms and all(isinstance(term, Operator) for term in self.terms)):
            raise TypeError(f"terms must be a list of operators, got {self.terms!r}")
        nested = (term.terms if isinstance(term, Sum) else [term] for term in self.terms)
        self._store(terms=tuple(term for terms in nested for term in terms))
        try:
            refuse_impossible(*self._parts)
        except ValueError as error:
            raise ValueError(f"{self!r}: {error}") from None

    @cached_property
    def _parts(self) -> _Parts:
        entrywise = ElasticBox()
        others = []
        for term in itertools.chain.from_iterable(map(_basic_terms, self.terms)):
            numbers = term.piecewise() if type(term) in (L1, ElasticNet, Box, NonNegative) else None
            if numbers is None:
                others.append(term)
            else:
                entrywise = entrywise.joined(numbers)
        return _Parts(entrywise, others)

    # ---- traits

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return all(term.convex for term in self.terms)

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return all(term.separable for term in self.terms)

    @property
    def constraint(self) -> bool:  # type: ignore[override]
        return all(term.constraint for term in self.terms)

    @property
    def tensor_step(self) -> bool:  # type: ignore[override]
        return all(term.tensor_step for term in self.terms)

    def constraint_part(self) -> Operator | None:
        return self._constraints

    @cached_property
    def _constraints(self) -> Operator | None:
        if self.constraint:
            return self
        found = [term for term in self.terms if term.constraint]
        return functools.reduce(Operator.__add__, found) if found else None

    def check(self, x: Tensor) -> None:
        super().check(x)
        for term in self.terms:
            term.check(x)

    # ---- as a kernel, if every term is entrywise

    kernel = staticmethod(ElasticBox.kernel)
    kernel_all = ElasticBox.kernel_all  # type: ignore[assignment]

    def _numbers(self) -> tuple[Any, ...]:
        return self._parts.entrywise._numbers()

    def coefficients(self) -> tuple[float, ...] | None:
        return None if self._parts.others else super().coefficients()

    def piecewise(self) -> Piecewise | None:
        return None if self._parts.others else self._parts.entrywise.piecewise()

    # ---- the map

    def _map(self, x: Tensor, step: Number) -> None:
        entrywise, others = self._parts
        if others and (self.tensor_step or not isinstance(entrywise.l2, Tensor)):
            # A squared term only rescales the point and the step.
            shrinkage = 1 + step * follow(entrywise.l2, x) if entrywise.has_l2 else 1.0
            step = self._checked_step(step / shrinkage, x)
            x.div_(shrinkage)
            entrywise = replace(entrywise, l2=0.0)
        exact = None
        if not (others and entrywise.has_l2):
            exact = closed_form(entrywise, others, x.ndim, one_step=per_coordinate(step) is None)
        x.copy_(self._iterated(entrywise, x, step) if exact is None else exact(x, step))

    def _iterated(self, entrywise: ElasticBox, x: Tensor, step: Number) -> Tensor:
        others = self._parts.others
        # The last term's flat runs or low rank come out exactly, so penalties go last.
        terms = sorted(others, key=lambda term: not term.constraint)
        maps: list[Map] = list(terms)
        for place, term in enumerate(terms):
            joined = None if entrywise.has_l2 else closed_form(entrywise, [term], x.ndim, one_step=False)
            if joined is not None:
                maps[place] = joined
                break
        else:
            maps.insert(0, entrywise)
        inexact = [
            term.tolerance for term in others if isinstance(term, TotalVariation) and len(term.dims) > 1
        ]
        tolerance = max([TOLERANCE[x.real.dtype], *inexact])
        z = dykstra(maps, in_double(x), in_double(step) if isinstance(step, Tensor) else step, tolerance)
        return made_feasible([term for term in self.terms if term.constraint], z, x.dtype).to(x.dtype)

    def value(self, x: Tensor) -> Tensor:
        return torch.stack([term.value(x) for term in self.terms]).sum()

    def _value(self, x: Tensor) -> Tensor:
        return self.value(x)

    # ---- as a value

    def __getstate__(self) -> dict[str, Any]:
        return {"terms": self.terms}

    def __eq__(self, other: object) -> bool:
        return self.terms == other.terms if isinstance(other, Sum) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def _basic_terms(term: Operator) -> list[Operator]:
    """The two operators that are sums themselves, taken apart."""
    if type(term) is SparseGroupLasso:
        return [L1(term.l1), GroupLasso(term.group, term.dim, scale_by_size=term.scale_by_size)]
    if type(term) is NonNegativeBall:
        return [NonNegative(), L2Ball(term.radius, term.dim)]
    return [term]
