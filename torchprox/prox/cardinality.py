"""Constraints on the number of nonzeros."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchprox.prox import arguments
from torchprox.prox.balls import SliceConstraint
from torchprox.prox.base import Number
from torchprox.prox.builtin import Builtin, indicator, later_field
from torchprox.prox.slices import per_coordinate, relative
from torchprox.roles import Role


def _keep_largest(rows: Tensor, steps: Tensor | None, count: int) -> Tensor:
    """Keep in each row the ``count`` entries that would cost most to remove, ``|x|² / (2·step)``."""
    if count >= rows.shape[1]:
        return rows
    scores = rows.abs() if steps is None else rows.abs().div_(steps.sqrt())
    kept = scores.topk(count, dim=1, sorted=False).indices
    return torch.zeros_like(rows).scatter_(1, kept, rows.gather(1, kept))


@dataclass(frozen=True, eq=False, repr=False)
class TopK(SliceConstraint):
    """The constraint of at most ``k`` nonzeros.

    The map keeps the ``k`` entries of largest ``|x| / √step``, and never more, even if some are tied.

    Args:
        k: The number of nonzeros allowed, at least 0.
        dim: ``None`` counts over the whole tensor. Otherwise there is one constraint per index along ``dim``:
            ``dim=0`` leaves each neuron ``k`` inputs.

    Examples:
        >>> TopK(2)(torch.tensor([1.0, -3.0, 0.5, 2.0]), 0.1)
        tensor([ 0., -3.,  0.,  2.])

    Reference: Blumensath and Davies, "Iterative Hard Thresholding for Compressed Sensing", 2009.
    """

    convex: ClassVar[bool] = False

    k: int
    dim: int | None = None

    def __post_init__(self) -> None:
        self._store(k=arguments.integer("k", self.k, 0), dim=arguments.optional_dim(self.dim))

    def _project(self, rows: Tensor, steps: Tensor | None) -> Tensor:
        return _keep_largest(rows, steps, self.k)

    def _feasible(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        return (rows != 0).sum(1) <= self.k


@dataclass(frozen=True, eq=False, repr=False)
class NM(Builtin):
    """The constraint of at most ``n`` nonzeros in each block of ``m`` consecutive input weights.

    Blocks run along the input features of a linear weight, or the input channels of a convolution at each
    kernel position. In a vector they run along its length. The map keeps the ``n`` entries of largest
    ``|x| / √step`` in each block.

    Args:
        n: The number of nonzeros allowed in a block, from 0 to ``m``.
        m: The length of a block, which must divide the number of inputs.
        dim: The dimension of the inputs. By default 1, unless `torchprox.param_groups` has found another, as
            in a transposed convolution, Transformers' ``Conv1D`` or stacked experts.

    Examples:
        >>> NM(2, 4)(torch.tensor([[1.0, -3.0, 0.5, 2.0, 8.0, 7.0, 6.0, 5.0]]), 0.1)
        tensor([[ 0., -3.,  0.,  2.,  8.,  7.,  0.,  0.]])

    Reference: Mishra et al., "Accelerating Sparse Deep Neural Networks", 2021.
    """

    convex: ClassVar[bool] = False
    constraint: ClassVar[bool] = True

    n: int
    m: int
    dim: int | None = later_field(None)

    def __post_init__(self) -> None:
        self._store(n=arguments.integer("n", self.n, 0), m=arguments.integer("m", self.m, 1))
        self._store(dim=arguments.optional_dim(self.dim))
        if self.n > self.m:
            raise ValueError(f"n must be at most m, got n={self.n} and m={self.m}; 2:4 sparsity is NM(2, 4)")

    def for_layer(self, role: Role) -> NM:
        if role.input_dim is None and self.dim is None:
            raise ValueError("cannot tell which axis holds these experts' inputs; give NM its dim")
        if self.dim is not None or role.input_dim == 1 or not role.name:
            return self
        told = copy.copy(self)
        told._store(dim=role.input_dim)
        return told

    def _inputs_last(self, x: Tensor) -> Tensor:
        return x.movedim(1 if self.dim is None else self.dim, -1) if x.ndim > 1 else x

    def check(self, x: Tensor) -> None:
        super().check(x)
        inputs = self._inputs_last(x).shape[-1] if x.ndim else 1
        if inputs % self.m:
            raise ValueError(
                f"{self!r} needs a number of inputs divisible by m={self.m}, got {inputs} in a tensor of "
                f"shape {tuple(x.shape)}; move this parameter to a group without NM, or pad its inputs"
            )

    def _blocks(self, x: Tensor) -> Tensor:
        return self._inputs_last(x).reshape(x.numel() // self.m, self.m)

    def _map(self, x: Tensor, step: Number) -> None:
        steps = per_coordinate(step)
        if steps is not None:
            steps = relative(self._blocks(steps))
        target = self._inputs_last(x)
        target.copy_(_keep_largest(self._blocks(x), steps, self.n).reshape(target.shape))

    def _value(self, x: Tensor) -> Tensor:
        return indicator(self._blocks(x != 0).sum(1) <= self.n, x)
