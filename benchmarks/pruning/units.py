"""Whole units at equal arithmetic: sparsify and shrink, beside Torch-Pruning's group-norm pruning."""

import copy
import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

import torchprox
from benchmarks.pruning.models import CONTEXT, Block

PRUNE_AT = 0.35
"""The share of the steps that Torch-Pruning spends on its regularised training, before fine-tuning."""


def example(model: nn.Module) -> Tensor:
    return torch.zeros(2, CONTEXT, dtype=torch.int64) if hasattr(model, "tokens") else torch.ones(2, 784)


@torch.no_grad()
def arithmetic(model: nn.Module) -> int:
    with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        copy.deepcopy(model).eval()(example(model))
    return counter.get_total_flops()


def sparsify_units(model: nn.Module, optimizer: torch.optim.Optimizer, goal: float, steps: int) -> Callable:
    torchprox.sparsify(model, optimizer, goal, steps, structure="units", example=example(model), cost="flops")
    return optimizer.step


def _pruner(model: nn.Module, ratio: float, width: bool):
    import torch_pruning

    blocks = [module for module in model.modules() if isinstance(module, Block)]
    head = [module for module in model.modules() if isinstance(module, nn.Linear)][-1]
    with torch.enable_grad(), warnings.catch_warnings(action="ignore"):
        pruner = torch_pruning.pruner.GroupNormPruner(
            model,
            example(model),
            torch_pruning.importance.GroupMagnitudeImportance(p=2),
            pruning_ratio=ratio,
            ignored_layers=[head]
            if width
            else [head, model.tokens, *(b.mix for b in blocks), *(b.down for b in blocks)],
            num_heads={layer: 4 for block in blocks for layer in (block.query, block.key, block.value)},
        )
    model.train()
    return pruner


def _prune(model: nn.Module, ratio: float, width: bool) -> nn.Module:
    _pruner(model, ratio, width).step()
    for block in (module for module in model.modules() if isinstance(module, Block)):
        block.head_size = block.query.out_features // 4  # it narrows the heads
    return model


def group_norm_pruning(
    model: nn.Module, optimizer: torch.optim.Optimizer, goal: float, steps: int, width: bool = True
) -> Callable:
    """Every layer loses the same share, the least that meets the goal. ``width`` includes the residual's."""
    allowed, taken = goal * arithmetic(model), 0
    ratio = next(
        r / 64 for r in range(8, 64) if arithmetic(_prune(copy.deepcopy(model), r / 64, width)) <= allowed
    )
    regulariser = _pruner(model, ratio, width)

    def step() -> None:
        nonlocal taken
        if (taken := taken + 1) <= PRUNE_AT * steps:
            regulariser.regularize(model)
        optimizer.step()
        if taken == int(PRUNE_AT * steps):
            names = {param: name for name, param in model.named_parameters()}
            pruned = dict(_prune(model, ratio, width).named_parameters())
            optimizer.state.clear()
            for group in optimizer.param_groups:
                group["params"] = [pruned[names[param]] for param in group["params"]]

    return step
