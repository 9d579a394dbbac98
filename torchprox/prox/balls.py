"""Constraints on a norm or a sum, of the whole tensor or of each slice."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchprox.prox import arguments
from torchprox.prox.base import Number
from torchprox.prox.builtin import Builtin, indicator, widen
from torchprox.prox.roots import norm_root, sum_root
from torchprox.prox.slices import as_rows, per_coordinate, relative, row_norms, write_rows


class SliceConstraint(Builtin):
    """A constraint that holds for each slice along ``dim``, or for the whole tensor if that is ``None``."""

    constraint: ClassVar[bool] = True
    dim: int | None

    @abstractmethod
    def _project(self, rows: Tensor, steps: Tensor | None) -> Tensor:
        """Project each row, in the metric of ``steps`` (at most 1) or the Euclidean one. May overwrite it."""

    @abstractmethod
    def _feasible(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        """All true if every row meets the constraint, up to rounding to ``dtype``."""

    def _map(self, x: Tensor, step: Number) -> None:
        steps = per_coordinate(step)
        if steps is not None:
            steps = relative(as_rows(steps, self.dim))
        write_rows(x, self.dim, self._project(as_rows(x, self.dim), steps))

    def _value(self, x: Tensor) -> Tensor:
        if not x.numel():
            return indicator(x == x, x)
        return indicator(self._feasible(as_rows(widen(x.detach()), self.dim), x.dtype), x)


def slack(size: float, rows: Tensor, dtype: torch.dtype) -> float:
    """How far a row's norm or sum can stray from ``size`` by arithmetic, rounding and underflow."""
    stored, working = torch.finfo(dtype), torch.finfo(rows.dtype)
    return size * (stored.eps + 32 * working.eps) + rows.shape[1] * stored.tiny * stored.eps


def _onto_simplex(rows: Tensor, steps: Tensor | None, total: float) -> Tensor:
    if total == 0:
        return torch.zeros_like(rows)
    if steps is None:
        steps = rows.new_ones(()).expand_as(rows)
    result = torch.addcmul(rows, sum_root(rows, steps, total), steps, value=-1).clamp_(min=0)
    # Entries that dwarf the total can cancel to nothing. The total then belongs to the last ones to vanish.
    ratios = rows / steps
    vanished = result.sum(1, keepdim=True) == 0
    last = ratios.amax(1, keepdim=True).masked_fill_(~vanished, torch.inf)
    result.addcmul_(ratios.ge_(last), steps)
    return result.div_(result.sum(1, keepdim=True) / total)


@dataclass(frozen=True, eq=False, repr=False)
class _Ball(SliceConstraint):
    radius: float = 1.0
    dim: int | None = None

    def __post_init__(self) -> None:
        self._store(radius=arguments.nonnegative("radius", self.radius), dim=arguments.optional_dim(self.dim))

    def _within(self, norms: Tensor, rows: Tensor, dtype: torch.dtype) -> Tensor:
        return norms <= self.radius + slack(self.radius, rows, dtype)


