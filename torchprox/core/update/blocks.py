"""Running an elementwise function over blocks that stay in cache, which also bounds its temporaries."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from torchprox.core.vectors import Vector

CPU_BLOCK = 1 << 19
DEVICE_BLOCK = 1 << 25  # large enough that launches cost little

Row = tuple[Tensor, ...]
"""One parameter's tensor from each vector."""


def flatten(tensors: Vector) -> Vector | None:
    """Flat views in which equal positions correspond, or ``None`` if the layouts differ or have gaps."""
    if all(map(Tensor.is_contiguous, tensors)):
        return [tensor.view(-1).detach() for tensor in tensors]
    order = sorted(range(tensors[0].dim()), key=tensors[0].stride, reverse=True)
    permuted = [tensor.permute(order) for tensor in tensors]
    if all(map(Tensor.is_contiguous, permuted)):
        return flatten(permuted)
    return None


def blocks(named: dict[str, Vector], limit: int | None = None) -> Iterator[dict[str, Vector]]:
    """Cut large tensors and bundle small ones, so that each block has about the same number of entries."""
    x = named["x"]
    if limit is None:
        limit = CPU_BLOCK if x[0].is_cpu else DEVICE_BLOCK
    if sum(map(Tensor.numel, x)) <= limit:
        yield named
        return
    bundle: list[Row] = []
    size = 0
    for tensors in zip(*named.values(), strict=True):
        numel = tensors[0].numel()
        flat = flatten(list(tensors)) if numel > limit else None
        if flat is not None:
            for pieces in zip(*(tensor.split(limit) for tensor in flat), strict=True):
                yield bundled(named, [pieces])
            continue
        if bundle and size + numel > limit:
            yield bundled(named, bundle)
            bundle = []
            size = 0
        bundle.append(tensors)
        size += numel
    if bundle:
        yield bundled(named, bundle)


def bundled(named: dict[str, Vector], rows: list[Row]) -> dict[str, Vector]:
    """Vectors with the same names, from one row of tensors per parameter."""
    return {name: [row[column] for row in rows] for column, name in enumerate(named)}
