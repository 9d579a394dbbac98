"""Copies of a model in which every weight is a plain parameter."""

from __future__ import annotations

import copy
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize, prune

from torchprox import layers
from torchprox.core.distributed import shards
from torchprox.core.hosts.internals import uncompiled


def plain_copy(model: nn.Module) -> nn.Module:
    """In eval mode, without ``torch.compile``, DDP, pruning masks or parametrisations."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    model = bare(model)
    if any(map(shards.is_sharded, model.parameters())):
        raise ValueError("the model is sharded; load its full state dict into an unsharded one first")
    # deepcopy refuses a computed weight that has a graph, and a sparse buffer.
    memo: dict[int, Any] = {}
    for module in model.modules():
        computed = [
            value for value in vars(module).values() if isinstance(value, Tensor) and not value.is_leaf
        ]
        memo |= {id(value): value.detach() for value in computed}
    memo |= {id(buffer): buffer.clone() for buffer in model.buffers() if buffer.layout != torch.strided}
    twin = copy.deepcopy(model, memo).eval()
    for module in list(twin.modules()):
        for name, child in module.named_children():
            if bare(child) is not child:
                setattr(module, name, bare(child))
        make_plain(module)
    return twin


def bare(model: nn.Module) -> nn.Module:
    """The model without DDP, ``DataParallel`` or ``torch.compile``."""
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return bare(model.module)
    inner = uncompiled(model)
    return model if inner is model else bare(inner)


@torch.no_grad()
def make_plain(module: Any) -> None:
    """Replace each of this module's computed weights by a parameter with its value."""
    for name in [name for name, value in vars(module).items() if isinstance(value, Tensor)]:
        for remove in (prune.remove, nn.utils.remove_weight_norm, nn.utils.remove_spectral_norm):
            with suppress(ValueError):
                remove(module, name)  # type: ignore[operator]
    if parametrize.is_parametrized(module):
        # torch's own removal would edit a class that a copy shares with its source.
        values = {name: layers.evaluated(module, name) for name in module.parametrizations}
        trainable = any(param.requires_grad for param in module.parametrizations.parameters())
        module.__class__ = parametrize.type_before_parametrizations(module)
        del module.parametrizations
        for name, value in values.items():
            module.register_parameter(name, nn.Parameter(value, trainable))
