"""The gradient of the mean loss over many batches, in the memory of one."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.distributed.ranks import Ranks
from torchprox.core.evaluation.evaluator import Evaluator, running
from torchprox.core.evaluation.modules import Modules, watching

LossFunction = Callable[[Any], Tensor]


def batch_loss(loss_fn: LossFunction, batch: Any) -> Tensor:
    """What ``loss_fn`` returns for a batch, as a scalar in at least single precision."""
    try:
        loss = loss_fn(batch)
    except TypeError as error:
        if "required positional argument" in str(error):
            error.add_note(
                "loss_fn takes one argument, the whole batch, and runs the model itself: "
                "lambda batch: criterion(model(batch[0]), batch[1])"
            )
        raise
    if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.requires_grad:
        raise RuntimeError(
            f"loss_fn must return a batch's mean loss as a one-element tensor with a graph, got {loss!r}"
        )
    return loss.reshape(()).to(vectors.working_dtype(loss))


def mean_gradient(
    batches: Iterable[tuple[Any, float]], loss_fn: LossFunction, name: str, total_rows: float | None = None
) -> Tensor:
    """Leave the row-weighted mean gradient of ``(batch, rows)`` pairs in ``.grad``; return the mean loss.

    Ranks may hold different numbers of rows and batches. Gradients are synchronised once, in the last
    backward pass. With ``total_rows`` each batch has its final weight from the start, so that the gradients
    of other optimizers' parameters come out right too.
    """
    gradient = _Sum(running.get(), total_rows)
    ranks, pending = gradient.ranks, (pair for pair in batches if pair[1] > 0)
    current = next(pending, None)
    if current is None:
        raise ValueError(f"{name} yielded no rows; every rank needs at least one batch")
    try:
        with torch.enable_grad():
            while current is not None:
                following = next(pending, None)
                agreed = ranks.lockstep
                if agreed:
                    following = _padded(ranks, current, following)
                ranks.synchronise_gradients(following is None)
                loss = gradient.forward(loss_fn, current[0])
                if ranks.lockstep and not agreed:  # found only in this forward pass
                    following = _padded(ranks, current, following)
                    ranks.synchronise_gradients(following is None)
                gradient.backward(loss, current[1], last=following is None)
                current = following
    finally:
        ranks.synchronise_gradients(True)
    return gradient.finish()


def _padded(ranks: Ranks, current: tuple[Any, float], following: Any) -> tuple[Any, float] | None:
    """The next batch, or this one again with no weight while other ranks have more."""
    return (following or (current[0], 0)) if ranks.any(following is not None) else None


class _Sum:
    """Row-weighted gradients, adding up in ``.grad``."""

    def __init__(self, evaluator: Evaluator | None, total_rows: float | None) -> None:
        self.standalone = evaluator is None
        self.modules = Modules()
        self.ranks = evaluator.ranks if evaluator else self.modules.ranks
        self.scale = evaluator.scale if evaluator else None
        self.total_rows = total_rows
        self.params: dict[Tensor, None] = {}
        self.narrow: dict[Tensor, Tensor | None] = {}
        """Half-precision parameters, whose running sums are kept apart in float32."""
        self.bypassed: list[nn.Module] = []
        """The DDP wrappers that the last forward pass went around, and which therefore average nothing."""
        self.unit = 0.0
        """The rows that have weight 1. A batch's worth keeps half-precision gradients in range."""
        self.rows = 0.0
        self.loss: Any = 0.0
        self._claim(evaluator.params if evaluator else ())

    def forward(self, loss_fn: LossFunction, batch: Any) -> Tensor:
        self.bypassed, called = list(self.ranks.replicated), list[nn.Module]()
        with ExitStack() as hooks:
            for replica in self.bypassed:
                hooks.enter_context(replica.register_forward_pre_hook(lambda m, _: called.append(m)))
            if self.standalone:
                hooks.enter_context(watching(self._see))
            loss = batch_loss(loss_fn, batch)
        self.bypassed = [replica for replica in self.bypassed if replica not in called]
        if self.standalone and not self.ranks.sharded:
            self._claim(graph_leaves(loss))
        return loss

    def backward(self, loss: Tensor, rows: float, *, last: bool) -> None:
        self.unit = self.unit or self._mean(self.total_rows or rows)
        self.rows += rows
        if last and self.narrow and not self.ranks.sharded:  # a sum might overflow where the mean does not
            self._rescale()
            for param, total in self.narrow.items():
                param.grad = None if total is None else total.to(param.dtype)
        weighted = loss if rows == self.unit else loss * (rows / self.unit)
        (self.scale.apply(weighted) if self.scale else weighted).backward()
        self.loss = self.loss + weighted.detach()
        for param, total in self.narrow.items() if not last else ():
            if param.grad is not None:
                grad, param.grad = param.grad.float(), None
                self.narrow[param] = grad if total is None else total + grad

    @torch.no_grad()
    def finish(self) -> Tensor:
        self._rescale()
        unsynchronised = [p for replica in self.bypassed for p in replica.parameters() if p in self.params]
        used = self.ranks.sum(*(param.grad is not None for param in unsynchronised)) if unsynchronised else []
        for param in itertools.compress(unsynchronised, used):
            param.grad = torch.zeros_like(param) if param.grad is None else param.grad.to_dense()
            self.ranks.average_(param.grad)
        self.ranks.average_(self.loss)
        return self.loss

    def _mean(self, rows: float) -> float:
        return self.ranks.sum(rows)[0] / self.ranks.size

    def _rescale(self) -> None:
        """Make the unit all the rows so far, which turns the sums into means."""
        previous, self.unit = self.unit, self._mean(self.rows)
        if previous != self.unit:
            self.loss = self.loss * (previous / self.unit)
            for grad in [*(param.grad for param in self.params), *self.narrow.values()]:
                if grad is not None and grad.is_sparse:
                    grad.mul_(previous / self.unit)  # a detached sparse tensor would take the product alone
                elif grad is not None:
                    shards.local(grad).detach().mul_(previous / self.unit)

    def _see(self, module: nn.Module) -> None:
        if self.modules.add(module):
            self._claim(param for param in module.parameters() if param.requires_grad)

    def _claim(self, params: Iterable[Tensor]) -> None:
        for param in params:
            if param not in self.params:
                self.params[param] = param.grad = None
                if vectors.working_dtype(param) is not param.dtype:
                    self.narrow[param] = None


def graph_leaves(loss: Tensor) -> Iterator[Tensor]:
    """The tensors that ``loss.backward()`` gives a gradient."""
    return (node.variable for node in graph_nodes(loss) if hasattr(node, "variable"))


def graph_nodes(loss: Tensor) -> Iterator[Any]:
    seen = set()
    pending = [loss.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            pending += [following for following, _ in node.next_functions]
