"""What every proximal operator is, and what the optimizers ask of one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from torch import Tensor

Number = float | Tensor
Hook = Callable[[Tensor, Number], Tensor | None]


class Piecewise(NamedTuple):
    """``h(x) = l1·|x| + l2/2·x²`` on ``[lower, upper]``: the family the Newton solver handles."""

    l1: Number = 0.0
    l2: Number = 0.0
    lower: Number = -float("inf")
    upper: Number = float("inf")


class Operator(ABC):
    """A regulariser ``h`` together with its proximal map. A subclass needs only ``__call__`` and `value`."""

    convex: ClassVar[bool] = True
    """Whether ``h`` is convex, as the subproblem of `ProxLBFGS` needs."""
    separable: ClassVar[bool] = False
    """Whether each coordinate is treated on its own."""
    constraint: ClassVar[bool] = False
    """Whether ``h`` is the indicator of a set, so that the map is a projection."""
    tensor_step: ClassVar[bool] = True
    """Whether the step may differ between coordinates."""

    @abstractmethod
    def __call__(self, x: Tensor, step: Number) -> Tensor:
        """Return ``argmin_z h(z) + Σ (z_i − x_i)² / (2 step_i)``, leaving ``x`` alone."""

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """Return ``h(x)``."""

    def __add__(self, other: Operator) -> Operator:
        """The operator of the sum of the two; see `Sum`."""
        from torchprox.prox.sums import Sum

        return Sum((self, other)) if isinstance(other, Operator) else NotImplemented

    def constraint_part(self) -> Operator | None:
        """The constraint that ``h`` holds, without any penalty."""
        return self if self.constraint else None

    def check(self, x: Tensor) -> None:  # noqa: B027
        """Raise ``ValueError`` if the operator cannot act on a tensor of this shape and dtype."""

    def coefficients(self) -> tuple[float, ...] | None:
        """The numbers that `kernel` takes, or ``None`` if this operator cannot run as a kernel."""
        return None

    @staticmethod
    def kernel(x: Tensor, step: Number, *coefficients: Number) -> None:
        """Apply the map in place to any slice of a real tensor, in a form that ``torch.compile`` traces."""
        raise NotImplementedError

    def piecewise(self) -> Piecewise | None:
        """For the Newton solver: its settings as an elastic net within bounds, or ``None``."""
        return None
