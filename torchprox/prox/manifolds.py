"""Constraints to a curved set: the sphere, orthonormal matrices, and matrices of low rank."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchprox.precision import full_precision
from torchprox.prox import arguments
from torchprox.prox.balls import SliceConstraint, slack
from torchprox.prox.base import Number
from torchprox.prox.builtin import Builtin, indicator, widen
from torchprox.prox.roots import norm_root
from torchprox.prox.slices import as_rows, row_norms, write_rows


@dataclass(frozen=True, eq=False, repr=False)
class Sphere(SliceConstraint):
    """The constraint ``‖x‖₂ = radius``. Zero, which has no nearest point, goes to the first axis.

    With a step for each coordinate the map is the nearest point in that metric, and not ``x / ‖x‖``.

    Args:
        radius: The norm, above 0.
        dim: As in `L2Ball`: ``dim=1`` gives each column of a matrix that norm, as a dictionary needs.

    Examples:
        >>> Sphere(1.0, dim=0)(torch.tensor([[3.0, 4.0], [0.3, 0.4]]), 0.1)
        tensor([[0.6000, 0.8000],
                [0.6000, 0.8000]])
    """

    convex: ClassVar[bool] = False

    radius: float = 1.0
    dim: int | None = None

    def __post_init__(self) -> None:
        self._store(radius=arguments.above("radius", self.radius, 0), dim=arguments.optional_dim(self.dim))

    def _project(self, rows: Tensor, steps: Tensor | None) -> Tensor:
        if steps is None:
            freest = torch.zeros_like(rows[:, :1], dtype=torch.int64)
            shortfall = (row_norms(rows) == 0).to(rows.dtype)
        else:
            # The answer is x·m / (m + multiplier) in the metric m = 1 / step, whose least entry is 1.
            metric = steps.reciprocal()
            offsets = (metric - 1).clamp_(min=torch.finfo(metric.dtype).tiny)
            rows = rows * metric / self.radius
            root = norm_root(rows.abs(), offsets)
            rows = rows / (offsets + root)
            # If no multiplier is enough, the entry that moves most freely is 0, and makes up the rest.
            freest = steps.argmax(1, keepdim=True)
            shortfall = ((1 - row_norms(rows).square()).clamp_(min=0).sqrt_() * (root == 0)).to(rows.dtype)
        rows = rows.scatter_add(1, freest, shortfall)
        return rows / (row_norms(rows) / self.radius)

    def _feasible(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        return (row_norms(rows) - self.radius).abs() <= slack(self.radius, rows, dtype)


class _Spectral(Builtin):
    """A constraint on the singular values of a tensor, taken as a matrix with a row for each first index."""

    convex: ClassVar[bool] = False
    constraint: ClassVar[bool] = True
    tensor_step: ClassVar[bool] = False

    @staticmethod
    def _singular_values(x: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and how far rounding can move one."""
        matrix = as_rows(widen(x.detach()), 0)
        values = torch.linalg.svdvals(matrix)
        precision = torch.finfo(x.dtype).eps + 32 * torch.finfo(matrix.dtype).eps
        return values, precision * values.norm()


@dataclass(frozen=True, eq=False, repr=False)
class Orthogonal(_Spectral):
    """The constraint of orthonormal rows, or columns if those are fewer.

    The map sets each singular value to 1. A convolution weight is taken as a matrix with one row per filter.
    Each call costs a singular value decomposition.

    Examples:
        >>> Orthogonal()(torch.tensor([[2.0, 0.0], [0.0, -0.5]]), 0.1).diagonal()
        tensor([ 1., -1.])
    """

    def _map(self, x: Tensor, step: Number) -> None:
        left, _, right = torch.linalg.svd(as_rows(x, 0), full_matrices=False)
        with full_precision(x.device.type):
            write_rows(x, 0, left @ right)

    def _value(self, x: Tensor) -> Tensor:
        values, error = self._singular_values(x)
        return indicator((values - 1).abs() <= error, x)


@dataclass(frozen=True, eq=False, repr=False)
class Rank(_Spectral):
    """The constraint of rank at most ``k``. The map keeps the ``k`` largest singular values.

    A convolution weight is taken as a matrix with one row per filter. Each call costs a singular value
    decomposition.

    Args:
        k: The largest rank allowed, at least 0.

    Examples:
        >>> Rank(1)(torch.tensor([[2.0, 0.0], [0.0, 0.5]]), 0.1).diagonal()
        tensor([2., 0.])
    """

    k: int

    def __post_init__(self) -> None:
        self._store(k=arguments.integer("k", self.k, 0))

    def _map(self, x: Tensor, step: Number) -> None:
        matrix = as_rows(x, 0)
        if self.k < min(matrix.shape):
            # Projecting on the short side's singular vectors keeps more digits than multiplying the factors.
            left, _, right = torch.linalg.svd(matrix, full_matrices=False)
            left, right = left[:, : self.k], right[: self.k]
            is_wide = len(matrix) <= matrix.shape[1]
            with full_precision(x.device.type):
                write_rows(x, 0, left @ (left.mH @ matrix) if is_wide else matrix @ right.mH @ right)

    def _value(self, x: Tensor) -> Tensor:
        values, error = self._singular_values(x)
        return indicator(values[self.k :] <= error, x)
