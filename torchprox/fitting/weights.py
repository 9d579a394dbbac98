"""The parameters that `fit` moves, as one flat vector."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchprox import layers
from torchprox.core import groups, options, vectors
from torchprox.core.distributed import shards
from torchprox.core.parts import for_layer
from torchprox.core.update.interrupts import uninterrupted
from torchprox.prox.base import Hook, Operator
from torchprox.prox.hooks import apply
from torchprox.solver.blocks import Block, flatten, split
from torchprox.sparsity.groups import param_groups


class Weights:
    """The trainable parameters, end to end in one float64 vector.

    Attributes:
        blocks: Each parameter's shape and operator.
        decays: Each parameter's weight decay.
        is_bias: Whether each parameter is a vector or a number with no operator.
        eps: The precision of the coarsest parameter.
    """

    def __init__(self, model: Any, prox: Hook | None) -> None:
        self.params: list[Tensor] = []
        self.blocks: list[Block] = []
        self.decays: list[float] = []
        seen: set[Tensor] = set()
        for group in _groups(model, prox):
            for param in group["params"]:
                if param.requires_grad and param.numel() and param not in seen:
                    seen.add(param)
                    self._add(param, group.get("prox", prox), group.get("weight_decay", 0.0))
        if not self.params:
            raise ValueError("model has no parameter that requires a gradient, so there is nothing to fit")
        if prox is not None and all(block.prox is None for block in self.blocks):
            raise ValueError(
                "prox would act on nothing: in a module it goes on the trainable matrices, and spares "
                "vectors. Pass the tensors that it is meant for, or parameter groups, in place of the module."
            )
        self.is_bias = [block.prox is None and len(block.shape) < 2 for block in self.blocks]
        self.eps = max(torch.finfo(param.dtype).eps for param in self.params)
        self.device = torch.device("cpu") if self.params[0].is_mps else self.params[0].device

    def _add(self, param: Tensor, prox: Any, weight_decay: float) -> None:
        _check_param(param)
        role = layers.recall(param)
        if prox is not None:
            _check_operator(prox)
            groups.check_prox(prox, param, role)
        self.params.append(param)
        self.blocks.append(Block(param.shape, for_layer(prox, role), 1.0, param.is_complex()))
        self.decays.append(options.non_negative("weight_decay", weight_decay))

    def join(self, tensors: Iterable[Tensor]) -> Tensor:
        """One flat vector from a tensor for each parameter."""
        return torch.cat([flatten(tensor.detach().to_dense()).to(self.device) for tensor in tensors]).double()

    def per_block(self, values: Iterable[float]) -> Tensor:
        """One flat vector from a number for each parameter."""
        parts = [
            torch.full((block.size,), float(value), dtype=torch.float64, device=self.device)
            for block, value in zip(self.blocks, values, strict=True)
        ]
        return torch.cat(parts)

    def tensors(self, flat: Tensor) -> list[Tensor]:
        """A tensor like each parameter, from a flat vector."""
        pairs = zip(split(self.blocks, flat), self.params, strict=True)
        return [part.to(param.dtype).to(param.device) for part, param in pairs]

    def read(self) -> Tensor:
        return self.join(self.params)

    @torch.no_grad()
    def write(self, x: Tensor) -> None:
        values = self.tensors(x)
        uninterrupted(lambda: vectors.copy_(self.params, values), torch.clear_autocast_cache)

    def penalty(self, blocks: list[Block]) -> float:
        """On the parameters themselves, as a constraint holds only to their precision."""
        pairs: Any = zip(blocks, self.params, strict=True)
        return sum(
            float(block.prox.value(param.detach())) for block, param in pairs if block.prox is not None
        )


def _groups(model: Any, prox: Hook | None) -> list[dict[str, Any]]:
    """Parameter groups, from any of the forms that `fit` takes as ``model``."""
    if isinstance(model, nn.Module):
        return param_groups(model, prox)
    given = [model] if isinstance(model, Tensor | dict) else list(model)
    found = []
    for item in given:
        group = item if isinstance(item, dict) else {"params": item}
        unknown = sorted(group.keys() - {"params", "prox", "weight_decay"})
        if unknown:
            raise ValueError(f"a group of fit takes params, prox and weight_decay, got {', '.join(unknown)}")
        params = [group["params"]] if isinstance(group["params"], Tensor) else list(group["params"])
        if not all(isinstance(param, Tensor) and param.is_leaf for param in params):
            raise TypeError(
                "model must be a module, leaf tensors, or parameter groups that hold such tensors"
            )
        found.append({**group, "params": params})
    return found


def _check_operator(prox: Hook) -> None:
    if isinstance(prox, int | float):
        raise TypeError(f"prox must be callable, got {prox!r}; for a lasso pass torchprox.prox.L1({prox!r})")
    if not isinstance(options.function("prox", prox), Operator):
        raise TypeError(
            f"fit must know the penalty's value, and prox={prox!r} gives only its map. "
            "Subclass torchprox.prox.Operator, with __call__ and value."
        )


def _check_param(param: Tensor) -> None:
    if shards.is_sharded(param):
        raise ValueError("fit needs the whole model on each rank; do not shard it")
    if param.dtype in vectors.NARROW:
        raise ValueError(f"fit cannot reach a tolerance with {param.dtype} weights; call model.float() first")


def through_prox(blocks: list[Block], x: Tensor, step: float) -> Tensor:
    """Each operator's map of its part of ``x``. At a step of 0 it projects onto the constraints."""
    parts = []
    for block, part in zip(blocks, split(blocks, x), strict=True):
        parts.append(flatten(part if block.prox is None else apply(block.prox, part.clone(), step)))
    return torch.cat(parts)
