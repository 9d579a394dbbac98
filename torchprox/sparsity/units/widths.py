"""The widths at which runtimes are quick: their convolutions take channels a few at a time."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from torchprox.sparsity.units.graph import UnitGraph


def roundable(graph: UnitGraph, free: Tensor) -> Iterator[tuple[Tensor, int]]:
    """For each convolution whose channels are ``free`` units of their own, those and the multiple to keep."""
    for weight, dim in graph.makes:
        units = graph.units[weight, dim]
        width = len(units)
        multiple = 8 if width >= 64 else 4
        are_single_channels = len(units.unique()) == width
        is_wide_convolution = weight.dim() > 2 and width >= 32
        if is_wide_convolution and are_single_channels and width % multiple == 0 and free[units].all():
            yield units, multiple
