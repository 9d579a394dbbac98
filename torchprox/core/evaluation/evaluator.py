"""Calling closures at any point, leaving no trace of the extra evaluations."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.core.evaluation.buffers import SavedBuffers
from torchprox.core.evaluation.generators import RandomState
from torchprox.core.evaluation.gradients import GradientReader, StartAgain
from torchprox.core.evaluation.loss_scale import LossScale
from torchprox.core.evaluation.modules import Modules
from torchprox.core.evaluation.swap import Swap
from torchprox.core.hosts import frameworks
from torchprox.core.trainable import TrainableParams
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
    """The closure calls of one step. It saves the buffers and the random state, for `undo` to put back.

    Attributes:
        extra: Whether the running evaluation is one that must leave no trace.
        at_weights: Whether it is at the weights, and no other point.
        any_extra: Whether the step has had such an evaluation.
        has_batch: Whether the real evaluation gave a gradient. If not, the batch is skipped.
        after_closure: Called after each closure.
        on_failure: More for `undo` to do.
    """

    extra = False
    at_weights = True
    any_extra = False
    has_batch: bool | None = None
    buffers: SavedBuffers | None = None
    after_closure: Callable[[], None] | None = None
    _swap: Swap | None = None
    _random_at_entry: RandomState | None = None
    _random_of_batch: RandomState | None = None
    _batch_has_run = False
    _modes_in_other_closure: list[bool] | None = None

    def __init__(
        self,
        closure: Any,
        trainable: TrainableParams,
        modules: Modules,
        scale: LossScale | None,
        check_finite: bool,
    ) -> None:
        super().__init__(trainable, modules.ranks, scale, check_finite)
        self.closure = closure
        self.modules = modules
        self.on_failure: list[Callable[[], Any]] = []
        self._set_aside: dict[Tensor, Tensor | None] = {}
        if closure is not None:
            self.save_random_state()
            self._random_of_batch = self._random_at_entry
            if modules.with_buffers:
                self.save_buffers(modules.with_buffers, modules.substitutes)

    def save_buffers(self, modules: list[nn.Module], loose: Iterable[Tensor] = ()) -> None:
        self.buffers = self.buffers or SavedBuffers()
        self.buffers.add(modules, loose)

    def save_random_state(self) -> None:
        """Save torch's generators for `undo`, unless that has been done."""
        if self._random_at_entry is None:
            self._random_at_entry = RandomState(self.trainable.devices)

    def minibatch(self, point: Vector | None, extra: bool) -> Vector:
        """The gradient on the step's minibatch, at ``point`` or else at the weights.

        Every such call sees the same random state, and so the same dropout masks.
        """
        if self._random_of_batch is None:
            self._random_of_batch = RandomState(self.trainable.devices)
            self._batch_has_run = False
        # On an accelerator the first call sets the state too, as only that resets cuDNN's recurrent dropout.
        if self._batch_has_run or self._random_of_batch.devices:
            self._random_of_batch.restore()
        self._batch_has_run = True
        self._call(self.closure, point, extra)
        gradient, found = self.read(last=not extra)
        self.clear()
        if not extra:
            self._end_batch(found)
        return gradient

    def accumulated(self) -> Vector:
        """The gradient as ``torch.optim`` reads it: whatever ``.grad`` holds, which stays there."""
        if self.closure is not None:
            if all(param.grad is None for param in self.params):
                self.on_failure.append(self.clear)
            self._call(self.closure, None, extra=False)
        gradient, found = self.read(last=True)
        self.has_batch = found
        if self.loss is not None:
            self._end_batch(found)
        return gradient

    def other(self, closure: Closure, name: str, point: Vector | None) -> Vector:
        """The gradient of another closure, such as a full pass. It may be kept, and draws anew."""
        self._enter_training_modes()
        self._random_of_batch = None
        self._call(closure, point, extra=True)
        self._modes_in_other_closure = self.modules.current_modes()
        gradient, found = self.read(last=False, keep=True)
        self.clear()
        if not found:
            raise _no_backward(name)
        self.check()
        return gradient

    def _enter_training_modes(self) -> None:
        """Run the minibatch closure for its side effects, if a module's mode has changed since it ran.

        Another closure must see the function that is being trained, and some frameworks leave eval mode only
        inside the minibatch closure.
        """
        if self.closure is None or not self.modules.modes_differ_from(self.modules.modes):
            return
        random_state = RandomState(self.trainable.devices)
        self._call(self.closure, None, extra=True)
        self.clear()
        random_state.restore()

    def _end_batch(self, found: bool) -> None:
        self.has_batch = found
        if not found and not frameworks.skips_batch(self.loss):
            raise _no_backward("closure")
        if self._modes_in_other_closure is None:
            return
        modes_were_unknown = not self.modules.modes
        self.modules.modes = self.modules.current_modes()
        if modes_were_unknown and self.modules.modes_differ_from(self._modes_in_other_closure):
            raise StartAgain  # the other closure ran in the wrong mode

    def finish(self) -> None:
        """End a step that was taken or skipped: report to the loss scaler, and note what was used."""
        if self.scale is not None and any(self.received):
            self.scale.report(overflowed=self.overflowed)
        self.modules.resume_watching_if_used(self.received)

    def undo(self, *, random_state: bool = True) -> None:
        """Put the weights, the buffers and, if asked, torch's generators back as they were."""
        self.ranks.reset()
        if self._swap is not None:
            self._swap.restore()
        if self.buffers is not None:
            self.buffers.restore()
        if random_state and self._random_at_entry is not None:
            self._random_at_entry.restore()
        for action in reversed(self.on_failure):
            action()

    def _call(self, closure: Closure, point: Vector | None, extra: bool) -> None:
        """Run a closure with gradients enabled, while the parameters hold ``point``."""
        self.extra = extra
        self.at_weights = point is None
        token = running.set(self)
        try:
            self.set_others_aside()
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
                self._erase_traces()

    def set_others_aside(self) -> None:
        """In an extra evaluation, keep the gradients of other optimizers' parameters out of reach."""
        if not self.extra:
            return
        for param in self.modules.others:
            if param not in self._set_aside:
                self._set_aside[param] = param.grad
                param.grad = None

    def _erase_traces(self) -> None:
        """End an extra evaluation: the buffers and other optimizers' gradients are as they were."""
        self.extra = False
        self.any_extra = True
        if self.buffers is not None:
            self.buffers.restore()
        while self._set_aside:
            param, grad = self._set_aside.popitem()
            param.grad = grad


_RECOMPUTE = (
    "The optimizer calls its closure more than once, at different weights. So the closure must run the whole "
    "forward pass itself, and not reuse a loss or an activation that was computed outside it."
)


def _no_backward(name: str) -> RuntimeError:
    return RuntimeError(
        f"{name} left no gradient on any of the optimizer's parameters. "
        "It must compute the loss, call loss.backward() and return the loss."
    )
