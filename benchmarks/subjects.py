"""The models and optimizers that are measured."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn
from torchvision.models import resnet18

import torchprox

NEVER = 10**9
"""An epoch so long that only the first step takes a snapshot."""


def mnist_network() -> nn.Module:
    first, second, third = (nn.Linear(m, n, bias=False) for m, n in [(784, 120), (120, 84), (84, 10)])
    return nn.Sequential(first, nn.Tanh(), second, nn.Tanh(), third)


def ten_resnets() -> nn.Module:
    return nn.ModuleList(resnet18() for _ in range(10))


def _with_snapshots(cls: Any, **settings: Any) -> Callable[..., Any]:
    return lambda params, closure, **shared: cls(params, 1e-3, full_closure=closure, **settings, **shared)


def _without(cls: Any, **settings: Any) -> Callable[..., Any]:
    return lambda params, closure, **shared: cls(params, 1e-3, **settings, **shared)


OPTIMIZERS = {
    "PStorm": _without(torchprox.PStorm),
    "ProxSGD": _without(torchprox.ProxSGD, momentum=0.9),
    "ProxAdamW": _without(torchprox.ProxAdamW, weight_decay=0.01),
    "ProxShampoo": _without(torchprox.ProxShampoo, weight_decay=0.01),
    "ProxSVRGPlus": _with_snapshots(torchprox.ProxSVRGPlus, epoch_length=NEVER),
    "ProxLSVRG": _with_snapshots(torchprox.ProxLSVRG, refresh_prob=1 / NEVER),
    "GIProxSVRG": _with_snapshots(torchprox.GIProxSVRG, epoch_length=NEVER),
    "VMSVRG": _with_snapshots(
        torchprox.VMSVRG, epoch_length=1, epoch_draw="fixed", batch_size=1, step_bounds=(1e-4, 1e-3)
    ),
    "SpiderBoost": _with_snapshots(torchprox.SpiderBoost, epoch_length=NEVER),
}


def ready_gradients(params: list[torch.Tensor]) -> Callable[[], None]:
    """A closure that costs nothing. It alternates two gradients, as two real evaluations would differ."""
    sets = itertools.cycle([[torch.randn_like(param) for param in params] for _ in range(2)])

    def closure() -> None:
        for param, grad in zip(params, next(sets), strict=True):
            param.grad = grad

    return closure


def stepper(name: str, model: nn.Module, *, fused: bool) -> tuple[Any, Callable[[], object]]:
    """An optimizer with L1 (or torch's ``"AdamW"``) past its first snapshots, and its step."""
    params = list(model.parameters())
    closure = ready_gradients(params)
    if name == "AdamW":
        optimizer = torch.optim.AdamW(params, fused=fused or None)
    else:
        optimizer = OPTIMIZERS[name](params, closure, prox=torchprox.prox.L1(1e-4), fused=fused)
    if name == "VMSVRG":  # fit the diagonal metric, then stay in that epoch
        optimizer.step(closure)
        closure()
        optimizer.zero_grad()
        optimizer.param_groups[0]["epoch_length"] = NEVER
    optimizer.step(closure)
    return optimizer, partial(optimizer.step, closure)
