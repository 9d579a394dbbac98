"""Nonconvex penalties on each coordinate. Their maps give the global minimiser at any step."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchprox.prox import arguments
from torchprox.prox.base import Number
from torchprox.prox.builtin import Builtin
from torchprox.prox.separable import Kernel, on_modulus


@dataclass(frozen=True, eq=False, repr=False)
class L0(Kernel):
    """The penalty ``h(x) = weight·(number of nonzeros)``, whose map is hard thresholding.

    An entry is kept if its size exceeds ``√(2·step·weight)``. The gradient of `value` is zero.

    Args:
        weight: The price λ ≥ 0 of a nonzero.

    Examples:
        >>> L0(0.5)(torch.tensor([2.0, 0.75, -1.5]), 1.0)
        tensor([ 2.0000,  0.0000, -1.5000])

    Reference: Blumensath and Davies, "Iterative Thresholding for Sparse Approximations", 2008.
    """

    convex: ClassVar[bool] = False

    weight: float

    def __post_init__(self) -> None:
        self._store(weight=arguments.nonnegative("weight", self.weight))

    @staticmethod
    def kernel(x: Tensor, step: Number, *coefficients: Number) -> None:
        threshold = (2 * coefficients[0] * step) ** 0.5
        if isinstance(threshold, Tensor):
            x.masked_fill_(x.abs() <= threshold, 0.0)
        else:
            torch.hardshrink(x, threshold, out=x)

    def _numbers(self) -> tuple[Number, ...]:
        return (self.weight,)

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * x.abs().sign().sum()


class _Folded(Builtin):
    """A penalty that starts as ``weight·|x|`` and is flat from ``gamma·weight`` on."""

    convex: ClassVar[bool] = False
    separable: ClassVar[bool] = True

    @abstractmethod
    def _new_sizes(self, sizes: Tensor, step: Tensor) -> Tensor:
        """The map on nonnegative entries."""

    def _map(self, x: Tensor, step: Number) -> None:
        on_modulus(self._shrink, x, step)

    def _shrink(self, x: Tensor, step: Number) -> None:
        steps = step if isinstance(step, Tensor) else x.new_full((), step)
        x.copy_(self._new_sizes(x.abs(), steps).copysign_(x))


@dataclass(frozen=True, eq=False, repr=False)
class MCP(_Folded):
    """The minimax concave penalty, which selects as L1 does but leaves large entries unshrunk.

    Each entry costs ``λ|x| − x²/(2γ)`` up to ``|x| = γλ``, and ``γλ²/2`` beyond. The map is firm thresholding
    for ``step < γ``, and hard thresholding at ``λ√(γ·step)`` for larger steps.

    Args:
        weight: The slope λ ≥ 0 at zero.
        gamma: The width γ > 0. The penalty tends to L1 as it grows.

    Examples:
        >>> MCP(1.0, 3.0)(torch.tensor([0.5, 2.0, -4.0]), 1.0)
        tensor([ 0.0000,  1.5000, -4.0000])

    Reference: Zhang, "Nearly Unbiased Variable Selection under Minimax Concave Penalty", 2010.
    """

    weight: float
    gamma: float = 3.0

    def __post_init__(self) -> None:
        self._store(
            weight=arguments.nonnegative("weight", self.weight), gamma=arguments.above("gamma", self.gamma, 0)
        )

    def _new_sizes(self, sizes: Tensor, step: Tensor) -> Tensor:
        curvature = 1 - step / self.gamma
        firm = torch.minimum(sizes, (sizes - step * self.weight).clamp_(min=0) / curvature)
        hard = sizes * (sizes > self.weight * (self.gamma * step).sqrt())
        return torch.where(curvature > 0, firm, hard)

    def _value(self, x: Tensor) -> Tensor:
        sizes = x.abs().clamp(max=self.gamma * self.weight)
        return (sizes * (self.weight - sizes / (2 * self.gamma))).sum()


@dataclass(frozen=True, eq=False, repr=False)
class SCAD(_Folded):
    """The smoothly clipped absolute deviation: L1 near zero, constant far from it.

    Each entry costs ``λ|x|`` up to ``|x| = λ``. The slope then falls linearly to zero at ``γλ``, where the
    cost is ``(γ + 1)λ²/2``. The map is continuous for ``step < γ − 1``; for larger steps it jumps from
    soft thresholding to the identity.

    Args:
        weight: The slope λ ≥ 0 at zero.
        gamma: The width γ > 2 (the paper's ``a``).

    Examples:
        >>> SCAD(1.0, 3.0)(torch.tensor([0.5, 1.5, 2.5, -4.0]), 1.0)
        tensor([ 0.0000,  0.5000,  2.0000, -4.0000])

    Reference: Fan and Li, "Variable Selection via Nonconcave Penalized Likelihood and its Oracle
    Properties", 2001.
    """

    weight: float
    gamma: float = 3.7

    def __post_init__(self) -> None:
        self._store(
            weight=arguments.nonnegative("weight", self.weight), gamma=arguments.above("gamma", self.gamma, 2)
        )

    def _new_sizes(self, sizes: Tensor, step: Tensor) -> Tensor:
        weight, gamma = self.weight, self.gamma
        soft = (sizes - step * weight).clamp_(min=0)
        curvature = 1 - step / (gamma - 1)
        middle = (sizes - step * (weight * gamma / (gamma - 1))) / curvature
        continuous = torch.minimum(sizes, torch.maximum(soft, middle))
        # The size at which staying put costs as much as soft thresholding, to a nonzero or to zero.
        jump = weight * torch.where(step < gamma + 1, (step + gamma + 1) / 2, (step * (gamma + 1)).sqrt())
        return torch.where(curvature > 0, continuous, torch.where(sizes > jump, sizes, soft))

    def _value(self, x: Tensor) -> Tensor:
        sizes = x.abs().clamp(max=self.gamma * self.weight)
        bend = (sizes - self.weight).clamp(min=0)
        return (self.weight * sizes - bend.square() / (2 * (self.gamma - 1))).sum()
