"""One call that makes a training run end at a density."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torchprox import layers
from torchprox.core import options
from torchprox.core.distributed.ranks import reshard
from torchprox.core.hosts.frameworks import with_hooks
from torchprox.sparsity import lora
from torchprox.sparsity.attached import AttachedBudget
from torchprox.sparsity.covering import ModelCovering, Patterns
from torchprox.sparsity.schedule import RULES, Settings
from torchprox.sparsity.selection.penalty import BEFORE_NORMALISATION
from torchprox.sparsity.selection.structures import Pattern, Structure
from torchprox.sparsity.units.structure import Units


def sparsify(
    model: nn.Module,
    optimizer: torch.optim.Optimizer,
    density: float | None = None,
    total_steps: int | None = None,
    *,
    structure: str = "weights",
    start: int = 0,
    ramp: float = 0.7,
    interval: int | None = None,
    exclude: Patterns = (),
    include: Patterns = (),
    uniform: bool = False,
    keep_zeros: bool = False,
    example: Any = None,
    cost: str = "weights",
    penalty: float = 1.0,
    round_widths: bool = True,
) -> AttachedBudget:
    """Make ``optimizer`` train ``model`` to a density. There is nothing else to call or to save.

    The weights to keep, the *support*, are chosen anew every few steps. Their share falls along a cubic ramp,
    and is then held. After each step of the optimizer the other weights are set to zero. From the first
    choice until the ramp ends, an L1 penalty shrinks the weights in every fourth step. Its strength comes
    from the optimizer's own scale; a group that has a penalty as its ``prox`` uses that instead. The
    position and the support travel in ``optimizer.state_dict()``.

    It covers the layers' weight matrices, and spares such things as embeddings and biases. Printing the
    budget shows what was spared, and why. Under PEFT's LoRA it covers the frozen weights and masks the
    adapters' updates, so the merged model has the density.

    Args:
        model: The module that is trained.
        optimizer: Any ``torch.optim.Optimizer``, also in a wrapper such as Accelerate's or Opacus's.
        density: The share of the covered weights that end nonzero, rounded down.
        total_steps: The optimizer steps in the whole run. Micro-batches and skipped steps do not count.
        structure: ``"weights"``; ``"units"`` for whole neurons, channels and attention heads, which `shrink`
            then removes; or a pattern such as ``"2:4"``, which sets the density and passes over the layers
            that it does not fit.
        start: The steps of untouched training before the ramp.
        ramp: The share of the steps after ``start`` that the ramp takes.
        interval: The steps between two choices of the support. By default 50, or fewer in a short run.
        exclude: Names or patterns of modules and parameters to spare, such as ``"head"`` or ``"*.q_proj"``.
        include: Names or patterns of matrices to cover although they would be spared. ``exclude`` wins.
        uniform: Give each layer the same density, in place of one budget across layers.
        keep_zeros: Weights that are zero now, or are cut later, stay zero. With no density, that is all. A
            layer that is all zeros is free to learn.
        example: One batch: a tensor, a tuple of arguments or a dict of keywords. ``"units"`` needs it to find
            which units belong together and which are outputs.
        cost: For ``"units"``: ``density`` is the share that is left after `shrink`, of the covered
            ``"weights"`` or of the ``"flops"``.
        penalty: A factor on the automatic penalty. 0 turns it off.
        round_widths: For ``"units"``: leave a convolution a multiple of 8 channels, or of 4 if it is narrow.
            Runtimes are much slower at other widths.

    Returns:
        The budget. It can be ignored, or printed as a table by layer.

    Examples:
        >>> import torch, torchprox
        >>> model = torch.nn.Linear(10, 10)
        >>> optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2)
        >>> budget = torchprox.sparsify(model, optimizer, density=0.2, total_steps=20)
        >>> for x in torch.randn(20, 8, 10):
        ...     optimizer.zero_grad()
        ...     (model(x) - x).square().mean().backward()
        ...     optimizer.step()
        >>> print(budget)
        layer   shape         nonzeros  density
        weight  10 x 10             20   20.00%
        total                       20   20.00%
    """
    options.instance(nn.Module, "a torch.nn.Module")("model", model)
    inner = options.instance(torch.optim.Optimizer, "a torch optimizer")("optimizer", with_hooks(optimizer))
    reshard(model)
    options.flag("uniform", uniform)
    options.flag("round_widths", round_widths)
    penalty = options.non_negative("penalty", penalty)
    options.choice("weights", "flops")("cost", cost)
    if cost != "weights" and structure != "units":
        raise ValueError(f"cost={cost!r} needs structure='units': scattered zeros save no arithmetic")

    chosen: Structure
    pattern = Pattern.parse(str(structure))
    if pattern is not None:
        chosen = pattern
        density = pattern.density_for(density)
    elif structure == "weights":
        chosen = Structure(uniform)
    elif structure == "units":
        if example is None:
            raise ValueError(
                "structure='units' needs example=, one batch, to find which units belong together"
            )
        if lora.adapted_layers(model):
            raise ValueError("structure='units' cannot cut through adapters; merge them first")
        owned = {param for group in inner.param_groups for param in group["params"]}
        chosen = Units(model, example, cost, uniform, owned - layers.matching(model, exclude))
    else:
        raise ValueError(
            f"structure must be 'weights', 'units' or a pattern such as '2:4', got {structure!r}"
        )

    ramp = RULES["ramp"]("ramp", ramp)
    interval = options.optional(RULES["interval"])("interval", interval)
    options.flag("keep_zeros", keep_zeros)
    if density is None:
        if not keep_zeros:
            raise ValueError(
                "sparsify needs a density, a pattern such as structure='2:4', or keep_zeros=True"
            )
        settings = Settings(1.0, 1, ramp, interval, keep_zeros=True, structure=structure, hold_only=True)
    else:
        if total_steps is None:
            raise ValueError("sparsify needs total_steps, the number of optimizer steps in the whole run")
        density = RULES["density"]("density", density)
        steps = RULES["total_steps"]("total_steps", total_steps)
        start = options.integer(0)("start", start)
        if start >= steps:
            raise ValueError(
                f"start={start} leaves no steps for the ramp; it must be below total_steps={steps}"
            )
        settings = Settings(density, steps, ramp, interval, start, keep_zeros, structure)
    settings = replace(
        settings, penalty=penalty, normalised_penalty=BEFORE_NORMALISATION, round_widths=round_widths
    )
    return AttachedBudget(inner, ModelCovering(model, chosen, include, exclude), chosen, settings)
