"""What modules keep between calls: their attributes, and the contents of the containers among those."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from operator import is_
from typing import Any

from torch import Tensor, nn

DEPTH = 3
"""How far containers within containers are followed. A plain object counts as the dict of its attributes."""


class ModuleState:
    """It holds references, and copies no tensor."""

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        self._saved = {
            module: (type(module), module.training, _containers(vars(module), DEPTH)) for module in modules
        }

    def changed(self, modules: Iterable[nn.Module]) -> list[nn.Module]:
        return [module for module in modules if any(_differs(*each) for each in self._saved[module][2])]

    def restore(self) -> None:
        for module, (kind, training, containers) in self._saved.items():
            if type(module) is not kind:  # a lazy module has taken its shape
                module.training = training
                continue
            for container, contents in containers:
                if _differs(container, contents):
                    _refill(container, contents)


def _containers(value: Any, depth: int) -> list[tuple[Any, list[Any]]]:
    """Each container with its contents."""
    if not isinstance(value, dict | list | set | deque):
        is_plain_object = hasattr(value, "__dict__") and not (callable(value) or isinstance(value, Tensor))
        return _containers(vars(value), depth) if is_plain_object else []
    contents = _contents(value)
    found = [(value, contents)]
    if depth > 1:
        for item in contents:
            if item is not None and not isinstance(item, str | int | float | nn.Module):
                found += _containers(item, depth - 1)
    return found


def _contents(container: Any) -> list[Any]:
    return [*container.keys(), *container.values()] if isinstance(container, dict) else list(container)


def _differs(container: Any, contents: list[Any]) -> bool:
    if not container:
        return bool(contents)
    now = _contents(container)
    return len(now) != len(contents) or not all(map(is_, now, contents))


def _refill(container: Any, contents: list[Any]) -> None:
    container.clear()
    if isinstance(container, dict):
        count = len(contents) // 2
        for key, value in zip(contents[:count], contents[count:], strict=True):
            container[key] = value
    elif isinstance(container, set):
        container.update(contents)
    else:
        container.extend(contents)
