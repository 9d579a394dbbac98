"""The steps in which an optimizer learns what its closures run."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.core.distributed.ranks import find_wrappers
from torchprox.core.evaluation.evaluator import Evaluator
from torchprox.core.evaluation.modules import PATIENCE, watching
from torchprox.core.hosts.internals import buffer_slots


@contextmanager
def discovering(evaluator: Evaluator, model: nn.Module | None, owned: list[Tensor]) -> Iterator[None]:
    """Note the modules and distributed wrappers that run within the block, and save their buffers in time."""
    modules, mine = evaluator.modules, set(owned)
    roots: dict[nn.Module, list[nn.Module]] = {}
    on_leaving: dict[nn.Module, dict[str, Any]] = {}

    def enter(module: nn.Module) -> None:
        if new := modules.add(module):
            roots[module] = list(filter(buffer_slots, new))
            with torch.no_grad():
                evaluator.save_buffers(roots[module])
            modules.others = [
                p for p in modules.parameters() if p.is_leaf and p.requires_grad and p not in mine
            ]
            evaluator.set_others_aside()

    def leave(root: nn.Module) -> None:
        on_leaving.update((module, dict(buffer_slots(module))) for module in roots.pop(root, ()))

    def find_lent_buffers() -> None:
        """A buffer that was exchanged after its module had returned was only lent to it."""
        while on_leaving and evaluator.buffers is not None:
            module, slots = on_leaving.popitem()
            for name, buffer in slots.items():
                if buffer is not None and buffer_slots(module).get(name) is not buffer:
                    modules.lent.append(buffer)
                    evaluator.buffers.slots[module][name] = buffer_slots(module).get(name)

    modules.ranks.add_params(evaluator.params)
    for module in [*(find_wrappers(owned) if modules.steps_to_watch == PATIENCE else ()), model]:
        if module is not None:
            enter(module)
    watch = model is None and evaluator.closure is not None
    evaluator.after_closure = find_lent_buffers
    context: AbstractContextManager[list[nn.Module]] = watching(enter, leave) if watch else nullcontext([])
    with context as compiled:
        yield
    if evaluator.any_extra and any(module not in modules.all for module in compiled):
        warnings.warn(
            "the closure runs a module with buffers inside a compiled function, so the first step could "
            "not restore them after its extra evaluations. Pass model= to the optimizer.",
            stacklevel=2,
        )
    for module in compiled:
        enter(module)
    seen, roster = modules.parameters(), evaluator.roster
    used = [got or state["used"] for got, state in zip(evaluator.received, roster.states, strict=True)]
    modules.unseen = [i for i, param in enumerate(roster.params) if watch and not (used[i] or param in seen)]
    modules.steps_to_watch = max(modules.steps_to_watch - 1, 0) if modules.unseen else 0
