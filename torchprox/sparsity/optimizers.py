"""What a budget reads from an optimizer: torch's, a third party's or ours."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchprox.core.distributed import shards
from torchprox.core.optimizer import ProxOptimizer
from torchprox.core.parts import Curvature, Group, adam_curvature
from torchprox.prox.base import Operator
from torchprox.sparsity.selection.covered import Covered


def curvature(optimizer: torch.optim.Optimizer, group: Group, param: Tensor) -> Curvature | None:
    """What the optimizer divides each entry's step by, if that differs between entries."""
    if isinstance(optimizer, ProxOptimizer):
        return optimizer.curvature(group, param)
    state = optimizer.state.get(param) or {}
    for key in ("max_exp_avg_sq", "exp_avg_sq", "square_avg", "sum"):
        moment, eps = state.get(key), group.get("eps")
        if isinstance(moment, Tensor) and _is_like(moment, param):
            eps = eps if isinstance(eps, float) else 0.0
            if "betas" in group and "step" in state:
                return adam_curvature(shards.local(moment), group["betas"][1], state["step"], eps)
            return Curvature(shards.local(moment), 0.5, eps=eps)
    return None


def _is_like(moment: Tensor, param: Tensor) -> bool:
    """Quantised and factored moments are not."""
    same_kind = type(moment) in (Tensor, type(param)) and moment.is_floating_point()
    return same_kind and moment.shape == param.shape


def has_own_penalty(optimizer: torch.optim.Optimizer, group: Group) -> bool:
    prox = group["prox"] if isinstance(optimizer, ProxOptimizer) else None
    return prox is not None and not (isinstance(prox, Operator) and prox.constraint)


def base_rate(group: Group) -> float:
    """The lr before its schedule. Only ratios between groups matter, so one that is 0 counts as 1."""
    return float(group.get("initial_lr") or group.get("lr") or 1.0)


def noise_gain(group: Group) -> float:
    """How much further a steady gradient moves a weight than a noisy one of the same size."""
    momentum = float(group["betas"][0] if "betas" in group else group.get("momentum") or 0.0)
    return ((1 + momentum) / max(1 - momentum, 0.01)) ** 0.5


def had_gradient(optimizer: torch.optim.Optimizer, param: Tensor) -> bool:
    """In this step or, for ours, which may clear their gradients, in any."""
    return param.grad is not None or bool(optimizer.state.get(param, {}).get("used"))


@contextmanager
def precise_weights(optimizer: torch.optim.Optimizer, members: list[Covered]) -> Iterator[list[Tensor]]:
    """The weights to edit just after a step: our float32 master copies, where there are any."""
    if not isinstance(optimizer, ProxOptimizer):
        yield [member.weights for member in members]
        return
    masters = {
        m: shards.local(optimizer.state[m.param]["master"])
        for m in members
        if "master" in optimizer.state[m.param]
    }
    yield [masters.get(member, member.weights) for member in members]
    if masters:
        torch._foreach_copy_([member.weights for member in masters], list(masters.values()))
    optimizer.weights_edited()
