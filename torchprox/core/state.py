"""One parameter's state, kept fit for the parameter and for the method's present settings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import attrgetter, itemgetter
from typing import Any

import torch
from torch import Tensor

from torchprox.core import shards, vectors
from torchprox.core.vectors import Vector

State = dict[str, Any]
Initializer = Callable[[Tensor], Tensor]
"""Makes a state tensor from the weights."""
Layout = dict[str, Initializer]

_IS_CPU = attrgetter("is_cpu")
_ON_CPU, _ANYWHERE = attrgetter("dtype", "is_cpu"), attrgetter("dtype", "device")  # devices compare slowly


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
    if master or not all_fit([x], [state], keys):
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


def all_fit(weights: Vector, states: Sequence[Any], keys: Layout) -> bool:
    """Whether the weights are in their working precision, and each state has just these keys, of their kind.

    Written without Python loops over the parameters, which would show in every step.
    """
    if not all(states) or not {len(keys) + 2}.issuperset(map(len, states)):
        return False
    kind = _ON_CPU if all(map(_IS_CPU, weights)) else _ANYWHERE
    kinds = list(map(kind, weights))
    try:
        return vectors.NARROW.isdisjoint(map(itemgetter(0), kinds)) and all(
            list(map(kind, map(itemgetter(key), states))) == kinds for key in keys
        )
    except KeyError:
        return False
