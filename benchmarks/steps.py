"""What a step costs, beside torch's AdamW and beside bare gradient evaluations."""

import time
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import nn
from torchvision.models import resnet18

import torchprox
from benchmarks.subjects import OPTIMIZERS, mnist_network, stepper, ten_resnets
from benchmarks.timing import interleaved, print_table


def own_cost() -> None:
    start = time.perf_counter()
    stepper("PStorm", resnet18(), fused=True)[1]()
    print(f"\nFirst fused step, compiling included: {time.perf_counter() - start:.0f} s")
    ratios = {}
    for title, model, names, rounds, burst in [
        ("the MNIST network", mnist_network, list(OPTIMIZERS), 20, 10),
        ("ResNet-18", resnet18, list(OPTIMIZERS), 25, 2),
        ("ten times ResNet-18", ten_resnets, ["PStorm"], 9, 1),
    ]:
        keys = {f"{name} {fused}": (name, fused) for name in ["AdamW", *names] for fused in (False, True)}
        steps = {key: stepper(name, model(), fused=fused)[1] for key, (name, fused) in keys.items()}
        seconds = interleaved(steps, rounds, burst)
        del steps
        rows = [
            [name, *(f(seconds, name, fused) for fused in (False, True) for f in (_milliseconds, _ratio))]
            for name in ["AdamW", *names]
        ]
        print_table(
            f"Own cost on {title}", ["", "default, ms", "÷ AdamW", "fused, ms", "÷ fused AdamW"], rows
        )
        ratios[model] = [seconds[f"PStorm {fused}"] / seconds["AdamW True"] for fused in (False, True)]
    growth = [large / small for large, small in zip(ratios[ten_resnets], ratios[resnet18], strict=True)]
    print_table(
        "Growth at ten times the parameters, relative to fused AdamW's",
        ["", "default", "fused"],
        [["PStorm", *growth]],
    )


def _milliseconds(seconds: dict[str, float], name: str, fused: bool) -> float:
    return 1e3 * seconds[f"{name} {fused}"]


def _ratio(seconds: dict[str, float], name: str, fused: bool) -> float:
    return seconds[f"{name} {fused}"] / seconds[f"AdamW {fused}"]


def whole_step() -> None:
    rows = []
    for title, model, shape, rounds, burst in [
        ("MNIST network, batch 32", mnist_network, (32, 784), 60, 20),
        ("ResNet-18, batch 32, 64 × 64", resnet18, (32, 3, 64, 64), 40, 1),
    ]:
        x, y = torch.randn(shape), torch.randint(10, shape[:1])
        steps = {str(fused): _training_step(model(), x, y, fused) for fused in (None, False, True)}
        bare, default, fused = interleaved(steps, rounds, burst).values()
        rows.append([title, 1e3 * bare, default / bare, fused / bare])
    print_table("Whole PStorm step ÷ two bare gradients", ["", "two gradients, ms", "default", "fused"], rows)


def _training_step(
    model: nn.Module, x: torch.Tensor, y: torch.Tensor, fused: bool | None
) -> Callable[[], object]:
    """A PStorm step, or with ``fused=None`` only its two evaluations."""
    optimizer = torchprox.PStorm(model.parameters(), 1e-3, prox=torchprox.prox.L1(5e-4), fused=bool(fused))

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = F.cross_entropy(model(x), y)
        loss.backward()
        return loss

    return (lambda: (closure(), closure())) if fused is None else lambda: optimizer.step(closure)
