"""A density budget that is stepped and saved by hand, as a scheduler is."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchprox.core import options
from torchprox.core.distributed import shards
from torchprox.core.distributed.ranks import find_wrappers, has_process_group
from torchprox.core.optimizer import ProxOptimizer, require_optimizer
from torchprox.sparsity.covering import GroupCovering
from torchprox.sparsity.pruner import Pruner
from torchprox.sparsity.schedule import RULES, Settings
from torchprox.sparsity.selection.masked import MaskedParam
from torchprox.sparsity.selection.structures import Slices, Structure
from torchprox.sparsity.table import Row, density_table

FORMAT = 1
_STRUCTURES = {"weights": Structure, "units": Slices}
_RULES = RULES | {"structure": options.choice(*_STRUCTURES)}


class DensityBudget:
    """Takes an optimizer's weights to a final density. Call `step` after each of the optimizer's steps.

    This is the low-level form of `sparsify`, which has less to call and to save, and knows the model's
    layers. Use it for tensors that are not a model's.

    During the ramp, every ``interval`` steps, it keeps the weights with the largest ``|x| / √step`` across
    all layers, which is the projection in the optimizer's own metric. The share kept falls as a cubic. Cut
    weights stay zero until the next projection, where they compete again with one step's growth. After the
    ramp the support is held and the penalty is lifted from the covered groups; constraints stay in force.

    Args:
        optimizer: Any torchprox optimizer.
        density: The share of the covered weights that end nonzero, rounded down. No layer is starved.
        total_steps: The length of training.
        ramp: The share of training that the ramp takes.
        interval: The steps between projections.
        structure: ``"units"`` keeps or cuts whole neurons and filters, or the groups of a `GroupLasso` whose
            ``dim`` is not 0.
        params: The tensors covered. By default the trainable ones in groups that have a prox (in all
            groups, if none has), leaving out biases and other vectors unless there is nothing else. With
            ``"units"``, embeddings and the output layer are left out too.
        penalty: ``"auto"`` adds the automatic penalty of `sparsify` to groups that have none.

    Examples:
        >>> import torch, torchprox
        >>> model = torch.nn.Linear(10, 10, bias=False)
        >>> optimizer = torchprox.ProxAdamW(model.parameters(), prox=torchprox.prox.L1(1e-4))
        >>> budget = torchprox.DensityBudget(optimizer, density=0.2, total_steps=20)
        >>> for x in torch.randn(20, 8, 10):
        ...     optimizer.zero_grad()
        ...     (model(x) - x).square().mean().backward()
        ...     optimizer.step()
        ...     budget.step()
        >>> torchprox.density(model)
        0.2
    """

    def __init__(
        self,
        optimizer: ProxOptimizer,
        density: float,
        total_steps: int,
        *,
        ramp: float = 0.7,
        interval: int = 50,
        structure: str = "weights",
        params: Iterable[Tensor] | None = None,
        penalty: str = "none",
    ) -> None:
        given = dict(
            density=density, total_steps=total_steps, ramp=ramp, interval=interval, structure=structure
        )
        settings = _settings(given)
        automatic_penalty = options.choice("none", "auto")("penalty", penalty) == "auto"
        self.optimizer = require_optimizer(optimizer)
        self._attach(GroupCovering.of(self.optimizer, params, structure), settings, automatic_penalty)
        self._pruner.structure.check(list(self._pruner.state.members.values()), density)
        self._connect()

    def _attach(self, covering: GroupCovering, settings: Settings, automatic_penalty: bool) -> None:
        self._covering = covering
        structure = _STRUCTURES[settings.structure]()
        self._pruner = Pruner(
            self.optimizer, covering, structure, settings, automatic_penalty=automatic_penalty
        )

    def _connect(self) -> None:
        """Tell the optimizer what a pickle of it leaves out."""
        pruner = self._pruner
        pruner.inform_optimizer(pruner.regroup())
        if pruner.automatic_penalty or pruner.adapter.takes_restraints:
            self.optimizer.register_step_pre_hook(lambda *_: pruner.before_step())

    @property
    def current_density(self) -> float:
        """The share of the weights that the schedule allows now."""
        return self._pruner.current_density

    def step(self) -> None:
        """Advance the schedule by one step."""
        self._pruner.follow_parameters()
        self._pruner.after_step(self._pruner.regroup())

    def __repr__(self) -> str:
        members = self._pruner.state.members.items()
        training = {key: member for key, member in members if member.param.requires_grad}
        return density_table([Row.of(each.role.name or key, each.param) for key, each in training.items()])

    # ---- checkpoints

    def state_dict(self) -> dict[str, Any]:
        """The schedule's position and the support, as plain data."""
        pruner = self._pruner
        pruner.follow_parameters()
        members = pruner.state.members
        cut = []
        for key, (param, role) in self._covering.listed().items():
            member = members.get(key) or MaskedParam.dense(param, role, group=0)
            cut.append(shards.wrap(~member.keep, param))
        settings = {name: getattr(pruner.settings, name) for name in _RULES}
        state = {"format": FORMAT, "settings": settings, "steps": pruner.state.steps, "cut": cut}
        if self._is_alone:  # a distributed checkpoint would take all ranks' masks for copies of one
            state["cut"] = {f"rank {torch.distributed.get_rank()}": cut}
        if pruner.automatic_penalty or any(member.joined != 0 for member in members.values()):
            state["history"] = pruner.state.history()
        return state

    @cached_property
    def _is_alone(self) -> bool:
        """Whether there are other ranks, and they train other parameters, as in a pipeline."""
        if not has_process_group():
            return False
        params = [member.param for member in self._pruner.state.members.values()]
        return not any(map(shards.is_sharded, params)) and not find_wrappers(params, self.optimizer.model)

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue from a checkpoint, or raise ``ValueError`` and stay unchanged."""
        if (
            not isinstance(state_dict, Mapping)
            or not {"format", "settings", "steps", "cut"} <= state_dict.keys()
        ):
            raise ValueError("this is not a DensityBudget's state dict")
        if state_dict["format"] > FORMAT:
            raise ValueError(
                f"the budget has format {state_dict['format']} and this release reads up to {FORMAT}; "
                "upgrade torchprox"
            )
        pruner = self._pruner
        pruner.follow_parameters()
        listed = self._covering.listed()
        cut = state_dict["cut"]
        if isinstance(cut, Mapping):  # this rank's own
            cut = next(iter(cut.values()))
        saved_shapes = [tuple(mask.shape) for mask in cut]
        own_shapes = [tuple(param.shape) for param, _ in listed.values()]
        if saved_shapes != own_shapes:
            raise ValueError(
                f"the budget was saved for shapes {saved_shapes} and this one covers {own_shapes}"
            )

        pruner.settings = _settings(state_dict["settings"])
        pruner.structure = _STRUCTURES[pruner.settings.structure]()
        pruner.state.steps = state_dict["steps"]
        masks = dict(zip(listed, cut, strict=True))
        for key, member in pruner.state.members.items():
            member.load(~shards.part_of(masks[key], member.param))
            member.joined = 0
        if "history" in state_dict:
            pruner.load_history(state_dict["history"])
        pruner.inform_optimizer(pruner.regroup())

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_cut" in state:  # a pickle of the first release
            DensityBudget.__init__(self, state["optimizer"], **state["_settings"], params=state["_covered"])
            self.load_state_dict(
                dict(format=1, settings=state["_settings"], steps=state["_steps"], cut=state["_cut"])
            )
            return
        if "_members" in state:
            self._read_second_release(state)
        else:
            vars(self).update(state)
        self._connect()

    def _read_second_release(self, state: dict[str, Any]) -> None:
        self.optimizer = state["optimizer"]
        settings = _settings(state["_settings"])
        spares_ends = state["_by_default"] and settings.structure == "units"
        self._attach(
            GroupCovering(self.optimizer, state["_covered"], spares_ends), settings, state["_automatic"]
        )
        self._pruner.state.steps = state["_steps"]
        self._pruner.state.step_length = state["_pace"]
        for key, member in self._pruner.state.members.items():
            old = state["_members"][key]
            member.load(old.keep)
            member.joined = old.joined
            member.idle = old.idle
            member.mean_curvature = old.scale


def _settings(given: Mapping[str, Any]) -> Settings:
    return Settings(**{name: rule(name, given[name]) for name, rule in _RULES.items()})
