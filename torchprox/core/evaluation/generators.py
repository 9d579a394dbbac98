"""Replaying torch's generators, and the optimizer's own draws."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Iterable
from typing import Any

import torch


@functools.cache
def _accelerator() -> Any:
    """The device module of this machine's accelerator, if it has one."""
    if not torch.accelerator.is_available():
        return None
    return torch.get_device_module(torch.accelerator.current_accelerator())


class RandomState:
    """The state of torch's generators: the CPU's, these devices', and the accelerator's if it is in use."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._cpu = torch.default_generator.get_state()
        self.devices = {}
        module = _accelerator()
        if module is not None and getattr(module, "is_initialized", module.is_available)():
            kind = module.__name__.rpartition(".")[2]  # the weights may be elsewhere, as under CPU offload
            devices = {*devices, torch.device(kind, torch.accelerator.current_device_index())}
        for device in devices:
            if device.type not in ("cpu", "meta"):
                self.devices[device] = torch.get_device_module(device.type).get_rng_state(device)

    def has_advanced(self) -> bool:
        """Whether a number has been drawn since the state was saved."""
        now = RandomState(self.devices)
        if not torch.equal(now._cpu, self._cpu):
            return True
        return any(not torch.equal(now.devices[device], state) for device, state in self.devices.items())

    def restore(self) -> None:
        torch.default_generator.set_state(self._cpu)
        for device, state in self.devices.items():
            torch.get_device_module(device.type).set_rng_state(state, device)


def draw_bits(seed: int, step: int, purpose: str) -> int:
    """53 random bits that depend on the arguments alone.

    With no generator state, draws agree on all ranks, need nothing saved beyond the step count, and are
    repeated when a step is retried. Checkpoints rely on this function never changing.
    """
    digest = hashlib.blake2b(f"{seed}/{step}/{purpose}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 11
