"""Penalties that remove whole neurons, filters or singular directions."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchprox.precision import full_precision
from torchprox.prox import arguments
from torchprox.prox.base import Number
from torchprox.prox.builtin import Builtin, follow, later_field
from torchprox.prox.roots import norm_root
from torchprox.prox.separable import on_modulus, soft_threshold, soft_threshold_all
from torchprox.prox.slices import ROWS, Indexed, Rows, as_rows, per_coordinate, write_rows


def _shrunk(x: Tensor, thresholds: Number, groups: Rows, one_step: bool) -> Tensor:
    """The group lasso's map. With ``one_step``, each group's thresholds are equal."""
    tiny = torch.finfo(x.dtype).tiny
    if one_step or not isinstance(thresholds, Tensor):
        norms = groups.total(x.abs().square_()).sqrt_()
        return x * (1 - thresholds / norms.clamp_(min=tiny)).clamp_(min=0)
    # Each entry is scaled by r / (r + threshold), where r is the norm of the group afterwards.
    norms = norm_root(x.abs(), thresholds.clamp_(min=tiny), groups)
    return x * torch.div(norms, thresholds.add_(norms), out=thresholds)


def _similar_lengths(rows: list[Tensor]) -> list[list[int]]:
    """The places of the nonempty matrices, longest rows first, in batches that need little padding."""
    batches: list[list[int]] = []
    for place in sorted((i for i, each in enumerate(rows) if each.numel()), key=lambda i: -rows[i].shape[1]):
        members = [rows[i] for i in [*(batches[-1] if batches else ()), place]]
        padded = sum(map(len, members)) * members[0].shape[1]
        if batches and padded <= min(max(4 * sum(map(Tensor.numel, members)), 1 << 22), 1 << 25):
            batches[-1].append(place)
        else:
            batches.append([place])
    return batches


class _Grouped(Builtin):
    """The term ``weight·Σ_g ‖x_g‖₂``, with one group per index along ``dim``."""

    dim: int
    scale_by_size: bool

    def _check_grouping(self) -> None:
        self._store(
            dim=arguments.integer("dim", self.dim),
            scale_by_size=arguments.flag("scale_by_size", self.scale_by_size),
        )

    def _scale(self, rows: Tensor) -> float:
        return math.sqrt(rows.shape[1]) if self.scale_by_size else 1.0

    def _shrink_groups(self, x: Tensor, step: Number, weight: float) -> None:
        rows, steps = as_rows(x, self.dim), per_coordinate(step)
        step = step if steps is None else as_rows(steps, self.dim)
        write_rows(x, self.dim, _shrunk(rows, step * (weight * self._scale(rows)), ROWS, steps is None))

    def _shrink_all(self, xs: list[Tensor], steps: float | list[Tensor], weight: float) -> list[Tensor]:
        """The groups of several tensors as the rows of a few matrices, padded with zeros."""
        rows, results = [as_rows(x.detach(), self.dim) for x in xs], list(xs)
        for places in _similar_lengths(rows):
            heights = [len(rows[i]) for i in places]
            joined = rows[places[0]].new_zeros(sum(heights), rows[places[0]].shape[1])
            thresholds = torch.ones_like(joined.real if isinstance(steps, list) else joined.real[:, :1])
            for i, part, own in zip(places, joined.split(heights), thresholds.split(heights), strict=True):
                length, factor = rows[i].shape[1], weight * self._scale(rows[i])
                part[:, :length] = rows[i]
                own[:, :length].mul_(
                    (as_rows(steps[i], self.dim) if isinstance(steps, list) else steps) * factor
                )
            shrunk = _shrunk(joined, thresholds, ROWS, not isinstance(steps, list))
            for i, part in zip(places, shrunk.split(heights), strict=True):
                results[i] = torch.empty_like(xs[i])
                write_rows(results[i], self.dim, part[:, : rows[i].shape[1]])
        return results

    def _group_value(self, x: Tensor, weight: float) -> Tensor:
        rows = as_rows(x, self.dim)
        return weight * self._scale(rows) * torch.linalg.vector_norm(rows, dim=1).sum()


@dataclass(frozen=True, eq=False, repr=False)
class GroupLasso(_Grouped):
    """The penalty ``h(x) = weight·Σ_g ‖x_g‖₂``, which sets whole groups to zero.

    Args:
        weight: The strength λ ≥ 0. With ``groups``, also a tensor with one strength for each group.
        dim: There is one group per index along ``dim``. For a linear or convolution weight, 0 groups by
            output (neurons, filters) and 1 by input (features, channels).
        scale_by_size: Multiply ``weight`` by the square root of the number of entries in a group.
        groups: The number of each entry's group, from 0, as an integer tensor that broadcasts to ``x``. So
            one number for each feature groups the columns of a linear weight. If ``dim`` is not 0, a vector
            of numbers runs along that dimension.

    Examples:
        >>> GroupLasso(1.0)(torch.tensor([[3.0, 4.0], [0.3, 0.4]]), 1.0)
        tensor([[2.4000, 3.2000],
                [0.0000, 0.0000]])
        >>> by_feature = GroupLasso(torch.tensor([1.0, 9.0]), groups=torch.tensor([0, 1, 0]))
        >>> by_feature(torch.tensor([3.0, 5.0, 4.0]), 1.0)
        tensor([2.4000, 0.0000, 3.2000])

    Reference: Yuan and Lin, "Model Selection and Estimation in Regression with Grouped Variables", 2006.
    """

    weight: Any
    dim: int = 0
    scale_by_size: bool = field(default=False, kw_only=True)
    groups: Any = later_field(None)

    def __post_init__(self) -> None:
        self._check_grouping()
        if self.groups is None:
            self._store(weight=arguments.nonnegative("weight", self.weight))
            return
        weight = torch.tensor(self.weight) if isinstance(self.weight, list | tuple) else self.weight
        self._store(
            weight=arguments.weights("weight", weight), groups=arguments.indices("groups", self.groups)
        )
        count = int(self.groups.max()) + 1
        if isinstance(self.weight, Tensor) and self.weight.shape != (count,):
            raise ValueError(
                f"weight must be a number or have one entry for each of the {count} groups, "
                f"got shape {tuple(self.weight.shape)}"
            )
        self._store(_count=count)

    def _broadcast_settings(self, x: Tensor) -> dict[str, Any]:
        along_dim = self.groups is not None and self.groups.dim() == 1 and self.dim and x.ndim
        return {
            "groups": self.groups.view(
                -1, *[1] * (-1 - self.dim) if self.dim < 0 else [1] * (x.ndim - 1 - self.dim)
            )
            if along_dim
            else self.groups
        }

    def _indexed(self, x: Tensor) -> tuple[Indexed, Tensor]:
        """The groups of the flattened ``x``, and the strength of each."""
        index = self._broadcast_settings(x)["groups"].to(x.device).expand(x.shape).reshape(-1)
        groups, ones = Indexed(index, vars(self)["_count"]), x.real.new_ones(len(index))
        scales = groups.sums(ones).sqrt() if self.scale_by_size else ones.new_ones(groups.count)
        return groups, scales * follow(self.weight, x)

    def _map(self, x: Tensor, step: Number) -> None:
        if self.groups is None:
            self._shrink_groups(x, step, self.weight)
            return
        (groups, weights), steps = self._indexed(x), per_coordinate(step)
        thresholds = weights[groups.index] * (step if steps is None else steps.reshape(-1))
        x.copy_(_shrunk(x.reshape(-1), thresholds, groups, steps is None).view(x.shape))

    def map_all(self, xs: list[Tensor], steps: float | list[Tensor]) -> list[Tensor] | None:
        return self._shrink_all(xs, steps, self.weight) if self.groups is None else None

    def _value(self, x: Tensor) -> Tensor:
        if self.groups is None:
            return self._group_value(x, self.weight)
        groups, weights = self._indexed(x)
        squares = groups.sums(x.abs().square().reshape(-1))
        return (
            weights * torch.where(squares > 0, squares, 1).sqrt() * (squares > 0)
        ).sum()  # no NaN gradient at 0


@dataclass(frozen=True, eq=False, repr=False)
class SparseGroupLasso(_Grouped):
    """The penalty ``h(x) = l1·‖x‖₁ + group·Σ_g ‖x_g‖₂``: few groups, and few entries within each.

    The map is that of `L1` followed by that of `GroupLasso`, for a per-coordinate step too.

    Args:
        l1: The strength of the L1 term, at least 0.
        group: The strength of the group term, at least 0.
        dim: There is one group per index along ``dim``.
        scale_by_size: Multiply ``group`` by the square root of the number of entries in a group.

    Examples:
        >>> SparseGroupLasso(1.0, 1.0)(torch.tensor([[4.0, 5.0, 0.5], [1.5, 1.5, 1.5]]), 1.0)
        tensor([[2.4000, 3.2000, 0.0000],
                [0.0000, 0.0000, 0.0000]])

    Reference: Simon, Friedman, Hastie and Tibshirani, "A Sparse-Group Lasso", 2013.
    """

    l1: float
    group: float
    dim: int = 0
    scale_by_size: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        self._store(l1=arguments.nonnegative("l1", self.l1), group=arguments.nonnegative("group", self.group))
        self._check_grouping()

    def _map(self, x: Tensor, step: Number) -> None:
        on_modulus(soft_threshold, x, step * self.l1)
        self._shrink_groups(x, step, self.group)

    def map_all(self, xs: list[Tensor], steps: float | list[Tensor]) -> list[Tensor] | None:
        if xs[0].is_complex():
            return None
        soft_threshold_all(xs, steps, self.l1)
        return self._shrink_all(xs, steps, self.group)

    def _value(self, x: Tensor) -> Tensor:
        return self.l1 * x.abs().sum() + self._group_value(x, self.group)


@dataclass(frozen=True, eq=False, repr=False)
class Nuclear(Builtin):
    """The penalty ``h(x) = weight·Σ σ_i(x)`` on the singular values, which lowers the rank.

    A convolution weight is taken as a matrix with one row per filter, and a vector as one column. Each call
    costs a singular value decomposition. A per-coordinate step has no closed form, so an optimizer that has
    one gives the whole tensor the least of them.

    Args:
        weight: The strength λ ≥ 0.

    Examples:
        >>> z = Nuclear(1.0)(torch.tensor([[2.0, 1.5], [1.5, 2.0]]), 1.0)
        >>> torch.linalg.matrix_rank(z)
        tensor(1)

    Reference: Cai, Candès and Shen, "A Singular Value Thresholding Algorithm for Matrix Completion", 2010.
    """

    tensor_step: ClassVar[bool] = False

    weight: float

    def __post_init__(self) -> None:
        self._store(weight=arguments.nonnegative("weight", self.weight))

    def _map(self, x: Tensor, step: Number) -> None:
        matrix = as_rows(x, 0)
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        threshold = values.new_ones(()) * (step * self.weight)
        soft_threshold(values, threshold)
        # Multiplying the factors back would disturb the last digits even where there is nothing to do.
        with full_precision(x.device.type):
            write_rows(x, 0, torch.where(threshold == 0, matrix, (left * values) @ right))

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * torch.linalg.svdvals(as_rows(x, 0)).sum()
