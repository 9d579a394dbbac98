"""Making the parameters hold another point for one evaluation."""

from __future__ import annotations

import torch
from torch import Tensor

from torchprox.core import shards
from torchprox.core.vectors import Vector


def owns_memory(tensor: Tensor) -> bool:
    """Whether nothing else can be reaching this tensor's memory.

    Views, flat buffers, shards, NumPy arrays and other processes all show in the storage. A captured
    device graph holds a bare address that does not show, so only CPU tensors qualify.
    """
    if not tensor.is_cpu or type(tensor) not in shards.PLAIN:
        return False
    storage = tensor.untyped_storage()
    users = torch._C._storage_Use_Count(storage._cdata)  # the tensor and `storage` are two
    return users <= 2 and storage.resizable() and not storage.is_shared()


class Swap:
    """Lends the parameters other values until `restore`.

    A parameter that owns its memory is pointed at the other tensor, which moves no data. Any other is
    overwritten in place, so that whatever shares its memory sees the new values too.
    """

    def __init__(self) -> None:
        self._pointed: list[tuple[Tensor, Tensor]] = []
        self._copied: list[tuple[Tensor, Tensor]] = []

    def move(self, params: Vector, point: Vector) -> None:
        values = []
        for param, value in zip(params, point, strict=True):
            if value.dtype is param.dtype and value.stride() == param.stride() and owns_memory(param):
                self._pointed.append((param, param.data))
                param.data = value
            else:
                weights = shards.local(param)
                self._copied.append((weights, weights.clone()))
                values.append(value)
        # Parameters may overlap, so all are saved before any is written.
        for (weights, _), value in zip(self._copied, values, strict=True):
            weights.copy_(value)
        torch.clear_autocast_cache()

    def restore(self) -> None:
        """Give the parameters their own values back. Safe to repeat after an interruption."""
        for param, own in self._pointed:
            param.data = own
        for weights, own in self._copied:
            weights.copy_(own)
        self._pointed, self._copied = [], []
        torch.clear_autocast_cache()
