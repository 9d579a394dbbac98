"""The ways to a sparse network. Each takes an optimizer, and returns the function that takes one step."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import torchprox
from benchmarks.pruning.units import group_norm_pruning, sparsify_units

RAMP, INTERVAL = 0.7, 50
SHAMPOO = "sparsify, ProxShampoo"
"""The one method that is not given AdamW."""
Goal = float | str
Step = Callable[[], object]


def covered(model: nn.Module) -> list[Tensor]:
    """The matrices that every method thins: those of a language model's blocks, or else all."""
    return [param for param in getattr(model, "blocks", model).parameters() if param.dim() > 1]


def dense(model: nn.Module, optimizer: torch.optim.Optimizer, goal: Goal, steps: int) -> Step:
    return optimizer.step


def sparsify(model: nn.Module, optimizer: torch.optim.Optimizer, goal: Goal, steps: int) -> Step:
    asked = {"structure": goal} if isinstance(goal, str) else {"density": goal}
    torchprox.sparsify(model, optimizer, total_steps=steps, **asked)
    return optimizer.step


def gradual_pruning(model: nn.Module, optimizer: torch.optim.Optimizer, goal: Goal, steps: int) -> Step:
    """Global magnitude pruning on a cubic ramp (Zhu and Gupta). For 2:4, each block's best two are spared."""
    weights, end = covered(model), round(RAMP * steps)
    density = 0.5 if isinstance(goal, str) else goal
    interval, taken, masks = min(INTERVAL, end // 25), 0, list[Tensor]()

    @torch.no_grad()
    def step() -> None:
        nonlocal taken
        optimizer.step()
        taken += 1
        if taken == end or (taken < end and taken % interval == 0):
            sizes = torch.cat([weight.abs().reshape(-1) for weight in weights])
            if isinstance(goal, str):
                blocks = sizes.view(-1, 4)
                blocks.scatter_(1, blocks.topk(2).indices, torch.inf)
            count = int(len(sizes) * (density + (1 - density) * (1 - taken / end) ** 3))
            keep = torch.zeros_like(sizes).index_fill_(0, sizes.topk(count, sorted=False).indices, 1)
            masks[:] = map(Tensor.view_as, keep.split([weight.numel() for weight in weights]), weights)
        if masks:
            torch._foreach_mul_(weights, masks)

    return step


def pat(model: nn.Module, optimizer: torch.optim.Optimizer, goal: Goal, steps: int) -> Step:
    """torchao's pruning-aware training: latent weights, projected in every step until healing starts."""
    from torchao.prototype.pat.optim import PruneOptimizer

    if isinstance(goal, str):
        settings = dict(prox_type="NMSparseConstraint", k=4, n_nonzero=2)
    else:
        settings = dict(
            prox_type="GlobalMinSparsityConstraint", k=1, min_sparsity=1 - goal, min_sparsity_schedule=True
        )
    optimizer.param_groups[0].update(group_type="KElementGrouper", **settings)
    model.to(memory_format=torch.contiguous_format)  # it takes flat views of the weights
    return PruneOptimizer(optimizer, warmup_steps=1, healing_start_step=round(RAMP * steps)).step


METHODS = {"sparsify": sparsify, "gradual pruning": gradual_pruning, "torchao PAT": pat, "dense": dense}
METHODS |= {"sparsify units": sparsify_units, "Torch-Pruning": group_norm_pruning}
METHODS[SHAMPOO] = sparsify
METHODS["Torch-Pruning, fixed width"] = partial(group_norm_pruning, width=False)
