"""The update in one compiled pass over memory."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox.core.update.blocks import Row, bundled
from torchprox.core.update.compiled import CompiledKernel, flat_row
from torchprox.core.update.kernel import Recipe, update
from torchprox.core.vectors import Vector

WIDTH = 8
"""The most parameters per call. More would save call overhead, and cost compile time."""

_kernels: dict[tuple[Any, ...], CompiledKernel | None] = {}
_warned = False


def plan_fused(
    recipe: Recipe, named: dict[str, Vector], numbers: dict[str, Any]
) -> tuple[list[Callable[[], Any]], dict[str, Vector] | None]:
    """The compiled calls that make the update, and the tensors that they leave out. Writes nothing."""
    like = named["x"][0]
    packed = torch.tensor(list(numbers.values()), dtype=like.dtype, device="cpu")
    packed = packed.to(like.device, non_blocking=True)
    kernel = _ready_kernel(recipe, named, tuple(numbers), packed)
    if kernel is None:
        return [], named
    taken: list[Row] = []
    left_out: list[Row] = []
    for row in zip(*named.values(), strict=True):
        flat = flat_row(row)
        if flat is None:
            left_out.append(row)
        else:
            taken.append(flat)
    return kernel.bind(packed, taken), bundled(named, left_out) if left_out else None


def _ready_kernel(
    recipe: Recipe, named: dict[str, Vector], number_names: tuple[str, ...], packed: Tensor
) -> CompiledKernel | None:
    """The update's kernel, compiled on first use; ``None``, after one warning, if there can be none."""
    x = named["x"]
    width = _width(len(x))
    key = (recipe, tuple(named), number_names, width, x[0].dtype, x[0].device)
    try:
        if key not in _kernels:
            _kernels[key] = _compile(recipe, tuple(named), number_names, width, x[0])
        kernel = _kernels[key]
        if kernel is not None:
            kernel.rehearse(packed)
    except Exception as error:  # torch.compile has many ways to be missing or to refuse
        _kernels[key] = None
        _warn_once(error)
    return _kernels[key]


def _width(parameters: int) -> int:
    """The parameters per call. A small model gets a narrow kernel, which compiles sooner."""
    return next((width for width in (2, 4) if parameters <= width <= WIDTH), WIDTH)


def _compile(
    recipe: Recipe, vector_names: tuple[str, ...], number_names: tuple[str, ...], width: int, like: Tensor
) -> CompiledKernel:
    def body(packed: Tensor, vectors: list[Vector]) -> None:
        named = {name: vectors[place] for place, name in enumerate(vector_names)}
        update(recipe, named, {name: packed[place] for place, name in enumerate(number_names)})

    return CompiledKernel(body, len(number_names), len(vector_names), width, like)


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
