"""Making the parameters hold another point for one evaluation."""

from __future__ import annotations

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.hosts.internals import own_their_memory
from torchprox.core.vectors import Vector


class Swap:
    """Gives the parameters other values until `restore`.

    A parameter that owns its memory is pointed at the other tensor, which moves no data. Any other is
    overwritten in place, so that whatever shares its memory sees the new values too.
    """

    _copied: tuple[Vector, Vector] | None = None

    def __init__(self) -> None:
        self._pointed: list[tuple[Tensor, Tensor]] = []

    def move(self, params: Vector, point: Vector) -> None:
        weights = []
        values = []
        for param, value, owned in zip(params, point, own_their_memory(params), strict=True):
            if owned and value.dtype is param.dtype and value.stride() == param.stride():
                self._pointed.append((param, param.data))
                param.data = value
            else:
                weights.append(shards.local(param))
                values.append(value)
        if weights:  # parameters may overlap, so all are saved before any is written
            self._copied = weights, vectors.clone(weights)
            vectors.copy_(weights, values)
        torch.clear_autocast_cache()

    def restore(self) -> None:
        """Give the parameters their own values back. Safe to repeat after an interruption."""
        for param, own in self._pointed:
            param.data = own
        if self._copied:
            vectors.copy_(*self._copied)
        self._pointed = []
        self._copied = None
        torch.clear_autocast_cache()
