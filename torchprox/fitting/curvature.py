"""Estimates of the objective's curvature: for each weight, and between the weights that depend on each other.

With rows, they come from the second moment of a row's gradient. For a linear model that is XᵀX with the rows
weighted, so it shows the scales of the features and their near dependences down to rounding level. Without
rows, each weight's own curvature comes from differences of gradients.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchprox.fitting.coordinates import Centring, Coordinates
from torchprox.fitting.objective import Objective
from torchprox.fitting.weights import through_prox
from torchprox.solver.descent import Iterate

FEWEST_ROWS = 16
"""With fewer, the spread of the rows' gradients says too little about the curvature."""
SAMPLES = 64
"""The gradients of this many subsets of the rows give each weight's curvature."""
SAMPLED_ROWS = 16384
"""Of a larger data set, about this many rows are used."""
MOST_SAMPLE_ENTRIES = 1 << 25
MOST_PRODUCTS = 1 << 34
"""The multiplications that a search for correlated weights may take."""
CENTRED_ABOVE = 0.8
"""The squared correlation of a weight's gradient with a bias's, above which its input is centred."""
DENSE_SIZE = 400
"""The most weights in a dense matrix."""
PROBED_RISE = 0.01
"""A difference of gradients is taken over a distance that raises the objective by about this share."""


class Dense(NamedTuple):
    """The curvature among the coordinates at some ``indices``."""

    indices: Tensor
    matrix: Tensor


def estimator_for(objective: Objective) -> FromRows | FromDifferences:
    has_rows = objective.data.is_row_mean and objective.rows >= FEWEST_ROWS
    return FromRows(objective) if has_rows else FromDifferences(objective)


def _size(iterate: Iterate, value: float) -> float:
    """The objective's size, or where that is 0, how much it changes over a unit distance."""
    return abs(value) or float(iterate.gradient.norm()) or 1.0


def _biases(objective: Objective) -> Tensor:
    return objective.weights.per_block(objective.weights.is_bias).nonzero().flatten()


def _filled(curvature: Tensor, objective: Objective) -> Tensor:
    """With its tensor's median, or else the largest of all, for each weight whose curvature is unknown."""
    known = (curvature > 0) & curvature.isfinite()
    if not known.any():
        return torch.ones_like(curvature)
    sizes = [block.size for block in objective.weights.blocks]
    parts = zip(curvature.split(sizes), known.split(sizes), strict=True)
    typical = [part[mask].median() if mask.any() else curvature[known].max() for part, mask in parts]
    return torch.where(known, curvature, objective.weights.per_block(map(float, typical)))


