"""`fit_path`: the fits for a falling sequence of penalties."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch

from torchprox.batches.mean_gradient import LossFunction
from torchprox.core import options
from torchprox.fitting.coordinates import Rescaled
from torchprox.fitting.fit import FitResult, Fitter, Settings
from torchprox.fitting.weights import through_prox
from torchprox.prox.base import Operator
from torchprox.solver.blocks import Block

OVERWHELMING = 1e30
"""A scale at which any penalty that can zero a weight does so."""
BISECTIONS = 50


def fit_path(
    model: Any,
    data: Any,
    loss_fn: LossFunction,
    prox: Operator | None,
    *,
    count: int = 100,
    smallest: float = 1e-3,
    scales: Iterable[float] | None = None,
    method: type | None = None,
    tol: float = 1e-4,
    max_passes: float = 2000,
    batch_size: int | None = None,
    rows: Callable[[Any], float] | None = None,
    distributed: bool | None = None,
    progress: bool | None = None,
) -> Iterator[FitResult]:
    """Yield `fit`'s result for each multiple of the penalty, while the model holds that point's weights.

    The multiples fall logarithmically from the least one that zeroes every penalised weight. Each fit starts
    from the last. The arguments that are not listed here are those of `fit`, and hold for each point.

    Args:
        count: The number of points.
        smallest: The last multiple, as a share of the first.
        scales: Your own multiples, in place of those two. A network with hidden layers needs them, as it has
            no gradient where its weights are zero.

    Examples:
        >>> import torch, torchprox
        >>> x = torch.eye(4).repeat(5, 1)
        >>> y = x @ torch.tensor([8.0, 4.0, 1.0, 0.0])
        >>> w = torch.zeros(4, requires_grad=True)
        >>> def loss_fn(batch):
        ...     return (batch[0] @ w - batch[1]).square().mean() / 2
        >>> lasso = torchprox.prox.L1(1.0)
        >>> for point in torchprox.fit_path(w, (x, y), loss_fn, lasso, count=3, smallest=0.09):
        ...     print(round(point.scale, 2), int(w.count_nonzero()))
        2.0 0
        0.6 2
        0.18 3
    """
    options.count("count", count)
    options.positive_fraction("smallest", smallest)
    given = None if scales is None else [options.non_negative("scales", scale) for scale in scales]
    settings = Settings(method, tol, max_passes, batch_size, rows, distributed, progress)
    fitter = Fitter(model, data, loss_fn, prox, settings)
    if all(block.prox is None for block in fitter.weights.blocks):
        raise ValueError("fit_path needs a penalty to scale, got prox=None")
    return _path(fitter, count, smallest, given)


def _path(fitter: Fitter, count: int, smallest: float, scales: list[float] | None) -> Iterator[FitResult]:
    fitter.start()
    if scales is None:
        first = _first_point(fitter)
        yield first
        scales = [first.scale * smallest ** (number / (count - 1)) for number in range(1, count)]
    for scale in scales:
        yield fitter.solve(_scaled(fitter, scale), scale)


def _scaled(fitter: Fitter, scale: float) -> list[Block]:
    return [
        replace(block, prox=Rescaled(block.prox, strength=scale))
        if isinstance(block.prox, Operator)
        else block
        for block in fitter.weights.blocks
    ]


def _first_point(fitter: Fitter) -> FitResult:
    """Fit the free weights with the others at zero, and find the least scale at which those stay there."""
    weights = fitter.weights
    search = fitter.search
    generic = torch.linspace(1, 2, len(search.best.x)).to(search.best.x)
    penalised = through_prox(weights.blocks, generic, OVERWHELMING) == 0
    if not penalised.any():
        raise ValueError(
            "no multiple of this prox zeroes the weights, so the path has no first point; pass scales="
        )
    if (penalised & search.start.hidden).any():
        raise ValueError(
            "the loss has no gradient where the penalised weights are zero, as in a network with hidden "
            "layers, so the path cannot start there. Pass scales=, rising from the smallest."
        )
    fitter.move_to(through_prox(weights.blocks, search.best.x, OVERWHELMING))
    result = fitter.solve(_scaled(fitter, OVERWHELMING))

    best = search.best
    step = float(search.coordinates.scale[penalised].median()) ** -2
    low = -math.log(OVERWHELMING)
    high = math.log(OVERWHELMING)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        moved = through_prox(weights.blocks, best.x - step * best.gradient, step * math.exp(middle))
        if moved[penalised].any():
            low = middle
        else:
            high = middle
    return replace(result, scale=math.exp(high))
