"""Which weights a budget thins: a model's by their layers, or an optimizer's by their groups."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor, nn

from torchprox import layers
from torchprox.core.distributed import shards
from torchprox.core.optimizer import ProxOptimizer
from torchprox.core.parts import Group
from torchprox.prox import GroupLasso, SparseGroupLasso
from torchprox.roles import Role
from torchprox.sparsity import lora
from torchprox.sparsity.selection.masked import MaskedParam
from torchprox.sparsity.selection.structures import Structure

Patterns = str | Iterable[str]


def included(model: nn.Module, include: Patterns) -> set[Tensor]:
    """The matrices that ``include=`` names. Naming a module does not take in its biases."""
    found: set[Tensor] = set()
    for pattern in [include] if isinstance(include, str) else include:
        matrices = {param for param in layers.matching(model, [pattern], "include") if param.dim() > 1}
        if not matrices:
            raise ValueError(
                f"include has {pattern!r}, which matches only vectors, and those are never covered"
            )
        found |= matrices
    return found


class ModelCovering:
    """A model's weights by the rules of `torchprox.roles`, and the user's ``include`` and ``exclude``.

    It keeps keys and not tensors, as frameworks replace the parameters.
    """

    def __init__(self, model: nn.Module, structure: Structure, include: Patterns, exclude: Patterns) -> None:
        self.model = model
        self._structure = structure
        roles = layers.roles(model)
        self._included = {roles[param].key for param in included(model, include)}
        self._excluded = {roles[param].key for param in layers.matching(model, exclude)}

    def _roles(self) -> dict[Tensor, Role]:
        roles = layers.roles(self.model)
        for param, role in roles.items():
            if role.key in self._included and role.kind == "vector":
                roles[param] = role._replace(kind="weight", input_dim=1)
            elif role.key in self._included:
                roles[param] = role._replace(kind="weight")
        return lora.merged_roles(self.model, roles)

    def find(self, owned: set[Tensor]) -> dict[str, tuple[Tensor, Role]]:
        """The weights to cover among the ``owned`` ones, by their keys."""
        found = {}
        for param, role in self._roles().items():
            if self._why_spared(param, role, owned) is None:
                found[role.key] = (param, role)
        return found

    def spared(self, owned: set[Tensor]) -> dict[str, str]:
        """For each matrix that is not covered, by its name, the reason."""
        reasons = {}
        for param, role in self._roles().items():
            is_matrix = torch.nn.parameter.is_lazy(param) or param.dim() > 1
            reason = self._why_spared(param, role, owned) if is_matrix else None
            if reason is not None:
                reasons[role.name] = reason
        return reasons

    def _why_spared(self, param: Tensor, role: Role, owned: set[Tensor]) -> str | None:
        """``None`` for a weight that is covered. Raises for one that should be and cannot."""
        if role.key in self._excluded:
            return "excluded"
        if role.kind == "vector":
            return role.reason
        if role.form == "length":
            return "the lengths of a normalised weight"
        if role.kind == "adapter":
            return role.reason
        if param not in owned and not role.adapted:
            return "not in the optimizer"
        if torch.nn.parameter.is_lazy(param):
            raise ValueError(f"{role.name} has no shape yet; run one batch through the model first")
        if role.form == "opaque" and role.kind == "weight" and param.requires_grad:
            raise ValueError(
                f"{role.name} is under a parametrization, so its zeros would not be the layer's. "
                "Remove the parametrization, or pass the layer as exclude="
            )
        if role.form == "opaque":
            return "under a parametrization"
        if not param.numel():
            return "empty"
        return self._structure.misfit(param, role)

    def unpruned(self, member: MaskedParam) -> Tensor | None:
        """Where the mask of ``torch.nn.utils.prune`` is set, if the member has one."""
        if not member.role.pruned:
            return None
        layer = self.model.get_submodule(member.role.name.rpartition(".")[0])
        mask = layers.pruning_masks(layer).get(member.param)
        return None if mask is None else shards.part_of(mask, member.param) != 0

    def merged(self, member: MaskedParam) -> Callable[[], Tensor] | None:
        if not member.role.adapted:
            return None
        parent = self.model.get_submodule(member.role.name.rpartition(".base_layer.")[0])
        return partial(lora.merged_weight, parent) if lora.is_adapted(parent) else None

    def warn_of_unknown_layers(self, covered_entries: int, stacklevel: int) -> None:
        """Warn if more weights are in layers that the rules do not know than are covered."""
        unknown = {}
        for param, role in self._roles().items():
            if role.kind == "matrix" and param.requires_grad and role.key not in self._excluded:
                unknown[role.name] = param.numel()
        if sum(unknown.values()) > covered_entries:
            warnings.warn(
                f"torchprox does not know the layers of {', '.join(list(unknown)[:5])}, and leaves them "
                "dense. Pass them as include= to cover them, or as exclude= if that is right.",
                stacklevel=stacklevel + 1,
            )


class GroupCovering:
    """Some of an optimizer's parameters, for `DensityBudget`.

    Args:
        roles: By the number of the group and the place in it, as frameworks replace the parameters.
        spares_ends: Whether embeddings and the output layer are passed over, though they are listed.
    """

    def __init__(
        self, optimizer: ProxOptimizer, roles: dict[tuple[int, int], Role], spares_ends: bool
    ) -> None:
        self._optimizer = optimizer
        self._roles = roles
        self._spares_ends = spares_ends and len(roles) > 1

    @staticmethod
    def of(optimizer: ProxOptimizer, params: Iterable[Tensor] | None, structure: str) -> GroupCovering:
        """The given ``params``, or the default ones that `DensityBudget` describes."""
        groups = optimizer.param_groups
        places = {}
        for number, group in enumerate(groups):
            places.update({param: (number, place) for place, param in enumerate(group["params"])})
        if params is None:
            chosen = _default_params(groups, structure)
        else:
            chosen = [params] if isinstance(params, Tensor) else list(params)
        if not chosen or not all(
            isinstance(each, Tensor) and each in places and _has_axes(each) for each in chosen
        ):
            raise ValueError(
                "params must be one or more of the optimizer's parameters, none empty or a scalar"
            )

        known = optimizer.layer_roles()
        roles = {}
        for param in chosen:
            role = known[param]
            prox = groups[places[param][0]]["prox"]
            if isinstance(prox, GroupLasso | SparseGroupLasso) and prox.dim:
                role = role._replace(output_dim=prox.dim % param.dim())
            roles[places[param]] = role
        return GroupCovering(optimizer, roles, spares_ends=params is None and structure == "units")

    def listed(self) -> dict[str, tuple[Tensor, Role]]:
        """All that a saved budget has a mask for, those that are passed over included."""
        groups = self._optimizer.param_groups
        return {
            f"{number}.{place}": (groups[number]["params"][place], role)
            for (number, place), role in self._roles.items()
        }

    def find(self, owned: set[Tensor]) -> dict[str, tuple[Tensor, Role]]:
        return {key: (param, role) for key, (param, role) in self.listed().items() if not self._spares(role)}

    def _spares(self, role: Role) -> bool:
        is_end = role.kind == "table" or role.last
        return role.form == "length" or (self._spares_ends and is_end)

    def unpruned(self, member: MaskedParam) -> Tensor | None:
        return None

    def merged(self, member: MaskedParam) -> None:
        return None


def _has_axes(param: Tensor) -> bool:
    return param.dim() > 0 and param.numel() > 0


def _default_params(groups: list[Group], structure: str) -> list[Tensor]:
    prox_of = {param: group["prox"] for group in groups for param in group["params"]}
    trainable = [param for param in prox_of if param.requires_grad and _has_axes(param)]
    penalised = [param for param in trainable if prox_of[param] is not None] or trainable
    chosen = _matrices_if_any(penalised)
    if structure == "units" and len(chosen) > 1 and chosen[-1] is _matrices_if_any(trainable)[-1]:
        return chosen[:-1]  # without the output layer, whose units are the classes
    return chosen


def _matrices_if_any(params: list[Tensor]) -> list[Tensor]:
    return [param for param in params if param.dim() > 1] or params
