"""Forward passes that can be paused, so that all batches go through a model one layer at a time.

A model's ``forward`` is an ordinary function, so each pass keeps its place in a thread of its own. Only one
thread runs at any time. Each layer is thus computed once for each batch, whatever the architecture.
"""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from queue import SimpleQueue
from typing import Any

import torch
from torch import nn

from torchprox.core.evaluation.generators import RandomState
from torchprox.core.hosts.internals import free_cublas_workspaces
from torchprox.sparsity.units.module_state import ModuleState


class _Abandoned(BaseException):
    """Unwinds a pass whose result is not needed."""


class PausablePass:
    """Runs ``function(pause)`` without gradients. Each call of ``pause(value)`` hands control back.

    Its random numbers, and what it stores in the ``stateful`` modules, are put back when it resumes, as
    others have run meanwhile.

    Args:
        cores: The threads that one of its operations may use.

    Attributes:
        paused_at: The value of the last pause. It is ``None`` before the start and after the end.
        result: What the function returned, once it ``has_ended``.
    """

    def __init__(
        self, function: Callable[..., Any], stateful: set[nn.Module], device: torch.device, cores: int
    ) -> None:
        self.paused_at: Any = None
        self.result: Any = None
        self.has_ended = False
        self._stateful = stateful
        self._device = device
        self._state = ModuleState(stateful), RandomState([device])
        self._orders: SimpleQueue[bool] = SimpleQueue()
        self._reports: SimpleQueue[BaseException | None] = SimpleQueue()
        arguments = (self._run, function, cores, _callers_modes(device))
        self._thread = threading.Thread(target=contextvars.copy_context().run, args=arguments, daemon=True)

    def advance(self) -> None:
        """Run to the next pause or to the end. An error in the pass is raised here."""
        for part in self._state:
            part.restore()
        if self._thread.ident is None:
            self._thread.start()
        else:
            self._orders.put(True)
        error = self._reports.get()
        if error is not None:
            raise error
        self._state = ModuleState(self._stateful), RandomState([self._device])
        if self._device.type == "cuda":
            free_cublas_workspaces()

    def abandon(self) -> None:
        """End the pass at its pause, and wait for its thread."""
        self._orders.put(False)
        if self._thread.is_alive():
            self._thread.join()

    def _run(self, function: Callable[..., Any], cores: int, modes: list[Any]) -> None:
        try:
            if cores != torch.get_num_threads():
                torch.set_num_threads(cores)
            with ExitStack() as stack, suppress(_Abandoned):
                for mode in modes:
                    stack.enter_context(mode)
                self.result = function(self._pause)
                self.has_ended = True
        except BaseException as error:
            self._reports.put(error)
        else:
            self._reports.put(None)

    def _pause(self, value: Any) -> None:
        self.paused_at = value
        self._reports.put(None)
        goes_on = self._orders.get()
        self.paused_at = None
        if not goes_on:
            raise _Abandoned


def _callers_modes(device: torch.device) -> list[Any]:
    """What torch sets for each thread. Autocast must not cache weights that are about to change."""
    modes: list[Any] = [torch.inference_mode(torch.is_inference_mode_enabled()), torch.no_grad()]
    device_type = device.type
    if device_type == "cuda":
        modes += [
            torch.cuda.device(torch.cuda.current_device()),
            torch.cuda.stream(torch.cuda.current_stream(device)),
        ]
    if torch.get_default_device().type != "cpu":
        modes.append(torch.get_default_device())
    if torch.is_autocast_enabled(device_type):
        modes.append(torch.autocast(device_type, torch.get_autocast_dtype(device_type), cache_enabled=False))
    return modes
