"""The update in one compiled pass over memory."""

from __future__ import annotations

import warnings
from array import array
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox.core.update import compiled
from torchprox.core.update.blocks import Row, bundled
from torchprox.core.update.kernel import Recipe, update
from torchprox.core.vectors import Vector

WIDTH = 8
"""The most parameters per call. More would save call overhead, and cost compile time."""

_TYPECODES = {torch.float32: "f", torch.float64: "d"}
_kernels: dict[tuple[Any, ...], Any] = {}
_warned = False


def plan_fused(
    recipe: Recipe, named: dict[str, Vector], numbers: dict[str, Any]
) -> tuple[list[Callable[[], Any]], dict[str, Vector] | None]:
    """The compiled calls that make the update, and the tensors that they leave out. Writes nothing."""
    kernel, like = _find_kernel(recipe, named, numbers), named["x"][0]
    if kernel is None:
        return [], named
    values = array(_TYPECODES[like.dtype], numbers.values())
    packed = torch.frombuffer(values, dtype=like.dtype)  # in a fraction of torch.tensor's time
    packed = packed if like.is_cpu else packed.to(like.device, non_blocking=True)
    if kernel.takes(vectors := list(named.values())):
        return kernel.bind(packed, vectors), None
    taken: list[Row] = []
    rest: list[Row] = []
    for row in zip(*vectors, strict=True):
        (taken if kernel.takes([[tensor] for tensor in row]) else rest).append(row)
    return kernel.bind(packed, list(bundled(named, taken).values())) if taken else [], bundled(named, rest)


def _find_kernel(recipe: Recipe, named: dict[str, Vector], numbers: dict[str, Any]) -> Any:
    """The update's kernel, compiled on first use; ``None``, after one warning, if there can be none."""
    x = named["x"]
    width = min(WIDTH, 2 if len(x) <= 2 else 4 if len(x) <= 4 else WIDTH)
    form = (recipe, tuple(named), tuple(numbers), width)
    key = (*form, x[0].dtype, x[0].device)
    if key not in _kernels:
        try:
            _kernels[key] = _compile(*form, x[0])
        except Exception as error:  # torch.compile has many ways to be missing or to refuse
            _kernels[key] = None
            _warn_once(error)
    return _kernels[key]


def _compile(
    recipe: Recipe, names: tuple[str, ...], numbers: tuple[str, ...], width: int, like: Tensor
) -> Any:
    def body(packed: Tensor, vectors: list[Vector]) -> None:
        v = {name: vectors[index] for index, name in enumerate(names)}
        update(recipe, v, {name: packed[index] for index, name in enumerate(numbers)})

    return compiled.build(body, len(numbers), len(names), width, like)


def _warn_once(error: Exception) -> None:
    global _warned
    if not _warned:
        _warned = True
        reason = " ".join(str(error).split())[:200]
        warnings.warn(
            f"fused=True could not compile its kernel ({reason}), so the default path is used. "
            "Install a C++ compiler (Triton on a GPU), or pass fused=False.",
            stacklevel=2,
        )
