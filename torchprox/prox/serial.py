"""The library's operators as plain data, for checkpoints and configuration files."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import MISSING, fields
from typing import Any

import torch

from torchprox import prox
from torchprox.prox.arguments import nearest
from torchprox.prox.base import Operator
from torchprox.prox.builtin import Builtin

_CLASSES: dict[str, type[Builtin]] = {
    name: cls for name in prox.__all__ if issubclass(cls := getattr(prox, name), Builtin)
}

# Callbacks save an optimizer's groups as they are, and torch.load then meets the operators themselves.
torch.serialization.add_safe_globals(list(_CLASSES.values()))


def to_data(op: object) -> dict[str, Any] | None:
    """The name and arguments of a library operator, or ``None`` for anything else, subclasses included.

    Examples:
        >>> to_data(prox.L1(0.1))
        {'name': 'L1', 'weight': 0.1}
    """
    name = type(op).__name__
    if not isinstance(op, Builtin) or _CLASSES.get(name) is not type(op):
        return None
    if isinstance(op, prox.Sum):
        terms = [to_data(term) for term in op.terms]
        return None if None in terms else {"name": name, "terms": terms}
    return {"name": name, **op._settings()}


def from_data(data: Mapping[str, Any]) -> Operator:
    """Build the operator that ``data`` describes. A list stands for a tensor, but in ``dims`` and ``terms``.

    Raises:
        ValueError: For any fault in ``data``.

    Examples:
        >>> from_data({"name": "Box", "lower": 0, "upper": 1})
        Box(lower=0.0, upper=1.0)
    """
    if not isinstance(data, Mapping) or "name" not in data:
        raise ValueError(f"an operator needs a name, as in {{'name': 'L1', 'weight': 0.1}}, got {data!r}")
    settings = dict(data)
    name = settings.pop("name")
    if not isinstance(name, str) or name not in _CLASSES:
        raise ValueError(f"unknown operator {name!r}. {_advice(name, _CLASSES)}")
    known = {field.name: field for field in fields(_CLASSES[name])}
    for key in settings:
        if key not in known:
            raise ValueError(f"{name} has no argument {key!r}. {_advice(key, known)}")
    missing = [key for key, field in known.items() if field.default is MISSING and key not in settings]
    if missing:
        raise ValueError(f"{name} needs a value for {' and '.join(missing)}, got {data!r}")
    try:
        return _CLASSES[name](**{key: _setting(key, value) for key, value in settings.items()})
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}: {error}") from None


def _setting(key: str, value: object) -> object:
    if not isinstance(value, list) or key == "dims":
        return value
    if key == "terms":
        return [from_data(term) for term in value]
    try:
        return torch.tensor(value, dtype=torch.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{key} must be a rectangular list of numbers, got {value!r}") from None


def _advice(word: object, choices: Collection[str]) -> str:
    if not choices:
        return "It takes none"
    near = nearest(word, choices)
    guess = f"Did you mean {near!r}? " if near else ""
    return f"{guess}The choices are {', '.join(sorted(choices))}"
