"""Deciding alike on all the ranks that train one model."""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchprox.core.distributed import shards
from torchprox.core.hosts.internals import is_fsdp_root


def has_process_group() -> bool:
    return dist.is_available() and dist.is_initialized()


def _fsdp_class(name: str = "FSDPModule") -> Any:
    """The class, or an empty tuple, which matches nothing, if FSDP has not been imported."""
    return getattr(sys.modules.get("torch.distributed.fsdp"), name, ())


def _wrapper_classes() -> tuple[Any, ...]:
    return DistributedDataParallel, _fsdp_class(), _fsdp_class("FullyShardedDataParallel")


def find_wrappers(params: list[Tensor], model: nn.Module | None = None) -> list[nn.Module]:
    """The live DDP and FSDP2 modules that hold any of these parameters.

    A parameter has no link to its wrapper. So unless ``model`` is or contains one, this searches the heap.
    """
    if not has_process_group():
        return []
    kinds = _wrapper_classes()
    if model is not None:
        given = [module for module in model.modules() if isinstance(module, kinds)]
        if given:
            return given
    wanted = set(params)

    def search() -> list[nn.Module]:
        gc.collect()
        wrappers = [found for found in gc.get_objects() if issubclass(type(found), kinds)]
        return [wrapper for wrapper in wrappers if not wanted.isdisjoint(wrapper.parameters())]

    found = search()
    if not found and gc.get_freeze_count():  # the collector does not list what gc.freeze() has set aside
        gc.unfreeze()
        found = search()
        gc.freeze()
    return found


def reshard(model: nn.Module) -> None:
    """Give a model under FSDP2 its sharded parameters back, which a forward pass can leave gathered."""
    for module in model.modules():
        if isinstance(module, _fsdp_class()):
            module.reshard()


class Ranks:
    """The process groups behind a model's DDP or FSDP2 wrappers.

    A process group alone proves nothing, as ranks may be training separate models. So the groups come
    from the wrappers and sharded parameters that were seen, and with none every method here is local.
    """

    def __init__(self) -> None:
        self.replicated: list[DistributedDataParallel] = []
        self.sharded: list[Any] = []
        self.groups: dict[Any, torch.device] = {}
        self.lockstep = False
        """Whether a forward pass is a collective, so that all ranks must run equally many."""
        self._synchronising = True

    def add_modules(self, modules: Iterable[nn.Module]) -> None:
        for module in modules:
            self.lockstep |= isinstance(module, (nn.SyncBatchNorm, _fsdp_class()))
            if isinstance(module, _fsdp_class("FullyShardedDataParallel")):
                raise RuntimeError(
                    "FullyShardedDataParallel flattens the parameters, which breaks norms and operators. "
                    "Use FSDP2: torch.distributed.fsdp.fully_shard."
                )
            if isinstance(module, DistributedDataParallel):
                self.replicated.append(module)
                self.groups.setdefault(module.process_group, module.device)
            elif isinstance(module, _fsdp_class()):
                self.sharded.append(module)
                self.reshard()
                self.add_params(module.parameters())
            else:
                continue
            if not self._synchronising:
                self.synchronise_gradients(False)

    def add_params(self, params: Iterable[Any]) -> None:
        for param in params:
            if shards.is_sharded(param):
                for group in param.device_mesh.get_all_groups():
                    self.groups.setdefault(group, torch.device(param.device_mesh.device_type))

    @property
    def size(self) -> int:
        size = 1
        for group in self.groups:
            size *= dist.get_world_size(group)
        return size

    def average_(self, tensor: Tensor) -> None:
        for group in self.groups:
            dist.all_reduce(tensor, group=group)
            tensor.div_(dist.get_world_size(group))

    def sum(self, *values: float) -> list[float]:
        """Add some numbers over the ranks."""
        result = list(values)
        for group, device in self.groups.items():
            tensor = torch.tensor(result, dtype=torch.float64, device=device)
            dist.all_reduce(tensor, group=group)
            result = tensor.tolist()
        return result

    def any(self, value: bool) -> bool:
        """Whether ``value`` is true on any rank."""
        return self.sum(value)[0] > 0 if self.groups else value

    def synchronise_gradients(self, enabled: bool) -> None:
        """Switch the wrappers' gradient averaging, as ``no_sync`` does; also for wrappers found later."""
        self._synchronising = enabled
        for replica in self.replicated:
            if replica.static_graph and not enabled:
                raise RuntimeError(
                    "DistributedDataParallel(static_graph=True) cannot skip a synchronisation, as a full "
                    "pass, accumulation and Hessian products do. Leave static_graph out."
                )
            replica.require_backward_grad_sync = enabled
        for module in self.sharded:
            module.set_requires_gradient_sync(enabled, recurse=False)

    def reshard(self) -> None:
        """Drop gathered weights, which FSDP2 would otherwise reuse after the shards have changed."""
        for module in self.sharded:
            module.reshard()

    def reset(self) -> None:
        """Forget an iteration that an exception cut short."""
        for module in self.sharded:
            if is_fsdp_root(module) and hasattr(module, "reset_iter_state"):
                module.reset_iter_state()
        self.reshard()
