"""Arithmetic in the precision that we need, whatever the training script has chosen for speed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}


@contextmanager
def full_precision(*device_types: str) -> Iterator[None]:
    """Within the block TF32 is off, and so is autocast on these kinds of device."""
    with ExitStack() as undo:
        for device_type in device_types:
            if torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type):
                undo.enter_context(torch.autocast(device_type, enabled=False))
        _turn_off_tf32(undo)
        yield


class InFloat64(TorchFunctionMode):
    """Within it, code that is written for float32 computes in float64, on copies of its tensors.

    Args:
        stand_ins: What to use in place of some tensors.
    """

    def __init__(self, stand_ins: dict[Tensor, Tensor]) -> None:
        super().__init__()
        self._stand_ins = stand_ins

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.float:
            function = Tensor.double
        keywords = {key: self._widened(value) for key, value in (kwargs or {}).items()}
        return function(*self._widened(args), **keywords)

    def _widened(self, value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)(map(self._widened, value))
        if isinstance(value, torch.dtype):
            return _WIDER.get(value, value)
        if not isinstance(value, Tensor):
            return value
        if value.dtype in _WIDER and value not in self._stand_ins:  # kept, so that a write to it lasts
            self._stand_ins[value] = value.to(_WIDER[value.dtype])
        return self._stand_ins.get(value, value)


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
