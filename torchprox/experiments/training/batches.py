"""Which rows each evaluation sees. A draw depends only on the seed and a counter, so resuming is exact."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchprox
from torchprox.experiments.data.rows import Rows

_CHUNK = 8192


class Draw(NamedTuple):
    rows: Tensor
    weights: Tensor | None = None
    """What each row's loss is multiplied by, to keep the mean unbiased."""
    number: int = 0
    """Which of the fixed minibatches this is."""
    is_everything: bool = False


class Batch(NamedTuple):
    features: Any
    labels: Tensor


class Examples:
    """Rows on the device. A sparse matrix stays with SciPy."""

    def __init__(self, rows: Rows, device: torch.device) -> None:
        self.is_dense = isinstance(rows.features, np.ndarray)
        self.features = torch.from_numpy(rows.features).to(device) if self.is_dense else rows.features
        self.labels = torch.from_numpy(rows.labels).to(device)

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: Tensor) -> Batch:
        index = rows.to(self.labels.device)
        features = self.features.index_select(0, index) if self.is_dense else self.features[rows.numpy()]
        return Batch(features, self.labels.index_select(0, index))

    def chunks(self, part: int = 0, parts: int = 1) -> list[Batch]:
        """One of ``parts`` shares of all the rows, in batches that copy as little as possible."""
        if not self.is_dense:
            share = slice(part, None, parts)
            return [Batch(self.features[share] if parts > 1 else self.features, self.labels[share])]
        features, labels = (
            whole.tensor_split(parts)[part].split(_CHUNK) for whole in (self.features, self.labels)
        )
        return list(map(Batch, features, labels))


def _random(seed: int, stream: str, counter: int) -> np.random.Generator:
    return np.random.default_rng([seed, int.from_bytes(stream.encode()), counter])


def sample(total: int, size: int, seed: int, stream: str, counter: int) -> Tensor:
    """``size`` different rows."""
    return torch.from_numpy(_random(seed, stream, counter).choice(total, min(size, total), replace=False))


class Minibatches:
    """An endless sequence of minibatches, drawn a sweep of ⌈n/b⌉ at a time.

    With ``fixed``, the rows are divided once and the order picks among those parts, as SAGA needs.
    Otherwise all batches are full: a shuffle's last one is filled up from its first.
    """

    def __init__(
        self, total: int, size: int, order: str, seed: int, stream: str, *, scores: Tensor | None, fixed: bool
    ) -> None:
        self.total, self.size, self.order, self.seed, self.stream = total, size, order, seed, stream
        self.scores = scores
        self.per_sweep = math.ceil(total / size)
        self.parts = sample(total, total, seed, "parts", 0).split(size) if fixed else None
        self._sweep, self._draws = -1, list[Draw]()

    def _draw_sweep(self, random: np.random.Generator) -> list[Draw]:
        if self.scores is not None:
            generator = torch.Generator().manual_seed(int(random.integers(2**62)))
            sampler = torchprox.ImportanceSampler(
                self.scores, self.size, num_batches=self.per_sweep, generator=generator
            )
            return [Draw(rows, weights) for rows, weights in sampler]
        if self.size == self.total and self.order == "shuffle":
            return [Draw(torch.arange(self.total), is_everything=True)]
        choices, size = (self.total, self.size) if self.parts is None else (self.per_sweep, 1)
        shape = (self.per_sweep, size)
        shuffle = self.order == "shuffle"
        picks = (
            np.resize(random.permutation(choices), shape) if shuffle else random.integers(choices, size=shape)
        )
        if self.parts is None:
            return list(map(Draw, torch.from_numpy(picks)))
        draws = []
        for number in picks.ravel().tolist():
            rows = self.parts[number]
            weight = len(rows) * self.per_sweep / self.total
            draws.append(Draw(rows, torch.full((len(rows),), weight, dtype=torch.float64), number))
        return draws

    def __getitem__(self, step: int) -> Draw:
        sweep, position = divmod(step, self.per_sweep)
        if sweep != self._sweep:
            self._sweep, self._draws = sweep, self._draw_sweep(_random(self.seed, self.stream, sweep))
        return self._draws[position]
