"""What a step costs, beside torch's AdamW and beside bare gradient evaluations."""

import time
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import nn
from torchvision.models import resnet18

import torchprox
from benchmarks.subjects import OPTIMIZERS, mnist_network, stepper, ten_resnets
from benchmarks.timing import interleaved, print_table
from benchmarks.timing import seconds as timed


def own_cost() -> None:
    start = time.perf_counter()
    stepper("PStorm", resnet18(), fused=True)[1]()
    print(f"\nFirst fused step, compiling included: {time.perf_counter() - start:.0f} s")
    names = ["AdamW", *OPTIMIZERS]
    for title, model, rounds, burst in [
        ("the MNIST network", mnist_network, 20, 10),
        ("ResNet-18", resnet18, 25, 2),
    ]:
        keys = {f"{name} {fused}": (name, fused) for name in names for fused in (False, True)}
        steps = {key: stepper(name, model(), fused=fused)[1] for key, (name, fused) in keys.items()}
        seconds = interleaved(steps, rounds, burst)
        rows = [
            [name, *(f(seconds, name, fused) for fused in (False, True) for f in (_milliseconds, _ratio))]
            for name in names
        ]
        print_table(
            f"Own cost on {title}", ["", "default, ms", "÷ AdamW", "fused, ms", "÷ fused AdamW"], rows
        )


def growth() -> None:
    """Both sizes take turns too, as a shared machine's memory changes speed from minute to minute."""
    subjects = {"fused AdamW": ("AdamW", True), "PStorm": ("PStorm", False), "fused PStorm": ("PStorm", True)}
    steps = {
        f"{label} {size}": stepper(name, model(), fused=fused)[1]
        for label, (name, fused) in subjects.items()
        for size, model in [(1, resnet18), (10, ten_resnets)]
    }
    seconds = interleaved(steps, 20)
    ratio = {label: seconds[f"{label} 10"] / (10 * seconds[f"{label} 1"]) for label in subjects}
    rows = [
        [label, 1e3 * seconds[f"{label} 10"], ratio[label], ratio[label] / ratio["fused AdamW"]]
        for label in subjects
    ]
    header = ["", "ms", "÷ (10 × ResNet-18's)", "÷ the same for fused AdamW"]
    print_table("Own cost at ten times ResNet-18's parameters", header, rows)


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


def sparsify_cost() -> None:
    """The budget's own time over a whole run, beside a ResNet-18 training step with AdamW at batch 32."""
    model, steps = resnet18(), 500
    optimizer = torch.optim.AdamW(model.parameters())

    def train(side: int) -> None:
        optimizer.zero_grad()
        F.cross_entropy(model(torch.randn(32, 3, side, side)), torch.randint(10, (32,))).backward()
        optimizer.step()

    plain = interleaved({f"{side} × {side}": partial(train, side) for side in (64, 224)}, 3)

    class Idle(torch.optim.AdamW):
        def step(self) -> None:
            """Leaves the hooks as all that is timed."""

    idle = Idle(model.parameters())
    idle.state = optimizer.state
    torchprox.sparsify(model, idle, 0.1, steps, interval=50)  # the default in any run of over 2,100 steps
    added = sum(timed(idle.step) for _ in range(steps)) / steps
    rows = [[size, 1e3 * step, 1e3 * added, f"{added / step:.1%}"] for size, step in plain.items()]
    print_table("Time that sparsify adds on ResNet-18", ["images", "step, ms", "added, ms", "share"], rows)
