"""Making a parameter group from the user's dict or another optimizer's group, and checking it."""

from __future__ import annotations

import warnings
from collections.abc import Container, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.core import options
from torchprox.core.parts import Part, active_prox, for_layer
from torchprox.core.trainable import Group
from torchprox.prox.base import Operator
from torchprox.roles import Role

NEUTRAL = {"nesterov": False, "dampening": 0, "capturable": False, "differentiable": False}
"""Settings of torch's optimizers that we do not have, at the values where they do nothing."""


class Settings(dict[str, Any]):
    """A parameter group whose ``momentum`` reads as ``None`` if the key is absent.

    The key is left out in that case, because loggers expect a number under it.
    """

    def __missing__(self, key: str) -> None:
        if key != "momentum":
            raise KeyError(key)


def drop_absent_momentum(group: Group) -> None:
    if "momentum" in group and group["momentum"] is None:
        del group["momentum"]


def adopt(
    given: Any, common: Group, rules: dict[str, options.Rule], closures: tuple[str, ...], decoupled: bool
) -> Settings:
    """A copy of ``given``, with the settings that hold for all groups.

    Args:
        common: Holds the values of those settings.
        rules: Names them, and checks any that ``given`` has too.
        closures: The names of the method's closures, which no group may have.
        decoupled: Whether the method's weight decay is decoupled.
    """
    if not isinstance(given, dict):
        raise TypeError(f"a parameter group must be a dict, got {type(given).__name__}")
    group = Settings(given)
    options.RUNTIME_RULES["fused"]("fused", group.pop("fused", None))  # torch's choice of its own kernels

    neutral = dict(NEUTRAL)
    if group.get("weight_decay") and decoupled:
        neutral["decoupled_weight_decay"] = True
    for name, value in neutral.items():
        if group.get(name, value) != value:
            raise ValueError(
                f"{name}={group[name]!r} has no counterpart in this optimizer; remove it from the group"
            )
    for name in (*options.RUNTIME_RULES, *closures):
        if name in group:
            raise ValueError(f"{name} is not a setting of one group; pass it to the optimizer itself")
    for name, rule in rules.items():
        if name in group and rule(name, group[name]) != common[name]:
            raise ValueError(f"{name} holds for all groups together; pass it to the optimizer itself")
        group[name] = common[name]
    return group


def drop_repeats(group: Group) -> None:
    """Keep only the first mention of a tied weight."""
    first_places: dict[Tensor, int] = {}
    for place, param in enumerate(group["params"]):
        first_places.setdefault(param, place)
    for key in ("params", "param_names"):
        if key in group:
            group[key] = [group[key][place] for place in first_places.values()]


def check(
    group: Group, rules: dict[str, options.Rule], parts: Sequence[Part], roles: dict[Tensor, Role]
) -> None:
    """Turn the group's settings into plain data, or raise if one of them or its prox cannot be served."""
    for name, rule in rules.items():
        group[name] = rule(name, group.get(name))
    drop_absent_momentum(group)
    for param in group["params"]:
        if param.requires_grad and param.layout != torch.strided:
            raise ValueError(
                f"a parameter has the sparse layout {param.layout}. Train its values as a dense parameter, "
                "and build the sparse tensor from them in the forward pass"
            )
        if isinstance(group["prox"], Operator) and not nn.parameter.is_lazy(param):
            check_prox(group["prox"], param, roles[param])
    for part in parts:
        part.check(group)


def check_prox(prox: Operator, param: Tensor, role: Role) -> None:
    """Raise ``ValueError``, with the parameter's name if that is known, if the prox cannot act on it."""
    try:
        for_layer(prox, role).check(param)
    except ValueError as error:
        if not role.name:
            raise
        raise ValueError(f"{role.name}: {error}. With param_groups, exclude= leaves it out") from None


def refuse_taken_counters(parts: Sequence[Part], settings: Group) -> None:
    """Counters live in the groups, so none may have a setting's name."""
    for part in parts:
        for name in part.counters:
            if name == "step" or name in settings:
                raise ValueError(f"a part's counter is called {name!r}, which is taken; give it another name")


def warn_of_lifted_penalties(groups: list[Group], under_budget: Container[Tensor]) -> None:
    """A density budget lifts a penalty because it holds the zeros itself. Warn if that budget is gone."""
    for group in groups:
        trained = [param for param in group["params"] if param.requires_grad]
        is_lifted = active_prox(group) is not group["prox"]
        if is_lifted and trained and not any(param in under_budget for param in trained):
            warnings.warn(
                f"prox={group['prox']!r} is switched off, as this optimizer's state comes from a run whose "
                "density budget had finished. Without that budget the zeros fill in. Call sparsify or build "
                "the DensityBudget as in that run, or set group['penalize'] = True to apply the penalty "
                "again.",
                stacklevel=2,
            )
