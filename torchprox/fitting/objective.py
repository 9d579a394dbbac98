"""The problem that `fit` solves, as a function of one flat vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from torchprox.batches.mean_gradient import LossFunction, batch_loss, graph_leaves, graph_nodes
from torchprox.core.distributed.ranks import Ranks, find_wrappers
from torchprox.fitting.data import Batch, Data
from torchprox.fitting.weights import Weights
from torchprox.precision import InFloat64, full_precision
from torchprox.solver.blocks import Block, split
from torchprox.solver.descent import Iterate

DOMAIN_ERRORS = (RuntimeError, ValueError, ArithmeticError, AssertionError)
"""What a loss raises where it is not defined, as Cholesky and ``torch.distributions`` do."""


class OutOfPasses(Exception):
    """The next evaluation would pass ``max_passes``."""


class Objective:
    """The mean loss over all ranks' rows, plus weight decay. It counts its passes over the data.

    *Sums* are a vector of the summed gradient, then the summed loss, then the count of rows.

    Attributes:
        rows: Of all ranks, once a whole pass has counted them.
        is_widened: Whether `at` computes in float64, whatever the model's dtype.
        last_error: The latest that the loss raised at a point of our choosing.
    """

    def __init__(
        self, weights: Weights, data: Data, loss_fn: LossFunction, distributed: bool, model: Any
    ) -> None:
        self.weights = weights
        self.data = data
        self.distributed = distributed
        self.decay = weights.per_block(weights.decays)
        self.rows = math.inf
        self.passes = 0.0
        self.is_widened = False
        self.last_error: str | None = None
        self._loss_fn = loss_fn
        self._max_passes = math.inf
        self._wrappers = Ranks()
        self._wrappers.add_modules(
            find_wrappers(weights.params, model if isinstance(model, nn.Module) else None)
        )

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Undo what the caller has set for speed. DDP must expect no backward pass, as we average."""
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
            stack.enter_context(full_precision(*{param.device.type for param in self.weights.params}))
            # cuDNN rounds to TF32, and its RNN has no backward in eval mode.
            if self.weights.params[0].is_cuda:
                stack.callback(setattr, torch.backends.cudnn, "enabled", torch.backends.cudnn.enabled)
                torch.backends.cudnn.enabled = False
            stack.callback(self._wrappers.synchronise_gradients, True)
            self._wrappers.synchronise_gradients(False)
            yield

    # ---- counting

    @contextmanager
    def within(self, max_passes: float) -> Iterator[None]:
        """Raise `OutOfPasses` once the count has reached this."""
        self._max_passes = max_passes
        try:
            yield
        finally:
            self._max_passes = math.inf

    def spend(self, passes: float) -> None:
        """The last may go up to one pass beyond the limit."""
        if self.passes + max(passes - 1, 0) >= self._max_passes:
            raise OutOfPasses
        self.passes += passes

    def take_passes(self) -> float:
        """The count, which then starts again."""
        passes, self.passes = round(self.passes, 6), 0.0
        return passes

    # ---- evaluating

    def at(self, x: Tensor, batches: Iterable[Batch] | None = None) -> Iterate | None:
        """The loss and its gradient on all rows or these batches; ``None`` outside the loss's domain."""
        sums_of = self.local_sums_at(x)
        return self.with_decay(x, *self._mean(lambda batch: self._or_nan(sums_of, batch), batches))

    def with_decay(self, x: Tensor, loss: float, gradient: Tensor) -> Iterate | None:
        if not (math.isfinite(loss) and gradient.isfinite().all()):
            return None
        decay = self.decay * x
        return Iterate(x, loss + float(decay.dot(x)) / 2, gradient + decay)

    def mean(self, batches: Iterable[Batch] | None = None) -> tuple[float, Tensor]:
        """The loss and its gradient at the model's own weights, without weight decay."""
        return self._mean(self.local_sums, batches)

    def as_stored(self, x: Tensor, blocks: list[Block]) -> float:
        """The whole objective that the user would compute, with ``x`` rounded into the model."""
        self.weights.write(x)
        return self.mean()[0] + float(self.decay.dot(x.square())) / 2 + self.weights.penalty(blocks)

    def sums_of_each(self, x: Tensor, subsets: list[list[Batch]]) -> Iterator[Tensor]:
        sums_of = self.local_sums_at(x)
        return (self._total_of(sums_of, subset) for subset in subsets)

    def local_sums_at(self, x: Tensor) -> Callable[[Batch], Tensor]:
        if self.is_widened:
            return lambda batch: self._widened_sums(x, batch)
        self.weights.write(x)
        return self.local_sums

    def local_sums(self, batch: Batch) -> Tensor:
        """At the model's own weights."""
        loss = self.loss(batch)
        grads = torch.autograd.grad(loss, self.weights.params, materialize_grads=True)
        return self.weights.join([*grads, loss, loss.new_ones(())]).mul_(batch.rows)

    def loss(self, batch: Batch) -> Tensor:
        with torch.enable_grad(), self.data.lend(batch) as data:
            return batch_loss(self._loss_fn, data)

    def _mean(
        self, sums_of: Callable[[Batch], Tensor], batches: Iterable[Batch] | None
    ) -> tuple[float, Tensor]:
        sums = self._total_of(sums_of, batches)
        loss, rows = sums[-2:].tolist()
        if not rows:
            raise ValueError("data yielded no rows")
        return loss / rows, sums[:-2] / rows

    def _total_of(self, sums_of: Callable[[Batch], Tensor], batches: Iterable[Batch] | None) -> Tensor:
        self.spend(1 if batches is None else 0)
        sums = self.decay.new_zeros(len(self.decay) + 2)
        for batch in self.data.batches() if batches is None else batches:
            if batch.rows:
                sums += sums_of(batch)
        rows = float(self.total(sums)[-1])
        if batches is None:
            self.rows = rows
        else:
            self.passes += rows / self.rows
        return sums

    def _or_nan(self, sums_of: Callable[[Batch], Tensor], batch: Batch) -> Tensor:
        """NaN in place of an error, which the other ranks then learn of too."""
        try:
            return sums_of(batch)
        except torch.OutOfMemoryError:
            raise
        except DOMAIN_ERRORS as error:
            self.last_error = f"{type(error).__name__}: {error}"
            return torch.cat([self.decay * math.nan, self.decay.new_tensor([math.nan, batch.rows])])

    # ---- in float64

    @property
    def eps(self) -> float:
        """The precision of `at`."""
        return torch.finfo(torch.float64).eps if self.is_widened else self.weights.eps

    def widen(self, x: Tensor) -> bool:
        """Compute in float64 from now on, if torch's own operations make up the whole loss."""
        can_widen = False
        with suppress(Exception):  # such as TorchScript's or MPS's, which the model's own dtype avoids
            loss = self.widened_loss(x.detach().requires_grad_(), next(self.data.batches()))
            is_opaque = any(isinstance(node, BackwardCFunction) for node in graph_nodes(loss))
            can_widen = not is_opaque and set(self.weights.params).isdisjoint(graph_leaves(loss))
        self.is_widened = self.on_all_ranks(can_widen)
        return self.is_widened

    def widened_loss(self, x: Tensor, batch: Batch) -> Tensor:
        """A function of ``x`` itself, which stands in for the parameters."""
        with torch.enable_grad():
            pairs = zip(self.weights.params, split(self.weights.blocks, x), strict=True)
            stand_ins = {param: part.to(param.device) for param, part in pairs}
            with self.data.lend(batch) as data, InFloat64(stand_ins):
                return self._loss_fn(data).double().reshape(())

    def _widened_sums(self, x: Tensor, batch: Batch) -> Tensor:
        x = x.detach().requires_grad_()
        loss = self.widened_loss(x, batch)
        (gradient,) = torch.autograd.grad(loss, x)
        return torch.cat([gradient, loss.to(x.device)[None], x.new_ones(1)]).mul_(batch.rows)

    # ---- among ranks

    def total(self, tensor: Tensor) -> Tensor:
        """Sum a tensor over the ranks, in place."""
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
