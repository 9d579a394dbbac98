"""Finding the modules that the closures run."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.core.distributed.ranks import Ranks
from torchprox.core.hosts.internals import buffer_slots

PATIENCE = 20
"""The steps for which to go on watching for a module that has not run yet."""


@contextmanager
def watching(before: Callable[[nn.Module], None], after: Any = None) -> Iterator[list[nn.Module]]:
    """Report each module before and after its forward pass.

    Compiled code cannot call out, so the modules with buffers that it ran are put in the yielded list.
    """
    compiled: list[nn.Module] = []

    def enter(module: nn.Module, _: Any) -> None:
        if not torch.compiler.is_compiling():
            before(module)
        elif buffer_slots(module):
            compiled.append(module)

    def leave(module: nn.Module, *_: Any) -> None:
        if after is not None and not torch.compiler.is_compiling():
            after(module)

    hooks = nn.modules.module
    with (
        hooks.register_module_forward_pre_hook(enter),
        hooks.register_module_forward_hook(leave),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", message=".*global hooks on modules")
        yield compiled


class Modules:
    """The modules that have been seen to run. Found again when needed, and never saved.

    Attributes:
        substitutes: Tensors that stand in for buffers during a call, as under ``torch.func.functional_call``.
        others: The modules' parameters that another optimizer trains.
        modes: The ``training`` flags as the minibatch closure last left them.
        wrappers_found: Whether the DDP and FSDP2 wrappers have been looked for.
    """

    def __init__(self) -> None:
        self.all: dict[nn.Module, None] = {}
        self.with_buffers: list[nn.Module] = []
        self.substitutes: list[Tensor] = []
        self.others: list[Tensor] = []
        self.modes: list[bool] = []
        self.ranks = Ranks()
        self.wrappers_found = False
        self._steps_to_watch = PATIENCE
        self._unseen: list[int] = []

    @property
    def is_watching(self) -> bool:
        """Whether the next step looks for new modules, which slows it."""
        return self._steps_to_watch > 0

    def watch_again(self) -> None:
        """Look for modules and wrappers anew, as the optimizer has new parameters."""
        self._steps_to_watch = PATIENCE
        self.wrappers_found = False

    def end_watched_step(self, unseen: list[int]) -> None:
        """Go on watching for a while if some parameters, at the places ``unseen``, have no known module."""
        self.wrappers_found = True
        self._unseen = unseen
        self._steps_to_watch = max(self._steps_to_watch - 1, 0) if unseen else 0

    def resume_watching_if_used(self, received: list[bool]) -> None:
        """Watch again if a parameter with no known module has received a gradient."""
        if any(received[place] for place in self._unseen if place < len(received)):
            self._steps_to_watch = PATIENCE

    @contextmanager
    def outside_training(self) -> Iterator[None]:
        """Evaluations within the block take the modules in whatever mode they are, and count as no step."""
        before = (self._steps_to_watch, self.wrappers_found, self.modes)
        self.modes = []
        try:
            yield
        finally:
            self._steps_to_watch, self.wrappers_found, self.modes = before

    def add(self, root: nn.Module) -> list[nn.Module]:
        """Include ``root`` and its descendants, and return those that are new."""
        if root in self.all:
            return []
        new = [module for module in root.modules() if module not in self.all]
        self.all.update(dict.fromkeys(new))
        self.with_buffers += filter(buffer_slots, new)
        self.ranks.add_modules(new)
        return new

    def parameters(self) -> dict[Tensor, None]:
        return {param: None for module in self.all for param in module.parameters(recurse=False)}

    def current_modes(self) -> list[bool]:
        return [module.training for module in self.all]

    def modes_differ_from(self, earlier: list[bool]) -> bool:
        """Whether a module's ``training`` flag has changed. Modules that were found since do not count."""
        return self.current_modes()[: len(earlier)] != earlier
