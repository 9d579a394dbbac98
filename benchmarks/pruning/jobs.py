"""What is trained, on which data and for how long."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.datasets import MNIST

from benchmarks.pruning import models
from benchmarks.pruning.methods import SHAMPOO
from benchmarks.subjects import mnist_network

Batch = tuple[Tensor, Tensor]


class Images:
    """MNIST at batch 128. Tuning holds out the last 10,000 training images."""

    measure, sign = "test accuracy (%)", 1

    def __init__(self, root: Path, tuning: bool) -> None:
        train, test = (MNIST(str(root), train=flag) for flag in (True, False))
        x, held_x = ((part.data.flatten(1) / 255 - 0.1307) / 0.3081 for part in (train, test))
        self.train, self.held = (x, train.targets), (held_x, test.targets)
        if tuning:
            self.held = x[50_000:], train.targets[50_000:]
            self.train = x[:50_000], train.targets[:50_000]

    def steps(self, epochs: int) -> int:
        return epochs * math.ceil(len(self.train[0]) / 128)

    def batches(self, generator: torch.Generator) -> Iterator[Batch]:
        x, y = self.train
        while True:
            for rows in torch.randperm(len(x), generator=generator).split(128):
                yield x[rows], y[rows]

    def score(self, model: nn.Module) -> float:
        x, y = self.held
        return 100 * (torch.cat([model(part) for part in x.split(500)]).argmax(1) == y).float().mean().item()


class Text:
    """Tiny Shakespeare, 16 × 32 characters a step. The last tenth tests, and the one before it tunes."""

    measure, sign = "test loss", -1
    windows = 16

    def __init__(self, root: Path, tuning: bool) -> None:
        characters = torch.tensor(list((root / "text/shakespeare.txt").read_bytes()))
        tokens = characters.unique(return_inverse=True)[1]
        tenth = len(tokens) // 10
        self.train, self.held = tokens.split(
            [(9 - tuning) * tenth, tenth, len(tokens) - (10 - tuning) * tenth]
        )[:2]

    def steps(self, count: int) -> int:
        return count

    def batches(self, generator: torch.Generator) -> Iterator[Batch]:
        windows = self.train.unfold(0, models.CONTEXT + 1, 1)
        while True:
            chosen = windows[torch.randint(len(windows), (self.windows,), generator=generator)]
            yield chosen[:, :-1], chosen[:, 1:]

    def score(self, model: nn.Module) -> float:
        windows = self.held.unfold(0, models.CONTEXT + 1, models.CONTEXT)
        parts = [len(part) * loss(model, (part[:, :-1], part[:, 1:])).item() for part in windows.split(128)]
        return sum(parts) / len(windows)


class LargeBatchText(Text):
    windows = 128


def loss(model: nn.Module, batch: Batch) -> Tensor:
    return F.cross_entropy(model(batch[0]).flatten(0, -2), batch[1].flatten())


@cache
def load(kind: type[Images | Text], root: Path, tuning: bool) -> Images | Text:
    return kind(root, tuning)


@dataclass(frozen=True)
class Job:
    title: str
    model: Callable[[], nn.Module]
    data: type[Images | Text]
    length: int
    """Epochs of images, or steps of text."""
    goals: tuple[float | str, ...]
    """Densities or patterns. The settings are tuned for the first."""
    first_guess: tuple[float, float]
    """The lr and weight decay at which every method's search begins."""
    starts_from: str | None = None
    """The job whose dense model is fine-tuned."""
    units: bool = False
    """Whether whole units go, and the goals are shares of the arithmetic."""

    @property
    def tries_shampoo(self) -> bool:
        """The transformer's turn is in `benchmarks.race`."""
        return self.model is not models.CharacterTransformer

    @property
    def methods(self) -> list[str]:
        if self.units:
            return ["sparsify units", "Torch-Pruning, fixed width" if self.data is Text else "Torch-Pruning"]
        from_scratch = ["dense"] if self.starts_from is None else []
        shampoo = [SHAMPOO] if self.tries_shampoo else []
        return ["sparsify", *shampoo, "gradual pruning", "torchao PAT", *from_scratch]


JOBS = {
    "mnist": Job("MNIST, 784-120-84-10", mnist_network, Images, 20, (0.01, 0.02, 0.05), (0.01, 0.1)),
    "transformer": Job(
        "Character transformer", models.CharacterTransformer, Text, 2000, (0.1, 0.05, 0.2), (0.02, 0.1)
    ),
    "lstm": Job("Character LSTM", models.CharacterLSTM, Text, 2000, (0.1, 0.05), (0.02, 0.1)),
    "resnet": Job("MNIST, residual network", models.residual_network, Images, 3, (0.03, 0.015), (0.02, 0.1)),
    "finetune": Job(
        "Fine-tuned transformer",
        models.CharacterTransformer,
        Text,
        500,
        (0.1, 0.2),
        (0.01, 0.1),
        "transformer",
    ),
    "finetune24": Job(
        "The same, to 2:4", models.CharacterTransformer, Text, 500, ("2:4",), (0.005, 0.1), "transformer"
    ),
    "resnet_units": Job(
        "Residual network, units", models.residual_network, Images, 3, (0.255,), (0.02, 0.1), units=True
    ),
    "transformer_units": Job(
        "Transformer, units", models.CharacterTransformer, Text, 2000, (0.5,), (0.01, 0.1), units=True
    ),
}
