"""Operators that treat each coordinate on its own and run as one in-place kernel."""

from __future__ import annotations

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchprox.prox import arguments
from torchprox.prox.base import Number, Piecewise
from torchprox.prox.builtin import Builtin, follow, indicator, widen

# torch.nn.functional.softshrink, whose stub does not admit the `out` that it takes.
_softshrink: Callable[..., Tensor] = torch.nn.functional.softshrink


def soft_threshold(x: Tensor, threshold: Number) -> None:
    """Move each entry of a real tensor towards zero by ``threshold``, in place, stopping at zero."""
    if isinstance(threshold, Tensor):
        x.sub_(x.clamp(-threshold, threshold))
    else:
        _softshrink(x, threshold, out=x)


def soft_threshold_all(xs: list[Tensor], steps: float | list[Tensor], weight: float = 1.0) -> None:
    """`soft_threshold` by ``weight · step`` on many tensors, in a few launches."""
    if isinstance(steps, list):  # the point of [x − threshold, x + threshold] that is nearest to zero
        upper = torch._foreach_add(xs, steps, alpha=weight)
        torch._foreach_add_(xs, steps, alpha=-weight)
        if xs[0].is_cpu:  # one pass, where the foreach form needs two
            for x, bound, zero in zip(xs, upper, itertools.repeat(xs[0].new_zeros(())), strict=False):
                torch.clamp(zero, x, bound, out=x)
        else:
            torch._foreach_clamp_max_(upper, 0.0)
            torch._foreach_maximum_(xs, upper)
    elif xs[0].is_cpu:
        for x in xs:
            _softshrink(x, steps * weight, out=x)
    else:
        cuts = torch._foreach_clamp_max(xs, steps * weight)
        torch._foreach_clamp_min_(cuts, -steps * weight)
        torch._foreach_sub_(xs, cuts)


def on_modulus(shrink: Callable[..., None], x: Tensor, *args: Number) -> None:
    """Run the in-place map ``shrink(x, *args)``; complex entries change in modulus and keep their phase."""
    if not x.is_complex():
        shrink(x, *args)
        return
    before = x.abs()
    after = before.clone()
    shrink(after, *args)
    x.mul_(torch.where(before == 0, 0.0, after / before))


class Kernel(Builtin):
    """A separable operator whose map is its `kernel`."""

    separable: ClassVar[bool] = True

    @abstractmethod
    def _numbers(self) -> tuple[Any, ...]:
        """What `kernel` takes after the step, tensors included."""

    @classmethod
    def kernel_all(cls, xs: list[Tensor], steps: float | list[Tensor], *coefficients: float) -> None:
        """`kernel` on many tensors of one device, in as few launches as can be."""
        for index, x in enumerate(xs):
            cls.kernel(x, steps[index] if isinstance(steps, list) else steps, *coefficients)

    def _piecewise(self) -> Piecewise | None:
        return None

    def _map(self, x: Tensor, step: Number) -> None:
        on_modulus(self.kernel, x, step, *(follow(number, x) for number in self._numbers()))

    def coefficients(self) -> tuple[float, ...] | None:
        # A subclass with its own __call__ computes something else, and the kernel would bypass it.
        if type(self).__call__ is not Builtin.__call__:
            return None
        numbers = self._numbers()
        for number in numbers:
            if type(number) is not float:
                return None
        return numbers

    def piecewise(self) -> Piecewise | None:
        owner: Any = next(cls for cls in type(self).__mro__ if "_piecewise" in vars(cls))
        inherited = type(self).__call__ is Builtin.__call__ and self.kernel is owner.kernel
        return self._piecewise() if inherited else None


