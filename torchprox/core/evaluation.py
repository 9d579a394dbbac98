"""Evaluating closures at any point, leaving no trace of the extra evaluations."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.core import shards, vectors
from torchprox.core.loss_scale import LossScale, Overflow
from torchprox.core.modules import Modules, SavedBuffers, watching
from torchprox.core.randomness import RandomState
from torchprox.core.ranks import Ranks, find_wrappers
from torchprox.core.swap import Swap, owns_memory
from torchprox.core.vectors import Vector

Closure = Callable[[], Any]

running: ContextVar[Evaluator | None] = ContextVar("running", default=None)
"""The evaluator whose closure is running, if any."""


def is_reference_pass() -> bool:
    """Whether the running closure is one of an optimizer's extra evaluations.

    A step calls its closure more than once, and only the last call is the real one. Guard logging and
    metrics with this.

    Example:
        >>> import torch, torchprox
        >>> x = torch.ones(2, requires_grad=True)
        >>> optimizer, seen = torchprox.PStorm([x]), []
        >>> def closure():
        ...     seen.append(torchprox.is_reference_pass())
        ...     x.square().sum().backward()
        >>> for _ in range(2):
        ...     optimizer.step(closure)
        >>> seen
        [False, True, False]
    """
    evaluator = running.get()
    return evaluator is not None and evaluator.extra


class GradientsOverwritten(Exception):
    """An evaluation wrote into the memory of an earlier one's gradient; the step must start again."""


class Surroundings:
    """What an optimizer has learnt about the code it trains. Rebuilt when needed, never saved."""

    def __init__(self) -> None:
        self.modules = Modules()
        self.ranks = Ranks()
        self.others: Vector = []  # parameters of those modules that another optimizer trains
        self.held: dict[Tensor, Tensor | None] = {}  # where a density budget holds the weights at zero
        self.searched = False
        self.known = False
        self.copy_gradients = False
        self.cache: dict[str, Any] = {}


