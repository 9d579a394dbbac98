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
    if not is_sharded(tensor):
        return tensor
    with torch.no_grad():
        return tensor.to_local()


def _distributed(part: Tensor, param: Any) -> Any:
    """This rank's ``part`` as a ``DTensor`` on the mesh's device, where collectives can reach it."""
    return type(param).from_local(
        part, param.device_mesh, param.placements, shape=param.shape, stride=param.stride()
    )


def wrap(part: Tensor, param: Any) -> Tensor:
    """This rank's ``part`` as a tensor distributed like ``param``. It is copied only if that is offloaded."""
    if not is_sharded(param):
        return part
    if local(param).device.type == param.device_mesh.device_type:
        return _distributed(part, param)
    offloaded = torch.empty_like(param.detach(), dtype=part.dtype)
    local(offloaded).copy_(part)
    return offloaded


def whole(tensor: Any) -> Tensor:
    """All ranks' parts together. A collective if ``tensor`` is sharded."""
    return gather(local(tensor), tensor) if is_sharded(tensor) else tensor


def gather(part: Tensor, param: Tensor) -> Tensor:
    """The whole tensor of which ``part`` is this rank's share, laid out like ``param``."""
    return _distributed(part, param).full_tensor().to(part.device) if is_sharded(param) else part


def scatter(full: Tensor, param: Any) -> Tensor:
    """This rank's share of a tensor that every rank holds whole."""
    if not is_sharded(param):
        return full
    from torch.distributed.tensor import DTensor, Replicate

    mesh = param.device_mesh
    replicated = DTensor.from_local(full, mesh, [Replicate()] * mesh.ndim)
    return replicated.redistribute(mesh, param.placements).to_local().to(local(param).device)


def part_of(given: Any, param: Any) -> Tensor:
    """This rank's share of a gradient or a loaded tensor, however the ranks split or sum that."""
    on_one_mesh = is_sharded(given) and is_sharded(param) and given.device_mesh == param.device_mesh
    if not on_one_mesh:
        return scatter(whole(given), param)
    if given.placements != param.placements:
        given = given.redistribute(param.device_mesh, param.placements)
    return local(given)


def layout(param: Any) -> Any:
    """Equal for parameters that are spread over the ranks in the same way."""
    return (param.device_mesh, param.placements) if is_sharded(param) else None


def _groups(param: Any) -> list[Any]:
    """The process groups over which the parameter's entries are divided."""
    if not is_sharded(param):
        return []
    divided = [dim for dim, placement in enumerate(param.placements) if not placement.is_replicate()]
    return [param.device_mesh.get_group(dim) for dim in divided]


def _reduced(value: Tensor, param: Any, operation: str = "SUM") -> Tensor:
    for group in _groups(param):
        value = value.to(param.device_mesh.device_type)  # offloaded shards are on the CPU; the group is not
        torch.distributed.all_reduce(value, getattr(torch.distributed.ReduceOp, operation), group=group)
    return value


def least(part: Tensor, param: Any) -> Tensor:
    """The least entry over all shards, of which ``part`` is this rank's."""
    own = part.min() if part.numel() else part.new_full((), torch.inf)
    return _reduced(own, param, "MIN").to(part.device)


def total(partials: list[Tensor], params: list[Any]) -> Tensor:
    """Add one tensor per parameter over all shards, counting replicated parameters once."""
    layouts: dict[Any, tuple[Tensor, list[Tensor]]] = {}
    device = partials[0].device
    for partial, param in zip(partials, params, strict=True):
        _, members = layouts.setdefault(layout(param), (param, []))
        members.append(partial.to(device))
    sums = [_reduced(torch.stack(members).sum(0), param).to(device) for param, members in layouts.values()]
    return sum(sums[1:], sums[0])


def running_total(count: int, param: Any) -> tuple[int, int]:
    """The sum of a count over the shards before this rank's, and over all."""
    place = 0
    size = 1
    for group in _groups(param):
        place = place * group.size() + group.rank()
        size *= group.size()
    counts = torch.zeros(size, dtype=torch.int64, device="cpu")
    counts[place] = count
    counts = _reduced(counts, param)
    return int(counts[:place].sum()), int(counts.sum())


def _indices(param: Any, dim: int) -> Tensor:
    """The indices along ``dim`` that this rank's part has in the whole, on the CPU."""
    indices = torch.arange(param.shape[dim], device="cpu")
    if not is_sharded(param):
        return indices
    from torch.distributed.tensor import DTensor, Replicate

    mesh = param.device_mesh
    shape = [size if d == dim else 1 for d, size in enumerate(param.shape)]
    placements = [p if getattr(p, "dim", None) == dim else Replicate() for p in param.placements]
    whole = DTensor.from_local(indices.view(shape), mesh, [Replicate()] * mesh.ndim)
    return whole.redistribute(mesh, placements).to_local().flatten().cpu()


def along(own: Tensor, param: Tensor, dim: int) -> Tensor:
    """One sum for each index along ``dim`` of the whole, from those of this rank's part."""
    if not is_sharded(param):
        return own
    placed = own.new_zeros(param.shape[dim]).index_copy_(0, _indices(param, dim).to(own.device), own)
    return _reduced(placed, param)


def spread(values: Tensor, param: Tensor, dim: int) -> Tensor:
    """One value for each index along ``dim`` of the whole, shaped to broadcast over this rank's part."""
    own = values[_indices(param, dim)] if is_sharded(param) else values
    own = own.to(local(param).device)
    return own.view([len(own) if d == dim else 1 for d in range(param.dim())])


def splits_evenly(param: Tensor, dim: int, length: int) -> bool:
    """Whether every rank holds whole blocks of this length along ``dim``."""
    _, left_over = running_total(local(param).shape[dim] % length, param)
    return left_over == 0