@dataclass(frozen=True, eq=False, repr=False)
class L1(Kernel):
    """The lasso penalty ``h(x) = Σ weight_i·|x_i|``, whose map is soft thresholding.

    Complex entries shrink in modulus.

    Args:
        weight: The strength λ ≥ 0: a number, or a tensor that broadcasts to ``x``.

    Examples:
        >>> L1(0.5)(torch.tensor([2.0, 0.25, -1.0]), 1.0)
        tensor([ 1.5000,  0.0000, -0.5000])

    Reference: Tibshirani, "Regression Shrinkage and Selection via the Lasso", 1996.
    """

    weight: Number

    def __post_init__(self) -> None:
        self._store(weight=arguments.weights("weight", self.weight))

    @staticmethod
    def kernel(x: Tensor, step: Number, *coefficients: Number) -> None:
        soft_threshold(x, step * coefficients[0])

    @classmethod
    def kernel_all(cls, xs: list[Tensor], steps: float | list[Tensor], *coefficients: float) -> None:
        soft_threshold_all(xs, steps, coefficients[0])

    def _numbers(self) -> tuple[Number, ...]:
        return (self.weight,)

    def _piecewise(self) -> Piecewise:
        return Piecewise(l1=self.weight)

    def _value(self, x: Tensor) -> Tensor:
        return (x.abs() * follow(self.weight, x)).sum()


@dataclass(frozen=True, eq=False, repr=False)
class ElasticNet(Kernel):
    """The penalty ``h(x) = l1·‖x‖₁ + l2/2·‖x‖²``: soft thresholding, then division by ``1 + step·l2``.

    Args:
        l1: The strength of the L1 term: a number ≥ 0, or a tensor that broadcasts to ``x``.
        l2: The strength of the squared term, likewise.

    Examples:
        >>> ElasticNet(0.5, 1.0)(torch.tensor([2.0, 0.25]), 1.0)
        tensor([0.7500, 0.0000])

    Reference: Zou and Hastie, "Regularization and Variable Selection via the Elastic Net", 2005.
    """

    l1: Number
    l2: Number

    def __post_init__(self) -> None:
        self._store(l1=arguments.weights("l1", self.l1), l2=arguments.weights("l2", self.l2))

    @staticmethod
    def kernel(x: Tensor, step: Number, *coefficients: Number) -> None:
        l1, l2 = coefficients
        soft_threshold(x, step * l1)
        x.div_(1 + step * l2)

    @classmethod
    def kernel_all(cls, xs: list[Tensor], steps: float | list[Tensor], *coefficients: float) -> None:
        l1, l2 = coefficients
        soft_threshold_all(xs, steps, l1)
        if isinstance(steps, list):
            torch._foreach_div_(xs, torch._foreach_add(torch._foreach_mul(steps, l2), 1.0))
        else:
            torch._foreach_div_(xs, 1 + steps * l2)

    def _numbers(self) -> tuple[Number, ...]:
        return self.l1, self.l2

    def _piecewise(self) -> Piecewise:
        return Piecewise(l1=self.l1, l2=self.l2)

    def _value(self, x: Tensor) -> Tensor:
        size = x.abs()
        return (size * (follow(self.l1, x) + follow(self.l2, x) / 2 * size)).sum()


class _Interval(Kernel):
    """A constraint whose numbers are a lower and an upper bound."""

    constraint: ClassVar[bool] = True
    _complex: ClassVar[bool] = False

    @staticmethod
    def kernel(x: Tensor, step: Number, *coefficients: Any) -> None:
        lower, upper = coefficients
        if isinstance(lower, Tensor) or isinstance(upper, Tensor):
            x.clamp_(min=lower).clamp_(max=upper)
        else:
            x.clamp_(lower, upper)

    @classmethod
    def kernel_all(cls, xs: list[Tensor], steps: float | list[Tensor], *coefficients: float) -> None:
        if xs[0].is_cpu:
            super().kernel_all(xs, steps, *coefficients)
        else:
            torch._foreach_clamp_min_(xs, coefficients[0])
            torch._foreach_clamp_max_(xs, coefficients[1])

    def _piecewise(self) -> Piecewise:
        lower, upper = self._numbers()
        return Piecewise(lower=lower, upper=upper)

    def _value(self, x: Tensor) -> Tensor:
        # Feasible means unmoved by the projection, which allows for bounds that the dtype cannot hold.
        projected = widen(x.detach(), copy=True)
        self._map(projected, 0.0)
        return indicator(projected.to(x.dtype) == x, x)


