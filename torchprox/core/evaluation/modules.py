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
    with hooks.register_module_forward_pre_hook(enter), hooks.register_module_forward_hook(leave):  # noqa: SIM117
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*global hooks on modules")
            yield compiled


class Modules:
    """The modules that have been seen to run. Found again when needed, and never saved.

    Attributes:
        lent: Tensors that stand in for buffers during a call, as under ``torch.func.functional_call``.
        others: The modules' parameters that another optimizer trains.
        unseen: The optimizer's parameters that have had no gradient, and that no known module owns.
        steps_to_watch: Watching slows a step, so it stops at 0, and starts again if an unseen one trains.
        modes: The ``training`` flags as the minibatch closure last left them.
    """

    def __init__(self) -> None:
        self.all: dict[nn.Module, None] = {}
        self.with_buffers: list[nn.Module] = []
        self.lent: list[Tensor] = []
        self.others: list[Tensor] = []
        self.unseen: list[int] = []
        self.steps_to_watch = PATIENCE
        self.modes: list[bool] = []
        self.ranks = Ranks()

    def add(self, root: nn.Module) -> list[nn.Module]:
        """Include ``root`` and its descendants, and return those that are new."""
        new = [] if root in self.all else [module for module in root.modules() if module not in self.all]
        self.all.update(dict.fromkeys(new))
        self.with_buffers += filter(buffer_slots, new)
        self.ranks.add_modules(new)
        return new

    def parameters(self) -> dict[Tensor, None]:
        return {param: None for module in self.all for param in module.parameters(recurse=False)}

    def current_modes(self) -> list[bool]:
        return [module.training for module in self.all]
