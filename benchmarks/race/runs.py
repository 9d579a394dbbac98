"""Training one model with one optimizer. Finished runs are kept in a folder, and never repeated."""

import itertools
import json
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

import torchprox
from benchmarks.pruning import jobs, models
from benchmarks.pruning.methods import METHODS, covered

BETAS = (0.9, 0.99)
WEIGHT_DECAY = 0.03
WARM_UP = 0.05
"""The share of the steps in which lr rises. It then falls along a cosine."""
POINTS = 10
"""The held-out scores along a test run."""
SEEDS = (0, 1, 2)


class Job(NamedTuple):
    title: str
    model: Callable[[], nn.Module]
    data: type[jobs.Images | jobs.Text]
    steps: int


JOBS = {
    "transformer": Job("Transformer, 128 windows", models.CharacterTransformer, jobs.LargeBatchText, 500),
    "small_batches": Job("Transformer, 16 windows", models.CharacterTransformer, jobs.Text, 1000),
    "resnet": Job("Residual network", models.residual_network, jobs.Images, 400),
}


def _soap(groups: Any, lr: float) -> torch.optim.Optimizer:
    from pytorch_optimizer import SOAP

    return SOAP(groups, lr, betas=BETAS)


def _muon(groups: Any, lr: float) -> torch.optim.Optimizer:
    from timm.optim import Muon

    groups[1]["use_fallback"] = True  # AdamW for the embeddings and the head, as its authors advise
    return Muon(groups, lr, nesterov=True, betas=BETAS)


OPTIMIZERS: dict[str, Callable[[Any, float], torch.optim.Optimizer]] = {
    "AdamW": lambda groups, lr: torch.optim.AdamW(groups, lr, BETAS, fused=True),
    "SOAP": _soap,
    "Muon": _muon,
    "ProxShampoo": lambda groups, lr: torchprox.ProxShampoo(groups, lr, betas=BETAS),
    "PStorm in Shampoo's metric": lambda groups, lr: torchprox.PStorm(
        [{**group, "weight_decay": 0.0} for group in groups], lr, metric="shampoo", betas=BETAS
    ),
}


class Entry(NamedTuple):
    """A competitor.

    Attributes:
        method: How it gets to its density; one of the pruning benchmark's.
        share: The share of the job's steps that it takes, with its schedule shortened to match.
    """

    job: str
    optimizer: str
    method: str = "dense"
    density: float = 1.0
    share: float = 1.0

    @property
    def steps(self) -> int:
        return round(self.share * JOBS[self.job].steps)


def training(entry: Entry, lr: float, seed: int, data: jobs.Images | jobs.Text) -> Iterator[nn.Module]:
    """The model after each step."""
    torch.manual_seed(seed)
    model = JOBS[entry.job].model()
    weights = dict.fromkeys(covered(model))
    groups = [
        {"params": list(weights), "weight_decay": WEIGHT_DECAY},
        {"params": [param for param in model.parameters() if param not in weights], "weight_decay": 0.0},
    ]
    optimizer = OPTIMIZERS[entry.optimizer](groups, lr)
    step = METHODS[entry.method](model, optimizer, entry.density, entry.steps)
    warm_up = round(WARM_UP * entry.steps)
    batches = data.batches(torch.Generator().manual_seed(seed))
    for number, batch in enumerate(itertools.islice(batches, entry.steps)):
        decay = (1 + math.cos(math.pi * max(number - warm_up, 0) / (entry.steps - warm_up))) / 2
        for group in optimizer.param_groups:
            group["lr"] = lr * min((number + 1) / warm_up, decay)

        def closure(batch: jobs.Batch = batch) -> None:
            model.zero_grad()
            jobs.loss(model, batch).backward()

        if getattr(optimizer, "needs_closure", False):
            optimizer.step(closure)
        else:
            closure()
            step()
        yield model


class Runs:
    def __init__(self, root: Path, out: Path) -> None:
        self.root = root
        self.out = out
        out.mkdir(parents=True, exist_ok=True)

    def data(self, entry: Entry, tuning: bool) -> jobs.Images | jobs.Text:
        return jobs.load(JOBS[entry.job].data, self.root, tuning)

    def tuned_lr(self, entry: Entry) -> float:
        """Found by a climb in steps of √2, on the validation split with seed 0."""
        sign = JOBS[entry.job].data.sign

        def lr_at(place: int) -> float:
            return round(0.02 * 2 ** (place / 2), 4)

        def score(place: int) -> float:
            return sign * self.curve(entry, lr_at(place), 0, tuning=True)[-1]

        best = 0 if entry.method == "dense" else 2
        for direction in (1, -1):
            while score(best + direction) > score(best):
                best += direction
        return lr_at(best)

    def test_curves(self, entry: Entry) -> torch.Tensor:
        """Seeds × points, at the tuned lr."""
        lr = self.tuned_lr(entry)
        return torch.tensor([self.curve(entry, lr, seed, tuning=False) for seed in SEEDS])

    def curve(self, entry: Entry, lr: float, seed: int, tuning: bool) -> list[float]:
        """Held-out scores at even intervals. A tuning run has only the last."""
        name = "_".join(map(str, [*entry, lr, seed, "validation" if tuning else "test"]))
        path = self.out / f"{name}.json"
        if not path.exists():
            data = self.data(entry, tuning)
            points = 1 if tuning else POINTS
            due = {round(entry.steps * (point + 1) / points) for point in range(points)}
            scores = []
            for number, model in enumerate(training(entry, lr, seed, data), 1):
                if number in due:
                    with torch.no_grad():
                        scores.append(data.score(model.eval()))
                    model.train()
            path.write_text(json.dumps(scores))
            print(f"{name}: {scores[-1]:.4f}", flush=True)
        return json.loads(path.read_text())
