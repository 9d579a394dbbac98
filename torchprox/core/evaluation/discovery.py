"""The steps in which an optimizer learns what its closures run."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.core.distributed import shards
from torchprox.core.distributed.ranks import find_wrappers
from torchprox.core.evaluation.evaluator import Evaluator
from torchprox.core.evaluation.modules import watching
from torchprox.core.hosts.internals import buffer_slots


@contextmanager
def discovering(evaluator: Evaluator, model: nn.Module | None, owned: list[Tensor]) -> Iterator[None]:
    """Note the modules and distributed wrappers that run within the block, and save their buffers in time.

    Args:
        model: The module that the user named. If it is ``None``, every forward pass is watched.
        owned: All of the optimizer's parameters.
    """
    modules = evaluator.modules
    discovery = _Discovery(evaluator, owned)
    evaluator.after_closure = discovery.after_closure
    modules.ranks.add_params(evaluator.params)
    if not modules.wrappers_found:
        for wrapper in find_wrappers(owned, model):
            discovery.enter(wrapper)
    if model is not None:
        discovery.enter(model)

    if model is not None or evaluator.closure is None:
        yield
        modules.end_watched_step(unseen=[])
        return
    with watching(discovery.enter, discovery.leave) as compiled:
        yield
    if evaluator.any_extra and any(module not in modules.all for module in compiled):
        warnings.warn(
            "the closure runs a module with buffers inside a compiled function, so the first step could "
            "not restore them after its extra evaluations. Pass model= to the optimizer.",
            stacklevel=2,
        )
    for module in compiled:
        discovery.enter(module)
    modules.end_watched_step(discovery.unseen())


class _Discovery:
    """The hooks of one watched step."""

    def __init__(self, evaluator: Evaluator, owned: list[Tensor]) -> None:
        self._evaluator = evaluator
        self._modules = evaluator.modules
        self._owned = set(owned)
        # The optimizer may have been given some of these since the last watched step.
        self._modules.others = [param for param in self._modules.others if param not in self._owned]
        self._with_buffers: dict[nn.Module, list[nn.Module]] = {}
        """For each new module that is still running, those of its descendants that have buffers."""
        self._buffers_on_leaving: dict[nn.Module, dict[str, Any]] = {}
        self._checksums: dict[nn.Module, Tensor] = {}
        """Of the weights of the new modules that have buffers, from before they first ran."""

    def enter(self, root: nn.Module) -> None:
        new = self._modules.add(root)
        if not new:
            return
        self._with_buffers[root] = [module for module in new if buffer_slots(module)]
        with torch.no_grad():
            self._evaluator.save_buffers(self._with_buffers[root])
            if self._evaluator.at_weights and self._evaluator.closure is not None:
                self._checksums.update({module: _checksum(module) for module in self._with_buffers[root]})
        trained = [param for param in self._modules.parameters() if param.is_leaf and param.requires_grad]
        self._modules.others = [param for param in trained if param not in self._owned]
        self._evaluator.set_others_aside()

    def leave(self, root: nn.Module) -> None:
        for module in self._with_buffers.pop(root, ()):
            self._buffers_on_leaving[module] = dict(buffer_slots(module))

    def after_closure(self) -> None:
        self._find_substitutes()
        self._keep_initialisations()

    def _keep_initialisations(self) -> None:
        """A layer that sets its weights from its first batch notes that in a buffer, which must stay set."""
        evaluator = self._evaluator
        checksums = self._checksums
        self._checksums = {}
        if evaluator.extra and evaluator.at_weights and evaluator.buffers is not None:
            for module, before in checksums.items():
                if not torch.equal(_checksum(module), before):
                    evaluator.buffers.accept(module)

    def _find_substitutes(self) -> None:
        """A buffer that was exchanged after its module had returned only stood in for the module's own."""
        saved = self._evaluator.buffers
        if saved is None:
            return
        while self._buffers_on_leaving:
            module, during_call = self._buffers_on_leaving.popitem()
            for name, buffer in during_call.items():
                own = buffer_slots(module).get(name)
                if buffer is not None and buffer is not own:
                    self._modules.substitutes.append(buffer)
                    saved.slots[module][name] = own

    def unseen(self) -> list[int]:
        """The places of the parameters that have never had a gradient, and that no known module owns."""
        evaluator = self._evaluator
        seen = self._modules.parameters()
        places = []
        for place, param in enumerate(evaluator.params):
            if not evaluator.has_had_gradient(place) and param not in seen:
                places.append(place)
        return places


def _checksum(module: nn.Module) -> Tensor:
    """A sum that changes if the module writes to its weights. Sharded and meta tensors do not count."""
    total = torch.zeros((), device="cpu")
    for param in module.parameters():
        if type(param) in shards.PLAIN and not param.is_meta and param.layout is torch.strided:
            total = total + param.detach().abs().sum().cpu()
    return total