@dataclass(frozen=True, eq=False, repr=False)
class Box(_Interval):
    """The constraint ``lower ≤ x ≤ upper`` on each coordinate. The map clamps, whatever the step.

    Args:
        lower: A number, ``-math.inf`` for none, or a tensor that broadcasts to ``x``.
        upper: Likewise, and nowhere below ``lower``.

    Examples:
        >>> Box(-1.0, 1.0)(torch.tensor([2.0, 0.25, -3.0]), 0.1)
        tensor([ 1.0000,  0.2500, -1.0000])
    """

    lower: Number = -math.inf
    upper: Number = math.inf

    def __post_init__(self) -> None:
        self._store(lower=arguments.reals("lower", self.lower), upper=arguments.reals("upper", self.upper))
        lower, upper = (torch.as_tensor(b, dtype=torch.float64, device="cpu") for b in self._numbers())
        try:
            lower, upper = torch.broadcast_tensors(lower, upper)
        except RuntimeError:
            raise ValueError(
                f"lower and upper must broadcast together, got shapes {tuple(lower.shape)} "
                f"and {tuple(upper.shape)}"
            ) from None
        empty = (lower > upper) | lower.isposinf() | upper.isneginf()
        if empty.any():
            raise ValueError(
                "lower must be at most upper, with a finite number in the interval, "
                f"got lower={lower[empty][0].item()} and upper={upper[empty][0].item()}"
            )

    def _numbers(self) -> tuple[Number, ...]:
        return self.lower, self.upper


@dataclass(frozen=True, eq=False, repr=False)
class NonNegative(_Interval):
    """The constraint ``x ≥ 0``. The map sets negative entries to zero, whatever the step.

    Examples:
        >>> NonNegative()(torch.tensor([2.0, -3.0]), 0.1)
        tensor([2., 0.])
    """

    def _numbers(self) -> tuple[Number, ...]:
        return 0.0, math.inf


@dataclass(frozen=True, eq=False, repr=False)
class ElasticBox(Kernel):
    """An elastic net on a box, which any sum of the operators above comes to."""

    l1: Number = 0.0
    l2: Number = 0.0
    lower: Number = -math.inf
    upper: Number = math.inf

    def joined(self, other: Piecewise) -> ElasticBox:
        """The sum with another such term. Raises ``ValueError`` if their boxes do not meet."""
        box = Box(
            _tighter(self.lower, other.lower, is_lower=True),
            _tighter(self.upper, other.upper, is_lower=False),
        )
        return ElasticBox(self.l1 + other.l1, self.l2 + other.l2, box.lower, box.upper)

    @property
    def has_l1(self) -> bool:
        return isinstance(self.l1, Tensor) or self.l1 != 0

    @property
    def has_l2(self) -> bool:
        return isinstance(self.l2, Tensor) or self.l2 != 0

    @property
    def is_cone(self) -> bool:
        """Whether each bound is zero or absent."""
        bounds = (torch.as_tensor(bound, device="cpu") for bound in (self.lower, self.upper))
        return all(((bound == 0) | bound.isinf()).all() for bound in bounds)

    def contains(self, low: float, high: float) -> bool:
        """Whether each entry's interval holds this one."""
        return bool(torch.as_tensor(self.lower <= low).all() and torch.as_tensor(self.upper >= high).all())

    @staticmethod
    def kernel(x: Tensor, step: Number, *coefficients: Number) -> None:
        ElasticNet.kernel(x, step, *coefficients[:2])
        Box.kernel(x, step, *coefficients[2:])

    @classmethod
    def kernel_all(cls, xs: list[Tensor], steps: float | list[Tensor], *coefficients: float) -> None:
        ElasticNet.kernel_all(xs, steps, *coefficients[:2])
        Box.kernel_all(xs, steps, *coefficients[2:])

    def _numbers(self) -> tuple[Number, ...]:
        return self.l1, self.l2, self.lower, self.upper

    def _piecewise(self) -> Piecewise:
        return Piecewise(self.l1, self.l2, self.lower, self.upper)

    def _value(self, x: Tensor) -> Tensor:
        return ElasticNet(self.l1, self.l2).value(x) + Box(self.lower, self.upper).value(x)


def _tighter(first: Number, second: Number, *, is_lower: bool) -> Number:
    if isinstance(first, Tensor):
        first = first if first.is_floating_point() else first.double()
        return first.clamp(min=second) if is_lower else first.clamp(max=second)  # type: ignore[arg-type]
    if isinstance(second, Tensor):
        return _tighter(second, first, is_lower=is_lower)
    return max(first, second) if is_lower else min(first, second)
