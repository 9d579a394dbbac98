"""The update in one compiled pass over memory."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchprox.core import compiled
from torchprox.core.blocks import Row, bundled, flatten
from torchprox.core.kernel import Recipe, update
from torchprox.core.vectors import Vector


def run_fused(recipe: Recipe, named: dict[str, Vector], numbers: dict[str, Any]) -> dict[str, Vector] | None:
    """Update the tensors that a compiled kernel can take, and return the others, if any."""
    x = named["x"]
    form = (recipe, tuple(named), tuple(numbers), min(compiled.WIDTH, len(x)))
    key = (form, x[0].dtype, x[0].device)
    kernel = compiled.find(key, lambda: _build(*form, x[0]))
    if kernel is None:
        return named
    packed = compiled.pack(numbers.values(), x[0].dtype)
    if kernel.direct is not None and kernel.direct(packed, list(named.values())):
        return None

    rows, rest = _flat_rows(named)
    packed, width = packed.to(x[0].device, non_blocking=True), form[-1]
    for start in range(0, len(rows), width):
        try:
            kernel(packed, rows[start : start + width])
        except compiled.CompileError as error:  # unusual tensors made it compile again
            compiled.give_up(key, error)
            rest += rows[start:]
            break
    return bundled(named, rest) if rest else None


def _build(
    recipe: Recipe, names: tuple[str, ...], numbers: tuple[str, ...], width: int, like: Tensor
) -> compiled.Kernel:
    def body(packed: Tensor, vectors: list[Vector]) -> None:
        v = {name: vectors[index] for index, name in enumerate(names)}
        update(recipe, v, {name: packed[index] for index, name in enumerate(numbers)})

    return compiled.Kernel(body, len(numbers), len(names), width, like)


def _flat_rows(named: dict[str, Vector]) -> tuple[list[Row], list[Row]]:
    """Flat views of each parameter's tensors, and the tensors that a kernel cannot take."""
    rows, rest = [], []
    for tensors in zip(*named.values(), strict=True):
        # Lengths 0 and 1 would each be compiled separately, and autograd's symbolic zeros have no memory.
        suitable = tensors[0].numel() > 1 and not any(tensor._is_zerotensor() for tensor in tensors)
        flat = flatten(list(tensors)) if suitable else None
        if flat is None:
            rest.append(tensors)
        else:
            rows.append(tuple(flat))
    return rows, rest