class FromRows:
    """Curvature as a row's squared gradient over twice the objective, which is right for least squares."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._size = len(objective.decay)
        self._first_moments: Tensor | None = None
        self._biases = _biases(objective)

    def diagonal(self, iterate: Iterate, value: float) -> tuple[Tensor, Centring | None]:
        """Each weight's curvature at an iterate with this objective value, once its input is centred."""
        objective = self._objective
        keeps_samples = SAMPLES * self._size <= MOST_SAMPLE_ENTRIES
        samples = []
        squares = torch.zeros_like(iterate.x)
        for sample in self._samples(iterate, SAMPLES):
            squares += sample.square()
            if keeps_samples:
                samples.append(sample)
        moments = squares / SAMPLES + (iterate.gradient - objective.decay * iterate.x).square()
        curvature = self._floored(_filled(moments, objective)) / (2 * _size(iterate, value))
        self.uncentred_curvature = curvature
        if not keeps_samples:
            return curvature + objective.decay, None
        centring, unexplained = self._centring(torch.stack(samples))
        return curvature * unexplained + objective.decay, centring

    def _floored(self, moments: Tensor) -> Tensor:
        """A rare feature's gradient dies as its rows are fitted, far sooner than its curvature does."""
        if self._first_moments is None:
            self._first_moments = moments
        typical_change = (moments / self._first_moments).median()
        return torch.maximum(moments, self._first_moments * typical_change / 4)

    def _centring(self, samples: Tensor) -> tuple[Centring | None, Tensor | float]:
        """Regress each weight's gradient on the best bias's. Also returns the variance's share left."""
        biases = self._biases
        if not len(biases) or len(biases) * samples.numel() > SAMPLES * MOST_SAMPLE_ENTRIES:
            return None, 1.0
        lengths = samples.norm(dim=0).clamp(min=torch.finfo(samples.dtype).tiny)
        unit = samples / lengths
        correlations = unit.T @ unit[:, biases]
        best = correlations.abs().argmax(1)
        correlation = correlations.gather(1, best[:, None]).flatten().index_fill(0, biases, 0.0)
        correlation *= correlation.square() > CENTRED_ABOVE
        if not correlation.any():
            return None, 1.0
        centring = Centring(biases[best], correlation * lengths / lengths[biases[best]])
        rounding = (10 * self._objective.eps) ** 2
        unexplained = 1 - correlation.square()
        is_constant_input = unexplained < max(rounding, 1e-14)
        return centring, unexplained.masked_fill(is_constant_input, 1.0)

    def dense(self, iterate: Iterate, value: float, coordinates: Coordinates, moving: Tensor) -> Dense | None:
        """The curvature in these coordinates among the weights likeliest to depend on the ``moving`` ones.

        It is ``None`` if there are too many weights to look for those.
        """
        size = min(self._size, DENSE_SIZE, 2 * int(moving.sum()) + SAMPLES, int(self._objective.rows / 2.5))
        count = size * 5 // 4 + SAMPLES
        if count * self._size > MOST_SAMPLE_ENTRIES:
            return None
        unit = iterate.x.new_zeros(count, self._size)
        for row, sample in zip(unit, self._samples(iterate, count), strict=True):
            row.copy_(coordinates.gradient(sample))
        unit /= unit.norm(dim=0).clamp(min=torch.finfo(unit.dtype).tiny)
        indices = _suspects(unit, moving, size)
        correlations = (unit[:, indices].T @ unit[:, indices]).fill_diagonal_(1.0)
        decay = (self._objective.decay / coordinates.scale**2)[indices]
        roots = ((coordinates.curvature / coordinates.scale**2)[indices] - decay).clamp(min=0).sqrt()
        return Dense(indices, roots[:, None] * correlations * roots + decay.diag())

    def _samples(self, iterate: Iterate, count: int) -> Iterator[Tensor]:
        """Vectors whose second moment is the covariance of a row's gradient. With few rows, some are 0."""
        objective = self._objective
        share = min(SAMPLED_ROWS / objective.rows, 1.0)
        pieces = objective.data.cut(objective.data.sample(share), count)
        mean = iterate.gradient - objective.decay * iterate.x
        correction = math.sqrt(count / min(count, share * objective.rows / 2))
        for sums in objective.sums_of_each(iterate.x, [pieces[number::count] for number in range(count)]):
            rows = float(sums[-1])
            yield (sums[:-2] - rows * mean) * (correction / math.sqrt(rows or 1))


