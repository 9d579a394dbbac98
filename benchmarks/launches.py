"""The launches and waits of a step, counted on the tests' stand-in for a GPU.

The stand-in changes the process for good, so this runs in a process of its own.
"""

import subprocess
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

import torchprox
from benchmarks.timing import print_table
from tests.device import stand_in
from torchprox import param_groups
from torchprox.prox import L1, GroupLasso

NEVER = 10**9
Build = Callable[[nn.Module, Any], torch.optim.Optimizer]


def _adamw(prox: Any, **settings: Any) -> Build:
    return lambda model, closure: torchprox.ProxAdamW(
        param_groups(model, prox), weight_decay=0.01, **settings
    )


def _snapshots(cls: Any, **settings: Any) -> Build:
    return lambda model, closure: cls(param_groups(model, L1(1e-3)), 1e-3, full_closure=closure, **settings)


def _sparsified(model: nn.Module, closure: Any) -> torch.optim.Optimizer:
    """AdamW, with the counted step one that applies the penalty."""
    optimizer = torch.optim.AdamW(param_groups(model, None), foreach=True)
    torchprox.sparsify(model, optimizer, 0.1, 1000, interval=3)
    return optimizer


SUBJECTS: dict[str, Build] = {
    "torch.optim.AdamW": lambda model, _: torch.optim.AdamW(param_groups(model, None), foreach=True),
    "the same with sparsify, between projections": _sparsified,
    "ProxAdamW + L1": _adamw(L1(1e-3)),
    "with check_finite=False": _adamw(L1(1e-3), check_finite=False),
    "with clipping": _adamw(L1(1e-3), max_grad_norm=1.0),
    "in bf16": _adamw(L1(1e-3)),
    "ProxAdamW + GroupLasso, 30 matrices": _adamw(GroupLasso(1e-3)),
    "PStorm + L1": lambda model, _: torchprox.PStorm(param_groups(model, L1(1e-3))),
    "ProxSVRGPlus + L1": _snapshots(torchprox.ProxSVRGPlus, epoch_length=NEVER),
    "GIProxSVRG + L1": _snapshots(torchprox.GIProxSVRG, epoch_length=NEVER),
    "VMSVRG + L1, between snapshots": _snapshots(
        torchprox.VMSVRG, epoch_length=2, epoch_draw="fixed", batch_size=1
    ),
    "ProxLBFGS + L1, between pairs": _snapshots(torchprox.ProxLBFGS, refresh_prob=1 / NEVER, pair_interval=2),
}


def count(name: str, layers: int = 30) -> stand_in.Counts:
    """Those of the fourth step on a quadratic, without the closure's."""
    torch.manual_seed(0)
    model = nn.Sequential(*(nn.Linear(8, 8) for _ in range(layers)))
    model.to(stand_in.install(), torch.bfloat16 if "bf16" in name else torch.float32)
    curvatures = [0.5 + torch.rand_like(param) for param in model.parameters()]
    current = [stand_in.Counts()]

    def closure() -> torch.Tensor:
        before = current[0].launches
        for param, curvature in zip(model.parameters(), curvatures, strict=True):
            param.grad = curvature * param.detach()
        loss = sum((param.grad * param.detach()).sum() for param in model.parameters()) / 2
        current[0].launches = before
        return loss

    optimizer = SUBJECTS[name](model, closure)
    for _ in range(3):
        optimizer.step(closure)
    with stand_in.counting() as counts:
        current[0] = counts
        optimizer.step(closure)
    return counts


def launches() -> None:
    subprocess.run([sys.executable, "-m", "benchmarks.launches"], check=True)


if __name__ == "__main__":
    rows = [[name, (counts := count(name)).launches, counts.syncs] for name in SUBJECTS]
    print_table(
        "A step on 60 tensors in two groups, on the stand-in for a GPU", ["", "launches", "waits"], rows
    )
