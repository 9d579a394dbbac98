"""The value of the regulariser."""

from __future__ import annotations

from torch import Tensor

from torchprox.core.distributed import shards
from torchprox.prox.base import Hook


def regularizer(prox: Hook | None, x: Tensor, param: Tensor) -> float | None:
    """``h`` at ``x``, which is this rank's part of ``param``. It is ``None`` for a hook with no ``value``."""
    if prox is None:
        return 0.0
    value = getattr(prox, "value", None)
    return None if value is None else float(value(shards.gather(x.detach(), param)))
