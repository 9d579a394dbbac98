"""A density budget that is stepped and saved by hand, as a scheduler is."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchprox import layers
from torchprox.core import options
from torchprox.core.distributed import shards
from torchprox.core.distributed.ranks import find_wrappers
from torchprox.core.optimizer import ProxOptimizer, require_optimizer
from torchprox.core.parts import Group
from torchprox.prox import GroupLasso, SparseGroupLasso
from torchprox.sparsity.engine import RULES, Engine
from torchprox.sparsity.selection.structures import Slices, Structure

FORMAT = 1
_STRUCTURES = {"weights": Structure, "units": Slices}
_RULES = RULES | {"structure": options.choice(*_STRUCTURES)}


class DensityBudget(Engine):
    """Takes an optimizer's weights to a final density. Call `step` after each of the optimizer's steps.

    `sparsify` does the same with less to call and to save, and knows the model's layers. Use this class for
    tensors that are not a model's.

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

    optimizer: ProxOptimizer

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
        settings = {name: rule(name, given[name]) for name, rule in _RULES.items()}
        automatic = options.choice("none", "auto")("penalty", penalty) == "auto"
        super().__init__(require_optimizer(optimizer), settings, _STRUCTURES[structure](), automatic)
        groups = self.optimizer.param_groups
        places = {
            p: (number, place) for number, g in enumerate(groups) for place, p in enumerate(g["params"])
        }
        self._covered = {
            places[param]: _role(param, groups[places[param][0]])
            for param in _cover(groups, params, structure)
        }
        self._by_default = params is None
        self._follow_parameters()
        self._structure.check(list(self._members.values()), density)
        self._inform_optimizer(self._ramps())
        self._follow_steps()

    def _listed(self) -> dict[str, tuple[Tensor, layers.Role]]:
        groups = self.optimizer.param_groups
        return {
            f"{g}.{place}": (groups[g]["params"][place], role) for (g, place), role in self._covered.items()
        }

    def _find(self) -> dict[str, tuple[Tensor, layers.Role]]:
        """Those that are passed over are still listed, as saved budgets have a mask for each."""
        units = self._settings["structure"] == "units" and self._by_default and len(self._covered) > 1
        return {
            key: (param, role)
            for key, (param, role) in self._listed().items()
            if role.form != "length" and not (units and (role.kind == "table" or role.last))
        }

    @cached_property
    def _is_alone(self) -> bool:
        """Whether there are other ranks, and they train other parameters, as in a pipeline."""
        params = [member.param for member in self._members.values()]
        several = torch.distributed.is_available() and torch.distributed.is_initialized()
        return several and not (any(map(shards.is_sharded, params)) or find_wrappers(params))

    def step(self) -> None:
        """Advance the schedule by one step."""
        self._follow_parameters()
        self._advance()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_cut" in state:  # a pickle of the first release
            DensityBudget.__init__(self, state["optimizer"], **state["_settings"], params=state["_covered"])
            self.load_state_dict(
                dict(format=1, settings=state["_settings"], steps=state["_steps"], cut=state["_cut"])
            )
            return
        vars(self).update(state)
        self._follow_steps()

    def _follow_steps(self) -> None:
        if self._automatic:
            self.optimizer.register_step_pre_hook(lambda *_: self._before_step())

    def state_dict(self) -> dict[str, Any]:
        """The schedule's position and the support, as plain data."""
        self._follow_parameters()
        cut = []
        for key, (param, _) in self._listed().items():
            everything = torch.ones_like(shards.local(param), dtype=torch.bool)
            cut.append(shards.wrap(~(self._members[key].keep if key in self._members else everything), param))
        state = {"format": FORMAT, "settings": dict(self._settings), "steps": self._steps, "cut": cut}
        if self._is_alone:  # a distributed checkpoint would take all ranks' masks for copies of one
            state["cut"] = {f"rank {torch.distributed.get_rank()}": cut}
        if self._automatic or any(member.joined != 0 for member in self._members.values()):
            state["history"] = self._history()
        return state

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
        self._follow_parameters()
        listed, cut = self._listed(), state_dict["cut"]
        if isinstance(cut, Mapping):
            cut = next(iter(cut.values()))
        saved, own = [tuple(mask.shape) for mask in cut], [tuple(param.shape) for param, _ in listed.values()]
        if saved != own:
            raise ValueError(f"the budget was saved for shapes {saved} and this one covers {own}")
        self._settings = {name: rule(name, state_dict["settings"][name]) for name, rule in _RULES.items()}
        self._structure, self._steps = _STRUCTURES[self._settings["structure"]](), state_dict["steps"]
        for key, mask in zip(listed, cut, strict=True):
            if member := self._members.get(key):
                member.load(~shards.part_of(mask, member.param))
                member.joined = 0
        if "history" in state_dict:
            self._load_history(state_dict["history"])
        self._inform_optimizer(self._ramps())


def _role(param: Tensor, group: Group) -> layers.Role:
    role = layers.recall(param)
    dim = group["prox"].dim if isinstance(group["prox"], GroupLasso | SparseGroupLasso) else 0
    return role._replace(output_dim=dim % param.dim()) if dim else role


def _cover(groups: list[Group], chosen: Iterable[Tensor] | None, structure: str) -> list[Tensor]:
    owners = {param: group for group in groups for param in group["params"]}
    if chosen is None:
        trainable = [p for p in owners if p.requires_grad and p.dim() and p.numel()]
        penalised = [p for p in trainable if owners[p]["prox"] is not None] or trainable
        chosen = [p for p in penalised if p.dim() > 1] or penalised
        matrices = [p for p in trainable if p.dim() > 1] or trainable
        if structure == "units" and len(chosen) > 1 and chosen[-1] is matrices[-1]:
            chosen.pop()  # the output layer, whose units are the classes
    chosen = [chosen] if isinstance(chosen, Tensor) else list(chosen)
    if not chosen or not all(isinstance(p, Tensor) and p in owners and p.dim() and p.numel() for p in chosen):
        raise ValueError("params must be one or more of the optimizer's parameters, none empty or a scalar")
    return chosen
