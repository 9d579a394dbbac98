"""The problem that `fit` solves, as a function of one flat vector."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchprox import layers
from torchprox.batches.mean_gradient import LossFunction, batch_loss
from torchprox.core import groups, options, vectors
from torchprox.core.distributed import shards
from torchprox.core.distributed.ranks import Ranks, find_wrappers
from torchprox.core.parts import for_layer
from torchprox.core.update.interrupts import uninterrupted
from torchprox.fitting.data import Batch, Data
from torchprox.prox.base import Hook, Operator
from torchprox.solver.blocks import Block, flatten, split
from torchprox.solver.descent import Iterate
from torchprox.sparsity.groups import param_groups


class OutOfPasses(Exception):
    """The next evaluation would pass ``max_passes``."""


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


class Objective:
    """The mean loss over all ranks' rows, plus weight decay. It counts the rows that it evaluates.

    Attributes:
        rows: Of all ranks, once a whole pass has counted them.
        rows_evaluated: Likewise, so far.
        is_row_mean: Whether the loss is a mean over rows that do not affect each other, so that any subset
            of them estimates it.
    """

    def __init__(
        self, weights: Weights, data: Data, loss_fn: LossFunction, distributed: bool, model: Any
    ) -> None:
        self.weights = weights
        self.data = data
        self.loss_fn = loss_fn
        self.distributed = distributed
        self.decay = weights.per_block(weights.decays)
        self.rows = math.inf
        self.rows_evaluated = 0.0
        self.max_passes = math.inf
        self.is_row_mean = False
        self._wrappers = Ranks()
        self._wrappers.add_modules(
            find_wrappers(weights.params, model if isinstance(model, nn.Module) else None)
        )

    @property
    def passes(self) -> float:
        return self.rows_evaluated / self.rows

    @contextmanager
    def without_ddp(self) -> Iterator[None]:
        """Keep DDP from expecting a backward pass, as the gradients are averaged here."""
        self._wrappers.synchronise_gradients(False)
        try:
            yield
        finally:
            self._wrappers.synchronise_gradients(True)

    def at(self, x: Tensor, batches: Iterable[Batch] | None = None) -> Iterate | None:
        """The loss and its gradient at ``x``, on all rows or these batches; ``None`` if not finite."""
        self.weights.write(x)
        loss, gradient = self.mean(batches)
        decay = self.decay * x
        if not (math.isfinite(loss) and gradient.isfinite().all()):
            return None
        return Iterate(x, loss + float(decay.dot(x)) / 2, gradient + decay)

    def mean(self, batches: Iterable[Batch] | None = None) -> tuple[float, Tensor]:
        """The mean loss and its gradient at the parameters' present values, without weight decay."""
        self.check_passes()
        sums = self.total(self.local_sums(self.data.batches() if batches is None else batches))
        loss, rows = sums[-2:].tolist()
        if not rows:
            raise ValueError("data yielded no rows")
        if batches is None:
            self.rows = rows
        self.rows_evaluated += rows
        return loss / rows, sums[:-2] / rows

    def check_passes(self) -> None:
        if self.passes >= self.max_passes:
            raise OutOfPasses

    def local_sums(self, batches: Iterable[Batch]) -> Tensor:
        """The summed gradient, then the summed loss, then the count of this rank's rows in these batches."""
        params = self.weights.params
        sums = self.decay.new_zeros(len(self.decay) + 2)
        for batch in batches:
            if not batch.rows:
                continue
            with torch.enable_grad():
                loss = batch_loss(self.loss_fn, batch.data)
                grads = torch.autograd.grad(loss, params, materialize_grads=True)
            sums.add_(self.weights.join([*grads, loss, loss.new_ones(())]), alpha=batch.rows)
        return sums

    def total(self, tensor: Tensor) -> Tensor:
        """The sum of a tensor over the ranks, which may overwrite it."""
        if self.distributed:
            dist.all_reduce(tensor)
        return tensor

    def on_all_ranks(self, condition: bool) -> bool:
        return not self.total(self.decay.new_tensor([float(not condition)])).item()

    def start(self) -> Tensor:
        """The present weights, and among several ranks those of the first."""
        x = self.weights.read()
        if self.distributed:
            dist.broadcast(x, 0)
        return x
