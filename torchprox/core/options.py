"""The keywords that all optimizers share, and the rules that hyperparameters must meet."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, TypedDict

import torch

from torchprox.prox import arguments
from torchprox.prox.base import Hook, Number

Rule = Callable[[str, Any], Any]
"""Takes an argument's name and value; returns the value as plain data, or raises."""


class SharedOptions(TypedDict, total=False):
    """The keywords of every optimizer; `ProxOptimizer` describes them."""

    prox: Hook | None
    weight_decay: float
    maximize: bool
    max_grad_norm: float | None
    model: torch.nn.Module | None
    check_finite: bool
    grad_scaler: torch.amp.GradScaler | None
    fused: bool
    seed: int
    output: str


def number(
    low: float = 0.0, high: float = math.inf, *, open_low: bool = False, open_high: bool = False
) -> Rule:
    """A finite real number in an interval."""
    opening = "(" if open_low else "["
    closing = ")" if open_high or high == math.inf else "]"
    interval = f"{opening}{low:g}, {high:g}{closing}"

    def rule(name: str, value: Any) -> float:
        if isinstance(value, torch.Tensor) and value.numel() == 1:
            value = value.item()
        result = arguments.real(name, value)
        on_open_end = (open_low and result == low) or (open_high and result == high)
        if not (math.isfinite(result) and low <= result <= high) or on_open_end:
            raise ValueError(f"{name} must be in {interval}, got {value!r}")
        return result

    return rule


def integer(low: int) -> Rule:
    """A whole number, at least ``low``."""

    def rule(name: str, value: Any) -> int:
        if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
            raise ValueError(f"{name} must be an integer of at least {low}, got {value!r}")
        return arguments.integer(name, value, low)

    return rule


def choice(*allowed: str) -> Rule:
    """One of a few words."""

    def rule(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in allowed:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
        return value

    return rule


def optional(rule: Rule) -> Rule:
    """``None``, or a value that meets ``rule``."""
    return lambda name, value: None if value is None else rule(name, value)


def pair(rule: Rule) -> Rule:
    """Two values that each meet ``rule``."""

    def both(name: str, value: Any) -> tuple[Any, Any]:
        if not isinstance(value, tuple | list) or len(value) != 2:
            raise ValueError(f"{name} must be a pair of numbers, got {value!r}")
        return rule(f"{name}[0]", value[0]), rule(f"{name}[1]", value[1])

    return both


def instance(kind: type, wanted: str) -> Rule:
    """An instance of a class."""

    def rule(name: str, value: Any) -> Any:
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be {wanted}, got {value!r}")
        return value

    return rule


non_negative = number()
positive = number(open_low=True)
fraction = number(0, 1)
positive_fraction = number(0, 1, open_low=True)
below_one = number(0, 1, open_high=True)
count = integer(1)
flag = arguments.flag
function = arguments.function


def closure(name: str, value: Any) -> Any:
    """One of a method's closures. Only ``full_closure`` may not be left out."""
    if name == "full_closure" and value is None:
        raise TypeError(
            "this method needs full_closure, which computes the gradient over all the data for its "
            "snapshots. With a loss_fn that takes a batch and returns its mean loss, add\n\n"
            "    full_closure=torchprox.full_pass(loader, loss_fn)\n\n"
            "ProxShampoo and ProxAdamW need no closure."
        )
    return optional(function)(name, value)


def learning_rate(name: str, value: Any) -> Number:
    """A non-negative number; a one-element tensor stays a tensor, as schedulers fill it in place."""
    checked = non_negative(name, value)
    return value if isinstance(value, torch.Tensor) else checked


GROUP_RULES: dict[str, Rule] = {
    "lr": learning_rate,
    "prox": optional(function),
    "weight_decay": non_negative,
    "maximize": flag,
}
COMMON_RULES: dict[str, Rule] = {
    "max_grad_norm": optional(positive),
    "seed": integer(0),
    "output": choice("last", "uniform"),
}
RUNTIME_RULES: dict[str, Rule] = {
    "model": optional(instance(torch.nn.Module, "a torch.nn.Module")),
    "check_finite": flag,
    "grad_scaler": optional(instance(torch.amp.GradScaler, "a torch.amp.GradScaler")),
    "fused": lambda name, value: flag(name, False if value is None else value),  # torch's default is None
}
SHARED_DEFAULTS: SharedOptions = {
    "prox": None,
    "weight_decay": 0.0,
    "maximize": False,
    "max_grad_norm": None,
    "seed": 0,
    "output": "last",
    "model": None,
    "check_finite": True,
    "grad_scaler": None,
    "fused": False,
}


def refuse_unknown(method: str, given: Iterable[str], own: Iterable[str]) -> None:
    """Raise ``TypeError`` for a keyword that is not a shared one. ``own`` are the method's, for the hint."""
    for name in given:
        if name not in SHARED_DEFAULTS:
            near = arguments.nearest(name, [*own, *SHARED_DEFAULTS])
            hint = f"; did you mean {near!r}?" if near else ""
            raise TypeError(f"{method} got an unexpected keyword argument {name!r}{hint}")
