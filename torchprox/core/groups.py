"""Making a parameter group from what the user gave, which may be another optimizer's group."""

from __future__ import annotations

from typing import Any

from torchprox.core import options

NEUTRAL = {"nesterov": False, "dampening": 0, "capturable": False, "differentiable": False}
"""Settings of torch's optimizers that we do not have, at the values where they do nothing."""


class Settings(dict[str, Any]):
    """A parameter group. A momentum of ``None`` is left out, as loggers expect a number, but reads so."""

    def __missing__(self, key: str) -> None:
        if key != "momentum":
            raise KeyError(key)


def drop_absent_momentum(group: dict[str, Any]) -> None:
    if group.get("momentum", 0) is None:
        del group["momentum"]


def adopt(
    given: Any, common: dict[str, Any], rules: dict[str, options.Rule], closures: tuple[str, ...]
) -> Settings:
    """A copy of ``given`` with the ``common`` settings, which ``rules`` govern. Raises if it differs."""
    if not isinstance(given, dict):
        raise TypeError(f"a parameter group must be a dict, got {type(given).__name__}")
    group = Settings(given)
    options.RUNTIME_RULES["fused"]("fused", group.pop("fused", None))  # torch's choice of its own kernels
    neutral = NEUTRAL | (
        {"decoupled_weight_decay": True} if group.get("weight_decay") and "betas" in common else {}
    )
    for name in (name for name in neutral if group.get(name, neutral[name]) != neutral[name]):
        raise ValueError(
            f"{name}={group[name]!r} has no counterpart in this optimizer; remove it from the group"
        )
    for name in group.keys() & {*options.RUNTIME_RULES, *closures}:
        raise ValueError(f"{name} is not a setting of one group; pass it to the optimizer itself")
    for name, rule in rules.items():
        if name in group and rule(name, group[name]) != common[name]:
            raise ValueError(f"{name} holds for all groups together; pass it to the optimizer itself")
        group[name] = common[name]
    return group


def visit_once(group: dict[str, Any]) -> None:
    """Drop the repeats of tied weights."""
    first_seen = {param: index for index, param in reversed(list(enumerate(group["params"])))}
    for key in group.keys() & {"params", "param_names"}:
        group[key] = [group[key][index] for index in sorted(first_seen.values())]
