"""Matrix products in the precision of their dtype, whatever the training script has chosen for speed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def full_precision(*device_types: str) -> Iterator[None]:
    """Within the block TF32 is off, and so is autocast on these kinds of device."""
    with ExitStack() as undo:
        for device_type in device_types:
            if torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type):
                undo.enter_context(torch.autocast(device_type, enabled=False))
        _turn_off_tf32(undo)
        yield


def _turn_off_tf32(undo: ExitStack) -> None:
    """torch has one old switch, which also sets the newer one of each backend."""
    try:
        before = torch.get_float32_matmul_precision()
        if before == "highest":
            return
    except RuntimeError:  # the script has used a newer switch
        before = "highest"
    for backend in (torch.backends.cuda, torch.backends.mkldnn):
        switch = getattr(backend, "matmul", None)
        if switch is not None and hasattr(switch, "fp32_precision"):
            undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
    undo.callback(torch.set_float32_matmul_precision, before)
    torch.set_float32_matmul_precision("highest")
