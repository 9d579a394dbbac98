"""The value of the regulariser."""

from __future__ import annotations

from torch import Tensor

from torchprox.core.distributed import shards
from torchprox.core.parts import active_prox
from torchprox.core.step import Group
from torchprox.core.update.proximal import for_param


def regularizer(group: Group, x: Tensor, param: Tensor) -> float | None:
    """The group's ``h`` at ``x``, this rank's part of ``param``; ``None`` for a hook with no ``value``."""
    prox = active_prox(group)
    if prox is None:
        return 0.0
    value = getattr(for_param(prox, param), "value", None)
    return None if value is None else float(value(shards.gather(x.detach(), param)))
