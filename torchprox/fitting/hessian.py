"""The exact Hessian among a few weights, by differentiating twice in float64."""

from __future__ import annotations

import math
import warnings

import torch
from torch import Tensor

from torchprox.batches.rows import is_sparse, map_items
from torchprox.fitting.coordinates import Coordinates
from torchprox.fitting.data import Batch
from torchprox.fitting.objective import DOMAIN_ERRORS, Objective

FEW_WEIGHTS = 512
"""Up to this many it covers all. Of more, it covers those that are not held at zero."""
MOST_COLUMNS = 1024
MOST_ENTRIES = 1 << 25
AFFORDABLE = 1 << 31
"""The most rows × weights × columns, which is what it costs for a linear model."""
CHEAP = 1 << 27
"""Up to this, in the same units, it is used from the first step."""
AT_ONCE = 64
"""The columns of one backward pass."""


def is_cheap(objective: Objective) -> bool:
    """Whether it pays from the first step."""
    size = len(objective.decay)
    return size <= FEW_WEIGHTS and objective.rows * size**2 <= CHEAP


def is_affordable(objective: Objective, columns: int) -> bool:
    entries = columns * len(objective.decay)
    return 0 < columns <= MOST_COLUMNS and entries <= MOST_ENTRIES and objective.rows * entries <= AFFORDABLE


def hessian(objective: Objective, x: Tensor, coordinates: Coordinates, indices: Tensor) -> Tensor | None:
    """Among these of the coordinates, or ``None`` if autograd has no finite one."""
    objective.spend(1 + len(indices) // AT_ONCE)
    axes = x.new_zeros(len(indices), len(x)).scatter_(1, indices[:, None], 1.0)
    directions = coordinates.original_point(axes)
    products = torch.zeros_like(directions)
    for batch in objective.data.batches():
        try:
            if batch.rows:
                products.add_(_products(objective, x, batch, directions), alpha=batch.rows / objective.rows)
        except DOMAIN_ERRORS:
            products.fill_(math.nan)
    matrix = coordinates.gradient(objective.total(products) + objective.decay * directions)[:, indices]
    return (matrix + matrix.T) / 2 if matrix.isfinite().all() else None


def _products(objective: Objective, x: Tensor, batch: Batch, directions: Tensor) -> Tensor:
    x = x.detach().requires_grad_()
    dense = map_items(lambda item: item.to_dense() if _is_small_and_sparse(item) else item, batch.data)
    loss = objective.widened_loss(x, batch._replace(data=dense))
    (gradient,) = torch.autograd.grad(loss, x, create_graph=True)
    if not gradient.requires_grad:
        return torch.zeros_like(directions)

    def product(direction: Tensor) -> Tensor:
        return torch.autograd.grad(gradient, x, direction, retain_graph=True, materialize_grads=True)[0]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        return torch.cat([torch.vmap(product)(some) for some in directions.split(AT_ONCE)])


def _is_small_and_sparse(item: Tensor) -> bool:
    return is_sparse(item) and item.numel() <= MOST_ENTRIES
