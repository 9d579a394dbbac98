"""Evaluating closures at any point, leaving no trace of the extra evaluations."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.core.gradients import GradientReader, no_backward
from torchprox.core.loss_scale import LossScale
from torchprox.core.modules import SavedBuffers, watching
from torchprox.core.randomness import RandomState
from torchprox.core.ranks import find_wrappers
from torchprox.core.surroundings import Surroundings
from torchprox.core.swap import Swap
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


class Evaluator(GradientReader):
    """The closure calls of one step."""

    def __init__(
        self, params: Vector, surroundings: Surroundings, scale: LossScale | None, check_finite: bool
    ) -> None:
        super().__init__(params, surroundings, scale, check_finite)
        self.loss: Any = None
        self.extra = False
        self.on_failure: list[Callable[[], Any]] = []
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
            if new := surroundings.learn(module, owned):
                with torch.no_grad():
                    self._buffers.add(new)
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
        return self.take("closure", last=not extra)

    def fresh(self, closure: Closure, name: str, point: Vector | None) -> Vector:
        """The gradient of another closure, which draws its own randomness. The result may be kept."""
        self._random_of_batch, self._batch_started = None, False
        self._call(closure, point, extra=True)
        gradient = self.take(name, copy=True)
        self.check()
        return gradient

    def accumulated(self, closure: Closure | None) -> Vector:
        """The gradient as ``torch.optim`` reads it: whatever ``.grad`` holds, which stays there."""
        if closure is not None:
            if all(param.grad is None for param in self.params):
                self.on_failure.append(self.clear)
            self._call(closure, None, extra=False)
        gradient = self.read(copy=False, last=True)
        if self.loss is not None and not any(self.received):
            raise no_backward("closure")
        return gradient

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
