"""A budget's position and support, kept inside an optimizer's own state so that every checkpoint has them.

The position is in the first group, as ``torch.distributed.checkpoint`` drops other keys. A mask is in its
parameter's state. Optimizers take an empty state as the sign to initialise it, so the masks of parameters
that have none are in the first group too.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.core.distributed import shards
from torchprox.core.hosts.frameworks import state_of
from torchprox.sparsity.pruner import State
from torchprox.sparsity.schedule import Settings
from torchprox.sparsity.selection.masked import MaskedParam

FORMAT = 1
SUPPORT = "sparsify_support"


class Saved(NamedTuple):
    """What an optimizer's state holds of a budget."""

    settings: Settings
    steps: int
    history: str
    masks: dict[str, Tensor]
    """This rank's parts."""


class Record:
    """One budget's keys in an optimizer."""

    def __init__(self, optimizer: torch.optim.Optimizer, name: str) -> None:
        self.optimizer = optimizer
        self.name = name
        self._stateless = f"{name}_supports"
        self._written: str | None = None

    def was_replaced(self) -> bool:
        """Whether a checkpoint has been loaded since the last `write`."""
        return bool(self.optimizer.param_groups[0].get(self.name, self._written) != self._written)

    def withdraw(self) -> None:
        """Take the position out until the next `write`. A compiled step would compile anew for each one."""
        for key in (self.name, self._stateless):
            self.optimizer.param_groups[0].pop(key, None)

    def write(self, settings: Settings, state: State) -> None:
        saved_settings = asdict(settings)
        if settings.first is None:
            del saved_settings["first"]
        header = {
            "format": FORMAT,
            "settings": saved_settings,
            "steps": state.steps,
            "history": state.history(),
        }
        group = self.optimizer.param_groups[0]
        group[self.name] = self._written = json.dumps(header)

        stateless = {}
        for key, member in state.members.items():
            param_state = state_of(self.optimizer, member.param)
            if param_state:
                param_state[SUPPORT] = member.distributed_keep
            else:
                stateless[key] = member.distributed_keep
        group.pop(self._stateless, None)
        if stateless:
            group[self._stateless] = stateless

    def check(self, state_dict: Any, members: dict[str, MaskedParam]) -> None:
        """Raise before anything is loaded, if `read` would."""
        if isinstance(state_dict, Mapping) and state_dict.get("param_groups"):
            self._header(state_dict["param_groups"][0], members)

    def read(self, members: dict[str, MaskedParam]) -> Saved | None:
        group = self.optimizer.param_groups[0]
        header = self._header(group, members)
        if header is None:
            return None
        stateless = group.get(self._stateless, {})
        masks = {}
        for key, member in members.items():
            param_state = state_of(self.optimizer, member.param)
            mask = param_state.get(SUPPORT, stateless.get(key))
            if mask is not None:
                masks[key] = shards.part_of(mask, member.param)
        return Saved(Settings(**header["settings"]), header["steps"], header["history"], masks)

    def _header(self, group: Mapping[str, Any], members: dict[str, MaskedParam]) -> dict[str, Any] | None:
        if self.name not in group:
            return None
        header = json.loads(group[self.name])
        if header["format"] > FORMAT:
            raise ValueError(
                f"the checkpoint's sparsify state has format {header['format']} and this release reads up to "
                f"{FORMAT}; upgrade torchprox"
            )
        for key, mask in group.get(self._stateless, {}).items():
            if key in members and mask.shape != members[key].param.shape:
                raise ValueError(
                    f"{key} has shape {tuple(mask.shape)} in the checkpoint and "
                    f"{tuple(members[key].param.shape)} in this model; build it on the same model"
                )
        return header
