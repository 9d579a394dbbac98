"""Checks of single arguments, for the operators and all above them.

Each check returns the value in the form that is stored.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from torchprox.prox.base import Number


def real(name: str, value: object) -> float:
    """A real number, possibly infinite. NumPy scalars and 0-d tensors count."""
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        got = f"a tensor of shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
        raise TypeError(f"{name} must be a real number, got {got}")
    if math.isnan(value):
        raise ValueError(f"{name} must be a real number, got nan")
    return float(value)


def nonnegative(name: str, value: object) -> float:
    """A finite number that is zero or more."""
    number = real(name, value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, got {value!r}")
    return number


def above(name: str, value: object, bound: float) -> float:
    """A finite number greater than ``bound``."""
    number = real(name, value)
    if not bound < number < math.inf:
        raise ValueError(f"{name} must be finite and greater than {bound}, got {value!r}")
    return number


def reals(name: str, value: object) -> Number:
    """A real number, or a private copy of a tensor of them."""
    if not isinstance(value, Tensor) or value.ndim == 0:
        try:
            return real(name, value)
        except TypeError:
            raise TypeError(f"{name} must be a real number or a torch.Tensor, got {value!r}") from None
    if value.dtype == torch.bool or value.is_complex():
        raise TypeError(
            f"{name} must hold real numbers, got a {value.dtype} tensor; convert it with .float()"
        )
    if value.isnan().any():
        raise ValueError(f"{name} must hold real numbers, got a tensor that contains nan")
    return value.detach().clone()


def weights(name: str, value: object) -> Number:
    """A finite number that is zero or more, or a private copy of a tensor of them."""
    stored = reals(name, value)
    if not isinstance(stored, Tensor):
        return nonnegative(name, stored)
    bad = stored[(stored < 0) | stored.isinf()]
    if bad.numel():
        raise ValueError(f"{name} must be finite and at least 0, got a tensor that contains {bad[0].item()}")
    return stored


def indices(name: str, value: Any) -> Tensor:
    """A private copy of a nonempty tensor or list of whole numbers from 0."""
    given = (
        torch.as_tensor(value)
        if isinstance(value, Tensor | list | tuple) or hasattr(value, "__array__")
        else None
    )
    if given is None or given.dtype == torch.bool or given.is_complex() or not given.numel():
        raise TypeError(f"{name} must be a tensor of integers, got {value!r}")
    if (given < 0).any() or (given != given.long()).any():
        raise ValueError(f"{name} must hold whole numbers from 0, got {value!r}")
    return given.detach().long().clone()


def integer(name: str, value: object, minimum: float = -math.inf) -> int:
    """A whole number that is ``minimum`` or more."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value!r}")
    return int(value)


def optional_dim(value: object) -> int | None:
    """A dimension, or ``None`` for the whole tensor."""
    return None if value is None else integer("dim", value)


def flag(name: str, value: object) -> bool:
    """``True`` or ``False``."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def function(name: str, value: Any) -> Any:
    """Something to call, and not a class that was meant to be instantiated."""
    if isinstance(value, type):
        raise TypeError(f"{name} is the class {value.__name__}; pass an instance, {value.__name__}(...)")
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {value!r}")
    return value


def nearest(word: object, choices: Iterable[str]) -> str | None:
    """The choice that ``word`` is most likely a slip for, if any."""
    lowered = {choice.lower(): choice for choice in choices}
    found = get_close_matches(str(word).lower(), lowered, n=1)
    return lowered[found[0]] if found else None


def broadcasts(tensor: Tensor, x: Tensor) -> bool:
    """Whether ``tensor`` can be expanded to the shape of ``x``."""
    sizes = zip(reversed(tensor.shape), reversed(x.shape), strict=False)
    return tensor.ndim <= x.ndim and all(size in (1, target) for size, target in sizes)