class _EuclideanBall(_Ball):
    def _project(self, rows: Tensor, steps: Tensor | None) -> Tensor:
        if self.radius == 0:
            return torch.zeros_like(rows)
        if steps is not None:
            # The answer is x / (1 + r·step), for the least multiplier r that brings it inside.
            metric = steps.reciprocal()
            root = norm_root(rows.abs().div_(self.radius).mul_(metric), metric)
            rows = rows / (root * steps).add_(1)
        return rows / row_norms(rows / self.radius).clamp_(min=1)

    def _feasible(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        return self._within(row_norms(rows), rows, dtype)


@dataclass(frozen=True, eq=False, repr=False)
class L2Ball(_EuclideanBall):
    """The constraint ``‖x‖₂ ≤ radius``.

    Args:
        radius: The largest norm allowed, at least 0.
        dim: ``None`` constrains the whole tensor. Otherwise there is one constraint per index along ``dim``,
            as in ``torch.renorm``: ``dim=0`` bounds each row of a matrix, or each filter of a convolution.

    Examples:
        >>> L2Ball(1.0, dim=0)(torch.tensor([[3.0, 4.0], [0.3, 0.4]]), 0.1)
        tensor([[0.6000, 0.8000],
                [0.3000, 0.4000]])
    """


@dataclass(frozen=True, eq=False, repr=False)
class NonNegativeBall(_EuclideanBall):
    """The constraints ``x ≥ 0`` and ``‖x‖₂ ≤ radius`` together, as in nonnegative PCA.

    Args:
        radius: The largest norm allowed, at least 0.
        dim: ``None`` constrains the whole tensor. Otherwise there is one constraint per index along ``dim``:
            ``dim=0`` bounds each row of a matrix.

    Examples:
        >>> NonNegativeBall(1.0)(torch.tensor([3.0, -7.0, 4.0]), 0.1)
        tensor([0.6000, 0.0000, 0.8000])
    """

    _complex: ClassVar[bool] = False

    def _project(self, rows: Tensor, steps: Tensor | None) -> Tensor:
        return super()._project(rows.clamp_(min=0), steps)

    def _feasible(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        return super()._feasible(rows, dtype) & (rows >= 0)


@dataclass(frozen=True, eq=False, repr=False)
class L1Ball(_Ball):
    """The constraint ``‖x‖₁ ≤ radius``. The map soft-thresholds by just enough to meet it.

    Args:
        radius: The largest norm allowed, at least 0.
        dim: ``None`` constrains the whole tensor. Otherwise there is one constraint per index along ``dim``:
            ``dim=0`` bounds each row of a matrix.

    Examples:
        >>> L1Ball(2.0)(torch.tensor([3.0, 0.5, -2.0]), 0.1)
        tensor([ 1.5000,  0.0000, -0.5000])

    Reference: Duchi, Shalev-Shwartz, Singer and Chandra, "Efficient Projections onto the ℓ1-Ball for Learning
    in High Dimensions", 2008.
    """

    def _project(self, rows: Tensor, steps: Tensor | None) -> Tensor:
        sizes = rows.abs()
        inside = sizes.sum(1, keepdim=True) <= self.radius
        return torch.where(inside, rows, rows.sgn().mul_(_onto_simplex(sizes, steps, self.radius)))

    def _feasible(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        return self._within(rows.abs().sum(1), rows, dtype)


@dataclass(frozen=True, eq=False, repr=False)
class Simplex(SliceConstraint):
    """The constraints ``x ≥ 0`` and ``Σ x = total``.

    Args:
        total: The sum, at least 0.
        dim: ``None`` constrains the whole tensor. Otherwise there is one constraint per index along ``dim``:
            ``dim=0`` makes each *row* of a matrix sum to ``total``. This is not the ``dim`` of ``softmax``,
            which names the dimension that is summed.

    Examples:
        >>> Simplex(1.0, dim=0)(torch.tensor([[1.0, 0.5, -1.0], [0.0, 0.0, 3.0]]), 0.1)
        tensor([[0.7500, 0.2500, 0.0000],
                [0.0000, 0.0000, 1.0000]])

    Reference: Condat, "Fast Projection onto the Simplex and the ℓ1 Ball", 2016.
    """

    _complex: ClassVar[bool] = False

    total: float = 1.0
    dim: int | None = None

    def __post_init__(self) -> None:
        self._store(total=arguments.nonnegative("total", self.total), dim=arguments.optional_dim(self.dim))

    def _project(self, rows: Tensor, steps: Tensor | None) -> Tensor:
        return _onto_simplex(rows, steps, self.total)

    def _feasible(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        gap = (rows.sum(1, keepdim=True) - self.total).abs()
        return (gap <= slack(self.total, rows, dtype)) & (rows >= 0)
