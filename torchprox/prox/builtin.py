"""What the library's operators share: value semantics, input checks and the working precision."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchprox.prox import arguments
from torchprox.prox.base import Number, Operator
from torchprox.roles import Role

_WORKING_DTYPE = {
    torch.float16: torch.float32,
    torch.bfloat16: torch.float32,
    torch.float32: torch.float32,
    torch.float64: torch.float64,
    torch.complex32: torch.complex64,
    torch.complex64: torch.complex64,
    torch.complex128: torch.complex128,
}


def widen(x: Tensor, *, copy: bool = False) -> Tensor:
    """``x`` in at least single precision."""
    return x.to(_WORKING_DTYPE[x.dtype], copy=copy)


def in_double(x: Tensor) -> Tensor:
    """``x`` in double precision, which on Apple's MPS means on the CPU."""
    return (x.cpu() if x.is_mps else x).to(torch.promote_types(x.dtype, torch.float64))


def follow(number: Number, x: Tensor) -> Number:
    """Give a tensor the device and the real dtype of ``x``; leave a plain number as it is."""
    return number.to(x.device, x.real.dtype) if isinstance(number, Tensor) else number


def indicator(feasible: Tensor, x: Tensor) -> Tensor:
    """0 if all of ``feasible`` is true and infinity otherwise, in the working precision of ``x``."""
    zero = x.new_zeros((), dtype=_WORKING_DTYPE[x.dtype]).real
    return zero.masked_fill(~feasible.all(), math.inf)


def is_library(prox: object) -> bool:
    """Whether this is one of our operators, and not a subclass that might do anything."""
    is_ours = isinstance(prox, Builtin) and type(prox).__module__.startswith("torchprox.prox.")
    return is_ours and all(map(is_library, getattr(prox, "terms", ())))


def later_field(default: Any) -> Any:
    """A keyword that is shown and saved only when it is set, so that older checkpoints keep their form."""
    return field(default=default, kw_only=True, metadata={"optional": True})


def _same(first: object, second: object) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.equal(first.cpu().double(), second.cpu().double())
    return type(first) is type(second) and first == second


@dataclass(frozen=True, eq=False, repr=False)
class Builtin(Operator):
    """An immutable operator whose dataclass fields are its settings.

    A subclass gives `_map` and `_value`, and may count on checked input in at least single precision.
    """

    _complex: ClassVar[bool] = True
    """Whether ``h`` has a meaning for complex entries."""

    def __call__(self, x: Tensor, step: Number) -> Tensor:
        self.check(x)
        result = widen(x.detach(), copy=True)
        step = self._checked_step(step, result)
        if result.numel():
            self._map(result, step)
        return result.to(x.dtype)

    def value(self, x: Tensor) -> Tensor:
        self.check(x)
        return self._value(x if self.constraint else widen(x))

    def check(self, x: Tensor) -> None:
        name = type(self).__name__
        if not isinstance(x, Tensor):
            raise TypeError(f"{name} acts on a torch.Tensor, got {type(x).__name__}")
        if x.dtype not in _WORKING_DTYPE:
            raise ValueError(f"{name} needs a float tensor of 16 bits or more, got {x.dtype}; use .float()")
        if x.layout != torch.strided:
            raise ValueError(f"{name} needs a dense tensor, got {x.layout}; use .to_dense()")
        if x.is_complex() and not self._complex:
            raise ValueError(
                f"{name} needs a real tensor, got {x.dtype}: complex numbers have no order. "
                "Store the real and imaginary parts as a real tensor (torch.view_as_real)"
            )
        for key, setting in self._broadcast_settings(x).items():
            if isinstance(setting, Tensor) and not arguments.broadcasts(setting, x):
                raise ValueError(
                    f"{name}'s {key} has shape {tuple(setting.shape)}, which does not broadcast to a tensor "
                    f"of shape {tuple(x.shape)}; reshape it, or give each parameter a group of its own"
                )
        dim, rank = getattr(self, "dim", None), max(x.ndim, 1)
        if dim is not None and not -rank <= dim < rank:
            raise ValueError(
                f"{name}'s dim={dim} is out of range for a tensor of shape {tuple(x.shape)}; "
                "choose another dim, or move this parameter to another group"
            )

    def for_layer(self, role: Role) -> Operator:
        """The operator as it acts on a weight with this role."""
        return self

    def map_all(self, xs: list[Tensor], steps: float | list[Tensor]) -> list[Tensor] | None:
        """The map of tensors on one device, which it may overwrite, if that saves launches."""
        return None

    def _broadcast_settings(self, x: Tensor) -> dict[str, Any]:
        return self._settings()

    @abstractmethod
    def _map(self, x: Tensor, step: Number) -> None:
        """Apply the map in place to a nonempty tensor. A tensor step is 0-d or shaped like ``x``."""

    @abstractmethod
    def _value(self, x: Tensor) -> Tensor:
        """``h(x)``. A constraint gets ``x`` in its own dtype, which sets the tolerance."""

    def _checked_step(self, step: Number, x: Tensor) -> Number:
        if not isinstance(step, Tensor):
            return arguments.nonnegative("step", step)
        if step.is_complex() or step.dtype == torch.bool:
            raise TypeError(f"step must hold real numbers, got a {step.dtype} tensor")
        if step.numel() == 1:
            return follow(step.detach().reshape(()), x)
        if not self.tensor_step:
            raise ValueError(
                f"{type(self).__name__} needs one step for the whole tensor, got a step of shape "
                f"{tuple(step.shape)}; pass a number"
            )
        if not arguments.broadcasts(step, x):
            raise ValueError(
                f"step must be a number or a tensor shaped like x, {tuple(x.shape)}, got {tuple(step.shape)}"
            )
        return follow(step.detach().expand(x.shape), x)

    def _settings(self) -> dict[str, Any]:
        values = ((each, getattr(self, each.name)) for each in fields(self))
        return {each.name: value for each, value in values if not each.metadata or value is not each.default}

    def _store(self, **settings: object) -> None:
        for key, setting in settings.items():
            object.__setattr__(self, key, setting)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Builtin) or type(other) is not type(self):
            return NotImplemented
        mine, theirs = ({k: v for k, v in vars(each).items() if v is not None} for each in (self, other))
        return mine.keys() == theirs.keys() and all(_same(mine[key], theirs[key]) for key in mine)

    def __hash__(self) -> int:
        return hash(
            (type(self), *(s.shape if isinstance(s, Tensor) else s for s in self._settings().values()))
        )

    def __repr__(self) -> str:
        shown = (
            f"{key}=<tensor of shape {tuple(s.shape)}>" if isinstance(s, Tensor) else f"{key}={s!r}"
            for key, s in self._settings().items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"