def _suspects(unit: Tensor, moving: Tensor, count: int) -> Tensor:
    """The coordinates whose gradients, the columns of ``unit``, correlate most with a moving one's."""
    size = unit.shape[1]
    if size <= count:
        return torch.arange(size, device=unit.device)
    samples = unit[: 4 * SAMPLES].float()
    samples = samples / samples.norm(dim=0).clamp(min=torch.finfo(samples.dtype).tiny)
    scores = samples.new_zeros(size)
    others = moving.nonzero().flatten()
    for part in others[: MOST_PRODUCTS // samples.numel()].split(256):
        correlations = (samples[:, part].T @ samples).abs_()
        correlations[torch.arange(len(part), device=unit.device), part] = 0
        if len(part):
            scores = torch.maximum(scores, correlations.amax(0))
            scores[part] = torch.maximum(scores[part], correlations.amax(1))
    if len(others) <= count:
        scores[others] = 2.0
    return scores.topk(count).indices


class FromDifferences:
    """Curvature from the change in the gradient over a fair distance, which also smooths over kinks."""

    PROBES = 4
    FIRST_ROUNDS = 5
    MOST_BIASES = 32
    SPREAD = 16.0
    """A few probes are noisy, so a weight within this factor of its tensor's median takes the median."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._curvature: Tensor | None = None
        self._centring: Centring | None = None
        self._generator = torch.Generator().manual_seed(0)

    def diagonal(self, iterate: Iterate, value: float) -> tuple[Tensor, Centring | None]:
        """Scales under which each row of the Hessian has a norm of 1, by Ruiz's iteration."""
        size = _size(iterate, value)
        if self._curvature is None:
            steepest = float(iterate.gradient.square().sum()) / size
            nearest = size / max(float(iterate.x.square().sum()), 1.0)
            curvature = torch.full_like(iterate.x, max(steepest, nearest))
            curvature = self._equilibrated(iterate, curvature, size, self.FIRST_ROUNDS)
            self.uncentred_curvature = curvature
            self._centring = self._centring_at(iterate, curvature, size)
            if self._centring is not None:
                curvature = self._equilibrated(iterate, curvature, size, self.FIRST_ROUNDS)
        else:
            curvature = self._equilibrated(iterate, self._curvature, size, rounds=1)
        self._curvature = curvature
        parts = curvature.split([block.size for block in self._objective.weights.blocks])
        median = self._objective.weights.per_block(float(part.median()) for part in parts)
        is_typical = (curvature / median).log().abs() < math.log(self.SPREAD)
        return torch.where(is_typical, median, curvature), self._centring

    def _centring_at(self, iterate: Iterate, curvature: Tensor, size: float) -> Centring | None:
        """A bias's column of the Hessian, over its own entry, holds the mean input of each of its weights."""
        biases = _biases(self._objective)
        if not 0 < len(biases) <= min(self.MOST_BIASES, len(curvature) - 1):
            return None
        moves = (2 * PROBED_RISE * size / curvature).sqrt() * F.one_hot(biases, len(curvature))
        columns = torch.stack([self._change(iterate, move) for move in moves])
        own = columns.gather(1, biases[:, None])
        means = torch.where(own > 0, columns / own, 0.0).index_fill_(1, biases, 0.0)
        best = means.abs().argmax(0)
        return Centring(biases[best], means.gather(0, best[None])[0]) if means.any() else None

    def _equilibrated(self, iterate: Iterate, curvature: Tensor, size: float, rounds: int) -> Tensor:
        distance = math.sqrt(2 * PROBED_RISE * size / len(curvature))
        for _ in range(rounds):
            shape = (self.PROBES, len(curvature))
            directions = torch.randn(shape, generator=self._generator, device="cpu").to(curvature)
            moves = distance * directions * curvature.rsqrt()
            changes = torch.stack([self._change(iterate, move) for move in moves])
            changes = changes[changes.isfinite().all(1)]
            if len(changes):
                curvature = _filled((curvature * changes.square().mean(0)).sqrt() / distance, self._objective)
            else:
                curvature = curvature * 100
        return curvature

    def _change(self, iterate: Iterate, move: Tensor) -> Tensor:
        """Of the gradient along ``move``, or outside the loss's domain along its size; or else NaN."""
        centring = self._centring
        for step in (move, move.abs()):
            point = through_prox(self._objective.weights.blocks, iterate.x + step, step=0.0)
            probe = self._objective.at(
                point if centring is None else point - centring.shift(point - iterate.x)
            )
            if probe is not None:
                change = probe.gradient - iterate.gradient
                return change if centring is None else centring.centre(change)
        return move * math.nan
