"""Restoring buffers, such as BatchNorm's statistics, after an evaluation that must not count."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torchprox.core import vectors
from torchprox.core.hosts.internals import buffer_slots


class SavedBuffers:
    """Which tensors some modules hold as buffers, and their values."""

    def __init__(self) -> None:
        self.slots: dict[nn.Module, dict[str, Tensor | None]] = {}
        self._buffers: list[Tensor] = []
        self._values: list[Tensor] = []

    def add(self, modules: Iterable[nn.Module], loose: Iterable[Tensor] = ()) -> None:
        """Save these modules' buffers, and some ``loose`` tensors that stand in for buffers."""
        found = list(loose)
        for module in modules:
            self.slots[module] = dict(buffer_slots(module))
            found += [buffer for buffer in self.slots[module].values() if buffer is not None]
        found = [buffer for buffer in found if _can_change(buffer)]
        self._buffers += found
        self._values += vectors.clone(found)

    def accept(self, module: nn.Module) -> None:
        """Take a module's present buffers as the ones to restore."""
        old = {id(buffer) for buffer in self.slots[module].values()}
        places = [place for place, buffer in enumerate(self._buffers) if id(buffer) not in old]
        self._buffers = vectors.pick(self._buffers, places)
        self._values = vectors.pick(self._values, places)
        self.add([module])

    def have_changed(self) -> bool:
        """Whether a dense buffer has been written to."""
        pairs = zip(self._buffers, self._values, strict=True)
        return any(now.layout == torch.strided and not torch.equal(now, saved) for now, saved in pairs)

    def restore(self) -> None:
        for module, slots in self.slots.items():
            buffer_slots(module).update(slots)
        for buffer, value in zip(self._buffers, self._values, strict=True):
            if buffer.shape != value.shape:  # quantisation observers size themselves on first use
                buffer.resize_(value.shape)
        vectors.copy_(self._buffers, self._values)


def _can_change(buffer: Tensor) -> bool:
    """Inference tensors and expanded ones cannot be written in place, so they need no copy."""
    if buffer.is_inference():
        return False
    return buffer.layout != torch.strided or 0 not in buffer.stride()
