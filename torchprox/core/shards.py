"""Moving between a parameter, which may be sharded over ranks, and the tensor that this rank holds."""

from __future__ import annotations

import sys
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

PLAIN = {Tensor, Parameter}
"""The types that hold their own entries, where a subclass might wrap others."""


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a ``DTensor``. Never imports the module, which is slow to load."""
    if type(tensor) in PLAIN:
        return False
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    """This rank's part, sharing its memory."""
    return getattr(tensor, "_local_tensor", tensor)


def all_local(tensors: list[Tensor]) -> list[Tensor]:
    """`local` of each; the same list if none can be sharded."""
    return tensors if PLAIN.issuperset(map(type, tensors)) else list(map(local, tensors))


def wrap(part: Tensor, param: Any) -> Tensor:
    """This rank's ``part`` as a tensor distributed like ``param``."""
    if not is_sharded(param):
        return part
    return type(param).from_local(
        part, param.device_mesh, param.placements, shape=param.shape, stride=param.stride()
    )


def whole(tensor: Any) -> Tensor:
    """All ranks' parts together. A collective if ``tensor`` is sharded."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def gather(part: Tensor, param: Tensor) -> Tensor:
    """The whole tensor of which ``part`` is this rank's share, laid out like ``param``."""
    return whole(wrap(part, param))


def scatter(full: Tensor, param: Any) -> Tensor:
    """This rank's share of a tensor that every rank holds whole."""
    if not is_sharded(param):
        return full
    from torch.distributed.tensor import DTensor, Replicate

    mesh = param.device_mesh
    replicated = DTensor.from_local(full, mesh, [Replicate()] * mesh.ndim)
    return replicated.redistribute(mesh, param.placements).to_local()


def part_of(saved: Tensor, param: Tensor) -> Tensor:
    """This rank's share of a loaded tensor, whether or not that was saved in shards."""
    return local(saved) if is_sharded(saved) and is_sharded(param) else scatter(whole(saved), param)


def total(partials: list[Tensor], params: list[Any]) -> Tensor:
    """Add one number per parameter over all shards, counting replicated parameters once."""
    layouts: dict[Any, list[Tensor]] = {}
    for partial, param in zip(partials, params, strict=True):
        layout = (param.device_mesh, param.placements) if is_sharded(param) else None
        layouts.setdefault(layout, []).append(partial.to(partials[0].device))
    sums = []
    for layout, members in layouts.items():
        value = torch.stack(members).sum()
        if layout is not None:
            mesh, placements = layout
            for dim, placement in enumerate(placements):
                if not placement.is_replicate():
                    torch.distributed.all_reduce(value, group=mesh.get_group(dim))
        sums.append(value)
    return torch.stack(sums).sum()
