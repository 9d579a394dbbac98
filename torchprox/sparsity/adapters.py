"""All that a budget reads from an optimizer, and tells it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchprox.core.distributed import shards
from torchprox.core.hosts.frameworks import state_of
from torchprox.core.optimizer import ProxOptimizer
from torchprox.core.parts import Curvature, Group, adam_curvature
from torchprox.core.step import Restraint
from torchprox.core.trainable import is_used
from torchprox.prox.base import Operator
from torchprox.sparsity.selection.masked import MaskedParam

ADAMS = (torch.optim.Adam, torch.optim.AdamW, torch.optim.NAdam, torch.optim.RAdam)


def adapter_for(optimizer: torch.optim.Optimizer) -> TorchAdapter:
    return ProxAdapter(optimizer) if isinstance(optimizer, ProxOptimizer) else TorchAdapter(optimizer)


class TorchAdapter:
    """For any optimizer, by its groups and its state."""

    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        self.optimizer = optimizer

    @property
    def groups(self) -> list[Group]:
        return self.optimizer.param_groups

    def begin_step(self) -> None:
        """Note what `skipped_step` needs."""

    def skipped_step(self) -> bool:
        """Whether the last step did nothing. ``GradScaler`` leaves that to a fused optimizer."""
        return bool(getattr(self.optimizer, "found_inf", False))

    def had_gradient(self, param: Tensor) -> bool:
        return param.grad is not None

    def curvature(self, member: MaskedParam) -> Curvature | None:
        """What the optimizer divides each entry's step by, if that differs between entries."""
        group = self.groups[member.group]
        state = state_of(self.optimizer, member.param)
        if _may_hold_a_basis(state):
            return None
        eps = group["eps"] if isinstance(group.get("eps"), float) else 0.0
        for key in ("max_exp_avg_sq", "exp_avg_sq", "square_avg", "sum"):
            if not _is_entrywise(state.get(key), member.param):
                continue
            moment = state[key]
            if "betas" in group and "step" in state:
                return adam_curvature(shards.local(moment), group["betas"][1], state["step"], eps)
            return Curvature(shards.local(moment), 0.5, eps=eps)
        return None

    def possible_copies(self, member: MaskedParam) -> dict[str, Tensor]:
        """The entries of its state that might be copies of the weights."""
        state = state_of(self.optimizer, member.param)
        return {key: value for key, value in state.items() if _is_entrywise(value, member.param)}

    @property
    def takes_restraints(self) -> bool:
        """Whether the optimizer's own step applies the masks and the penalty, once given to `restrain`."""
        return False

    def restrain(self, param: Tensor, restraint: Restraint) -> None:
        """Add to the prox of ``param`` in the coming step."""

    @property
    def steps_by_lr(self) -> bool:
        """Whether a steady gradient is known to move a weight by ``lr``. Other steps must be measured."""
        return type(self.optimizer) in ADAMS

    def base_rate(self, member: MaskedParam) -> float:
        """The lr before its schedule. Only ratios between groups matter, so one that is 0 counts as 1."""
        group = self.groups[member.group]
        return float(group.get("initial_lr") or group.get("lr") or 1.0)

    def noise_gain(self, group: Group) -> float:
        """How much further a steady gradient moves a weight than a noisy one of the same size."""
        momentum = float(group["betas"][0] if "betas" in group else group.get("momentum") or 0.0)
        return ((1 + momentum) / max(1 - momentum, 0.01)) ** 0.5

    def has_own_penalty(self, group: Group) -> bool:
        return False

    @contextmanager
    def editing(self, members: Sequence[MaskedParam]) -> Iterator[list[Tensor]]:
        """The members' weights, for the automatic penalty to change just after a step."""
        yield [member.weights for member in members]

    def weights_edited(self) -> None:
        """Report that the budget has changed the weights by more than holding its zeros."""

    def hold(self, param: Tensor, support: Tensor | None) -> None:
        """Report that a parameter is covered, with its support if that is final."""

    def set_own_penalty(self, group: Group, is_on: bool) -> None:
        """Keep or lift the penalty that the user gave the group."""


class ProxAdapter(TorchAdapter):
    """For our optimizers, which can be asked and told."""

    optimizer: ProxOptimizer
    _steps_before = 0

    def begin_step(self) -> None:
        self._steps_before = self.groups[0]["step"]

    def skipped_step(self) -> bool:
        return bool(self.groups[0]["step"] == self._steps_before)

    def had_gradient(self, param: Tensor) -> bool:
        """In this step or an earlier one, as a closure's gradients are cleared."""
        return param.grad is not None or is_used(self.optimizer.state.get(param, {}))

    def curvature(self, member: MaskedParam) -> Curvature | None:
        return self.optimizer.curvature(self.groups[member.group], member.param)

    def possible_copies(self, member: MaskedParam) -> dict[str, Tensor]:
        """None, as the optimizer is told of the masks."""
        return {}

    @property
    def takes_restraints(self) -> bool:
        return self.optimizer.metric.takes_restraints

    def restrain(self, param: Tensor, restraint: Restraint) -> None:
        self.optimizer.restrain(param, restraint)

    @property
    def steps_by_lr(self) -> bool:
        return self.optimizer.metric.steps_by_lr

    def has_own_penalty(self, group: Group) -> bool:
        prox = group["prox"]
        is_constraint = isinstance(prox, Operator) and prox.constraint
        return prox is not None and not is_constraint

    @contextmanager
    def editing(self, members: Sequence[MaskedParam]) -> Iterator[list[Tensor]]:
        """Half-precision weights are edited through their float32 master copies."""
        states = {member: self.optimizer.state[member.param] for member in members}
        masters = {
            member: shards.local(state["master"]) for member, state in states.items() if "master" in state
        }
        yield [masters.get(member, member.weights) for member in members]
        if masters:
            torch._foreach_copy_([member.weights for member in masters], list(masters.values()))
        self.weights_edited()

    def weights_edited(self) -> None:
        self.optimizer.weights_edited()

    def hold(self, param: Tensor, support: Tensor | None) -> None:
        self.optimizer.hold(param, support)

    def set_own_penalty(self, group: Group, is_on: bool) -> None:
        group["penalize"] = is_on


def _may_hold_a_basis(state: Mapping[str, Any]) -> bool:
    """Whether the state has a square matrix beside its moments, which may then be in a rotated basis."""
    for value in state.values():
        if isinstance(value, list | tuple):
            if any(map(_is_square, value)):
                return True
        elif _is_square(value) and value.shape != state.get("exp_avg_sq", value).shape:
            return True
    return False


def _is_square(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dim() == 2 and value.shape[0] == value.shape[1] > 1


def _is_entrywise(moment: Any, param: Tensor) -> bool:
    """Whether a moment has one plain number for each weight. Quantised and factored ones do not."""
    is_plain = type(moment) in (Tensor, type(param)) and moment.is_floating_point()
    return is_plain and moment.shape == param.shape
