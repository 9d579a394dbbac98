"""Recovery after `prune`: AdamW beside ProxShampoo, each with its lr tuned on the validation text."""

import copy
import functools
from pathlib import Path

from torch import nn

import torchprox
from benchmarks.oneshot.jobs import OPTIMIZERS, Embedder
from benchmarks.timing import cpu_seconds, print_table

DENSITY = 0.2


def tuned(job: Embedder, pruned: nn.Module, name: str) -> list[object]:
    """A row of the table, after a climb by twos."""

    @functools.cache
    def run(lr: float) -> tuple[float, float, float]:
        seconds, model = cpu_seconds(functools.partial(job.recovered, pruned, name, lr))
        scores = job.score(model, job.text.validation), job.score(model, job.text.test)
        print(name, lr, *scores, seconds, flush=True)
        return *scores, seconds

    lr = 5e-4
    for factor in (2.0, 0.5):
        while run(lr * factor)[0] > run(lr)[0]:
            lr *= factor
    _, cosine, seconds = run(lr)
    return [name, str(lr), f"{cosine:.3f}", round(seconds)]


def compare(root: Path) -> None:
    job = Embedder(root)
    pruned = copy.deepcopy(job.dense)
    torchprox.prune(pruned, job.text.calibration, DENSITY)
    rows = [tuned(job, pruned, name) for name in OPTIMIZERS]
    print_table(f"{job.checkpoint} at {DENSITY}, after recovery", ["", "lr", "cosine", "seconds"], rows)
