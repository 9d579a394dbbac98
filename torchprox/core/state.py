"""One parameter's state, kept fit for the parameter and for the method's present settings."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox.core import shards, vectors

State = dict[str, Any]
Initializer = Callable[[Tensor], Tensor]
"""Makes a state tensor from the weights."""
Layout = dict[str, Initializer]


def staged(param: Tensor, stored: State | None, keys: Layout) -> tuple[Tensor, State]:
    """This rank's weights in the working precision, and a state with these keys. Changes nothing."""
    state = stored or {"step": 0, "used": False}
    x = shards.local(param)
    dtype = vectors.working_dtype(param)
    master = dtype is not x.dtype
    if master:
        # The master copy yields wherever something else has written to the weights.
        kept = shards.local(state["master"]).to(x.device) if "master" in state else x.to(dtype)
        x = torch.where(kept.to(x.dtype) == x, kept, x)
    if master or not _fits(state, keys, x):
        state = {
            "step": state["step"],
            "used": state["used"],
            **{
                key: state[key].to(x.device, dtype) if key in state else shards.wrap(make(x), param)
                for key, make in keys.items()
            },
            **({"master": shards.wrap(x, param)} if master else {}),
        }
    return x, state


def _fits(state: State, keys: Layout, x: Tensor) -> bool:
    """Whether the state has just these keys, on the device and in the dtype of the weights."""
    if len(state) != len(keys) + 2:
        return False
    dtype, place = x.dtype, x.is_cpu or x.device  # device objects are slow to make and compare
    for key in keys:
        tensor = state.get(key)
        if tensor is None or tensor.dtype is not dtype or (tensor.is_cpu or tensor.device) != place:
            return False
    return True
