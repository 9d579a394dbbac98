"""Memory, as a multiple of the parameters."""

import itertools
from collections.abc import Callable

import torch
from torchvision.models import resnet18

from benchmarks.subjects import OPTIMIZERS, stepper
from benchmarks.timing import print_table


def peak_allocation(call: Callable[[], object]) -> int:
    """The most bytes that ``call`` holds beyond what was allocated before it."""
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        call()
    events = sorted(
        (e for e in profile.kineto_results.events() if e.name() == "[memory]"), key=lambda e: e.start_ns()
    )
    return max(itertools.accumulate((event.nbytes() for event in events), initial=0))


def memory() -> None:
    rows = []
    for name in ["AdamW", *OPTIMIZERS]:
        model = resnet18()
        size = sum(param.nbytes for param in model.parameters())
        optimizer, step = stepper(name, model, fused=False)
        state = sum(
            t.nbytes for entry in optimizer.state.values() for t in entry.values() if torch.is_tensor(t)
        )
        first, steady = peak_allocation(step), peak_allocation(step)
        rows.append([name, state / size, steady / size, (state + max(first, steady)) / size])
    header = ["", "state", "temporaries of a steady step", "peak, without weights and gradients"]
    print_table("Memory on ResNet-18, default path, in parameter sizes", header, rows)
