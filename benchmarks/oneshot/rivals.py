"""SparseGPT and Wanda, written from their papers. They get each layer's inputs just as `prune` does.

Frantar and Alistarh, "SparseGPT: Massive Language Models Can Be Accurately Pruned in One-Shot", 2023.
Sun, Liu, Bair and Kolter, "A Simple and Effective Pruning Approach for Large Language Models", 2024.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import torchprox
from torchprox import layers
from torchprox.sparsity.oneshot.moments import Moments
from torchprox.sparsity.oneshot.padding import Padding
from torchprox.sparsity.oneshot.products import Product
from torchprox.sparsity.oneshot.sweep import Batch, Sweep

BLOCK = 128
Goal = float | str
"""A density, or ``"2:4"``."""


def best(scores: Tensor, count: int) -> Tensor:
    """A mask of each row's ``count`` largest scores."""
    return torch.zeros_like(scores, dtype=torch.bool).scatter_(1, scores.topk(count, 1).indices, True)


def wanda(weight: Tensor, gram: Tensor, goal: Goal) -> Tensor:
    """Each output keeps the weights with the largest product of their size and their input's norm."""
    scores = weight.abs() * gram.diagonal().sqrt()
    if isinstance(goal, str):
        return weight * best(scores.reshape(-1, 4), 2).view(weight.shape)
    return weight * best(scores, round(goal * weight.shape[1]))


def sparsegpt(weight: Tensor, gram: Tensor, goal: Goal, damping: float = 0.01) -> Tensor:
    """Algorithm 1: go through the columns, and let the later ones make up for each one's cut weights."""
    weight = weight.clone(memory_format=torch.contiguous_format)
    gram.diagonal().add_(damping * gram.diagonal().mean())
    factor = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(gram)), upper=True)
    for start in range(0, weight.shape[1], BLOCK):
        end = start + BLOCK
        columns = weight[:, start:end].T.contiguous()
        local = factor[start:end, start:end]
        pivots = local.diagonal().unsqueeze(1)
        keep = torch.ones_like(columns, dtype=torch.bool)
        if not isinstance(goal, str):
            keep = best((columns / pivots).abs().view(1, -1), round(goal * keep.numel())).view(keep.shape)
        errors = torch.zeros_like(columns)
        for j in range(len(columns)):
            if isinstance(goal, str) and j % 4 == 0:
                keep[j : j + 4] = best((columns[j : j + 4] / pivots[j : j + 4]).abs().T, 2).T
            errors[j] = columns[j] * ~keep[j] / pivots[j]
            columns[j:].addr_(local[j, j:], errors[j], alpha=-1)
        weight[:, start:end] = (columns * keep).T
        weight[:, end:] -= errors.T @ factor[start:end, end:]
    return weight


@torch.no_grad()
def apply(
    rival: Callable[[Tensor, Tensor, Goal], Tensor], model: nn.Module, batches: list[Any], goal: Goal
) -> None:
    weights = [param for param, role in layers.roles(model).items() if role.kind == "weight"]

    def visit(product: Product, moments: Moments) -> None:
        (weight,) = product.grouped(product.weight)
        weight.copy_(rival(weight, moments.gram(centred=False)[0], goal))

    Sweep(model, [Batch(batch, Padding.of(model, batch)) for batch in batches], weights, visit).run()


def ours(model: nn.Module, batches: list[Any], goal: Goal) -> None:
    torchprox.prune(model, batches, **{"structure": goal} if isinstance(goal, str) else {"density": goal})


METHODS = {"prune": ours, "SparseGPT": partial(apply, sparsegpt), "Wanda": partial(apply, wanda)}
