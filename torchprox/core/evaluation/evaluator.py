"""Calling closures at any point, leaving no trace of the extra evaluations."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.core.evaluation.buffers import SavedBuffers
from torchprox.core.evaluation.generators import RandomState
from torchprox.core.evaluation.gradients import GRAD, GradientReader, StartAgain
from torchprox.core.evaluation.loss_scale import LossScale
from torchprox.core.evaluation.modules import Modules
from torchprox.core.evaluation.swap import Swap
from torchprox.core.hosts import frameworks
from torchprox.core.roster import Roster
from torchprox.core.vectors import Vector

Closure = Callable[[], Any]

running: ContextVar[Evaluator | None] = ContextVar("running", default=None)
"""The evaluator whose closure is running, if any."""


def is_reference_pass() -> bool:
    """Whether the running closure is one of an optimizer's extra evaluations.

    A step calls its closure more than once, and only the last call is the real one. Guard logging and
    metrics with this.

    Examples:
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
    """The closure calls of one step. Making one notes what `undo` puts back.

    Attributes:
        extra: Whether the running evaluation is one that must leave no trace.
        has_batch: Whether the real evaluation gave a gradient. If not, the batch is skipped.
        on_failure: More for `undo` to do.
    """

    extra = any_extra = _replay = False
    has_batch: bool | None = None
    buffers: SavedBuffers | None = None
    after_closure: Callable[[], None] | None = None
    _swap: Swap | None = None
    _random_at_entry: RandomState | None = None
    _random_of_batch: RandomState | None = None
    _modes_of_others: list[bool] | None = None

    def __init__(
        self, closure: Any, roster: Roster, modules: Modules, scale: LossScale | None, check_finite: bool
    ) -> None:
        super().__init__(roster, modules.ranks, scale, check_finite)
        self.closure, self.modules = closure, modules
        self.on_failure: list[Callable[[], Any]] = []
        self._set_aside: dict[Tensor, Tensor | None] = {}
        if closure is not None:
            self._random_at_entry = self._random_of_batch = RandomState(roster.devices)
            if modules.with_buffers:
                self.save_buffers(modules.with_buffers, modules.lent)

    def save_buffers(self, modules: list[nn.Module], loose: Iterable[Tensor] = ()) -> None:
        self.buffers = self.buffers or SavedBuffers()
        self.buffers.add(modules, loose)

    def minibatch(self, point: Vector | None, extra: bool) -> Vector:
        """The gradient on the step's minibatch. Every such call sees the same random state."""
        if self._random_of_batch is None:
            self._random_of_batch, self._replay = RandomState(self.roster.devices), False
        if self._replay or self._random_of_batch.devices:  # only setting it resets cuDNN's recurrent dropout
            self._random_of_batch.restore()
        self._replay = True
        self._call(self.closure, point, extra)
        gradient, found = self.read(last=not extra)
        self.clear()
        if not extra:
            self._end_batch(found)
        return gradient

    def accumulated(self) -> Vector:
        """The gradient as ``torch.optim`` reads it: whatever ``.grad`` holds, which stays there."""
        if self.closure is not None:
            if {type(None)}.issuperset(map(type, map(GRAD, self.params))):
                self.on_failure.append(self.clear)
            self._call(self.closure, None, extra=False)
        gradient, self.has_batch = self.read(last=True)
        if self.loss is not None:
            self._end_batch(self.has_batch)
        return gradient

    def fresh(self, closure: Closure, name: str, point: Vector | None) -> Vector:
        """The gradient of another closure, which draws its own randomness. The result may be kept.

        It must see the function that is being trained. Some frameworks leave eval mode only inside the
        minibatch closure, so that runs first if the modes have changed since it last did.
        """
        known = self.modules.modes
        if known and self.closure is not None and self.modules.current_modes()[: len(known)] != known:
            random_state = RandomState(self.roster.devices)
            self._call(self.closure, None, extra=True)
            self.clear()
            random_state.restore()
        self._random_of_batch = None
        self._call(closure, point, extra=True)
        self._modes_of_others = self.modules.current_modes()
        gradient, found = self.read(last=False, keep=True)
        self.clear()
        if not found:
            raise _no_backward(name)
        self.check()
        return gradient

    def _end_batch(self, found: bool) -> None:
        self.has_batch = found
        if not found and not frameworks.skips_batch(self.loss):
            raise _no_backward("closure")
        if (seen := self._modes_of_others) is not None:
            first, self.modules.modes = not self.modules.modes, self.modules.current_modes()
            if first and self.modules.modes[: len(seen)] != seen:
                raise StartAgain

    def save_random_state(self) -> None:
        """For a step without a closure, which otherwise draws nothing."""
        self._random_at_entry = self._random_at_entry or RandomState(self.roster.devices)

    def undo(self, *, random_state: bool = True) -> None:
        """Put the weights, the buffers and torch's generators back as they were."""
        self.ranks.reset()
        for saved in (self._swap, self.buffers, self._random_at_entry if random_state else None):
            if saved is not None:
                saved.restore()
        for action in reversed(self.on_failure):
            action()

    def _call(self, closure: Closure, point: Vector | None, extra: bool) -> None:
        self.extra, token = extra, running.set(self)
        try:
            if self.modules.others:
                self.set_others_aside()
            if self.ranks.sharded:
                self.ranks.reshard()
            if point is not None:
                self._swap = Swap()
                self._swap.move(self.params, point)
            torch.set_grad_enabled(True)
            self.loss = closure()
        except RuntimeError as error:
            if "by an inplace operation" in str(error) or "graph a second time" in str(error):
                raise RuntimeError(f"{error}\n\n{_RECOMPUTE}") from error
            raise
        finally:
            torch.set_grad_enabled(False)
            running.reset(token)
            if point is not None and self._swap is not None:
                self._swap.restore()
            if self.after_closure is not None:
                self.after_closure()
            if extra:
                self.any_extra, self.extra = True, False
                if self.buffers is not None:
                    self.buffers.restore()
                while self._set_aside:
                    param, grad = self._set_aside.popitem()
                    param.grad = grad

    def set_others_aside(self) -> None:
        """In an extra evaluation, keep the gradients of other optimizers' parameters out of reach."""
        for param in self.modules.others if self.extra else ():
            if param not in self._set_aside:
                self._set_aside[param], param.grad = param.grad, None


_RECOMPUTE = (
    "The optimizer calls its closure more than once, at different weights. So the closure must run the whole "
    "forward pass itself, and not reuse a loss or an activation that was computed outside it."
)


def _no_backward(name: str) -> RuntimeError:
    return RuntimeError(
        f"{name} left no gradient on any of the optimizer's parameters. "
        "It must compute the loss, call loss.backward() and return the loss."
    )