class Evaluator:
    """The closure calls of one step."""

    def __init__(
        self, params: Vector, surroundings: Surroundings, scale: LossScale | None, check_finite: bool
    ) -> None:
        self.params = params
        self.surroundings = surroundings
        self.ranks = surroundings.ranks
        self.scale = scale
        self.received = [False] * len(params)
        self.loss: Any = None
        self.extra = False
        self.on_failure: list[Callable[[], Any]] = []
        self.check_finite = check_finite or scale is not None
        self._unchecked: Vector = []
        self._borrowed: list[tuple[Tensor, int]] = []
        self._set_aside: dict[Tensor, Tensor | None] = {}
        self._swap = Swap()
        self._devices = {param.device for param in params if not param.is_cpu}
        self._buffers = SavedBuffers([])
        self._random_at_entry: RandomState | None = None
        self._random_of_batch: RandomState | None = None
        self._batch_started = self._any_extra = False

    def begin(self) -> None:
        """Note what `undo` puts back."""
        self._buffers.add(self.surroundings.modules.with_buffers)
        self._random_at_entry = self._random_of_batch = RandomState(self._devices)

    @contextmanager
    def discovering(self, model: nn.Module | None, owned: Vector, *, watch: bool) -> Iterator[None]:
        """Learn which modules and distributed wrappers the closures run."""
        surroundings = self.surroundings

        def add(module: nn.Module) -> None:
            new = surroundings.modules.add(module)
            if new:
                with torch.no_grad():
                    self._buffers.add(new)
                self.ranks.add_modules(new)
                mine = set(owned)
                surroundings.others = [
                    p for p in surroundings.modules.parameters() if p.requires_grad and p not in mine
                ]
                self._set_others_aside()

        self.ranks.add_params(self.params)
        for wrapper in () if surroundings.searched else find_wrappers(owned):
            add(wrapper)
        if model is not None:
            add(model)
        with ExitStack() as stack:
            compiled = stack.enter_context(watching(add)) if watch and model is None else []
            yield
        if self._any_extra and any(id(module) not in surroundings.modules.all for module in compiled):
            warnings.warn(
                "the closure runs a module with buffers inside a compiled function, so the first step could "
                "not shield them from its extra evaluations. Pass model= to the optimizer.",
                stacklevel=2,
            )
        for module in compiled:
            add(module)

    def minibatch(self, closure: Closure, point: Vector | None, *, extra: bool) -> Vector:
        """The gradient on the step's minibatch. Every such call sees the same random state."""
        if self._random_of_batch is None:
            self._random_of_batch = RandomState(self._devices)
        elif self._batch_started:
            self._random_of_batch.restore()
        self._batch_started = True
        self._call(closure, point, extra)
        return self._take("closure", last=not extra)

    def fresh(self, closure: Closure, name: str, point: Vector | None) -> Vector:
        """The gradient of another closure, which draws its own randomness. The result may be kept."""
        self._random_of_batch, self._batch_started = None, False
        self._call(closure, point, extra=True)
        gradient = self._take(name, copy=True)
        self.check()
        return gradient

    def accumulated(self, closure: Closure | None) -> Vector:
        """The gradient as ``torch.optim`` reads it: whatever ``.grad`` holds, which stays there."""
        if closure is not None:
            if all(param.grad is None for param in self.params):
                self.on_failure.append(self.clear)
            self._call(closure, None, extra=False)
        gradient = self._read(copy=False, last=True)
        if self.loss is not None and not any(self.received):
            raise _no_backward("closure")
        return gradient

    def check(self) -> None:
        """Raise, on all ranks together, if a gradient read since the last check is not finite."""
        if any(tensor._version != version for tensor, version in self._borrowed):
            raise GradientsOverwritten
        unchecked, self._unchecked = self._unchecked, []
        if self.check_finite and self.ranks.any(not vectors.all_finite(unchecked)):
            if self.scale is not None:
                raise Overflow("a gradient overflowed at the current loss scale")
            raise FloatingPointError(
                "a gradient is NaN or infinite; the step was not taken and nothing has changed. "
                "Check the batch, or lower lr or set max_grad_norm if training is diverging."
            )

    def clear(self) -> None:
        for param in self.params:
            param.grad = None

    def undo(self, *, random_state: bool = True) -> None:
        """Put the weights, the buffers and torch's generators back as they were at `begin`."""
        self.ranks.reset()
        self._swap.restore()
        self._buffers.restore()
        for action in reversed(self.on_failure):
            action()
        if random_state and self._random_at_entry is not None:
            self._random_at_entry.restore()

    def _call(self, closure: Closure, point: Vector | None, extra: bool) -> None:
        self.extra, token = extra, running.set(self)
        try:
            self._set_others_aside()
            self.ranks.reshard()
            if point is not None:
                self._swap.move(self.params, point)
            with torch.enable_grad():
                self.loss = closure()
        finally:
            running.reset(token)
            if point is not None:
                self._swap.restore()
            if extra:
                self._any_extra = True
                self._buffers.restore()
                while self._set_aside:
                    param, grad = self._set_aside.popitem()
                    param.grad = grad
            self.extra = False

    def _set_others_aside(self) -> None:
        """In an extra evaluation, keep the gradients of other optimizers' parameters out of reach."""
        for param in self.surroundings.others if self.extra else ():
            if param not in self._set_aside:
                self._set_aside[param], param.grad = param.grad, None

    def _take(self, name: str, *, last: bool = False, copy: bool = False) -> Vector:
        """Read the gradient and clear ``.grad``."""
        if all(param.grad is None for param in self.params):
            raise _no_backward(name)
        gradient = self._read(copy=copy, last=last)
        self.clear()
        return gradient

    def _read(self, *, copy: bool, last: bool) -> Vector:
        """Dense, unscaled gradients in the working precision; a missing one is zero.

        Unless this is the last evaluation, a gradient is copied if a later backward might overwrite it.
        One that seems safe is only borrowed, and `check` makes sure that it was.
        """
        gradient = []
        for index, param in enumerate(self.params):
            grad, dtype = param.grad, vectors.working_dtype(param)
            if grad is None:
                weights = shards.local(param)
                zero = weights.new_zeros((), dtype=dtype).expand_as(weights)
                gradient.append(torch.zeros_like(weights, dtype=dtype) if copy else zero)
                continue
            self.received[index] = True
            if grad.layout is not torch.strided:
                grad = grad.to_dense()
            at_risk = not last and (copy or self.surroundings.copy_gradients or not owns_memory(grad))
            grad = shards.local(grad)
            if at_risk or grad.dtype is not dtype or grad.is_conj():
                grad = torch.empty_like(shards.local(param), dtype=dtype).copy_(grad)
            elif not last:
                self._borrowed.append((grad, grad._version))
            if self.scale is not None:
                grad = self.scale.remove(grad)
            gradient.append(grad)
            self._unchecked.append(grad)
        return gradient


def _no_backward(name: str) -> RuntimeError:
    return RuntimeError(
        f"{name} left no gradient on any of the optimizer's parameters. "
        "It must compute the loss, call loss.backward() and return the loss."
    )
