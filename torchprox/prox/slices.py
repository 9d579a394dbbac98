"""A tensor seen as a matrix with one row for each group of entries."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchprox.prox.base import Number


def _leading(x: Tensor, dim: int | None) -> Tensor:
    return x.unsqueeze(0) if dim is None or x.ndim == 0 else x.movedim(dim, 0)


def as_rows(x: Tensor, dim: int | None) -> Tensor:
    """One row per index along ``dim``, or a single row if ``dim`` is ``None``. It may be a view of ``x``."""
    moved = _leading(x, dim)
    return moved.reshape(moved.shape[0], math.prod(moved.shape[1:]))


def write_rows(x: Tensor, dim: int | None, rows: Tensor) -> None:
    """Copy into ``x`` a matrix laid out as `as_rows` lays it out."""
    moved = _leading(x, dim)
    moved.copy_(rows.reshape(moved.shape))


def per_coordinate(step: Number) -> Tensor | None:
    """The step if it differs between coordinates, else ``None``."""
    return step if isinstance(step, Tensor) and step.ndim else None


def relative(steps: Tensor) -> Tensor:
    """Each row of steps divided by its largest, which leaves a projection unchanged.

    The result is positive. A row of zeros becomes ones, the Euclidean metric, and a zero among positive steps
    becomes so small that its coordinate moves only if the constraint cannot be met otherwise.
    """
    largest = steps.amax(1, keepdim=True)
    scaled = (steps / largest).nan_to_num_(nan=1.0)
    return scaled.clamp_(min=torch.finfo(steps.dtype).eps ** 3)


def row_norms(rows: Tensor) -> Tensor:
    """The Euclidean norm of each row, as a column. ``sum`` loses less on long rows than ``vector_norm``."""
    return (rows.abs() if rows.is_complex() else rows).square().sum(1, keepdim=True).sqrt_()


class Rows:
    """Groups that are the rows of a matrix. Results broadcast to it."""

    def total(self, values: Tensor) -> Tensor:
        return values.sum(1, keepdim=True)

    def largest(self, values: Tensor) -> Tensor:
        return values.amax(1, keepdim=True)


ROWS = Rows()


class Indexed(Rows):
    """Groups given by a number for each entry of a flat tensor."""

    def __init__(self, index: Tensor, count: int) -> None:
        self.index, self.count = index, count

    def sums(self, values: Tensor) -> Tensor:
        """One for each group. Unlike ``index_add``, this gives the same bits on every GPU replica."""
        return values.new_zeros(self.count).index_put((self.index,), values, accumulate=True)

    def total(self, values: Tensor) -> Tensor:
        return self.sums(values)[self.index]

    def largest(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.count).scatter_reduce_(
            0, self.index, values, "amax", include_self=False
        )[self.index]
