"""Measuring a model's sparsity, and how close it is to a solution. None of this changes anything."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torchprox import layers
from torchprox.core import options, vectors
from torchprox.core.distributed import shards
from torchprox.core.evaluation.evaluator import Closure
from torchprox.core.objective import regularizer
from torchprox.core.optimizer import ProxOptimizer, require_optimizer
from torchprox.core.parts import Gradient, active_prox, for_layer, gradient_terms, proxes
from torchprox.core.update.proximal import apply_prox
from torchprox.prox import Simplex


def density(model: nn.Module | Tensor | Iterable[Tensor]) -> float:
    """The share of nonzero entries in a module's parameters, a tensor, or several tensors.

    Examples:
        >>> import torch, torchprox
        >>> torchprox.density([torch.tensor([0.0, 2.0]), torch.zeros(2)])
        0.25
    """
    if isinstance(model, nn.Module):
        model = [tensor for _, tensor in layers.as_used(model)]
    tensors = [model] if isinstance(model, Tensor) else list(dict.fromkeys(model))
    entries = sum(tensor.numel() for tensor in tensors)
    if not entries:
        raise ValueError("model has no entries, so it has no density")
    counts = [shards.local(tensor).detach().to_dense().count_nonzero() for tensor in tensors]
    return int(shards.total(counts, tensors)) / entries


def layer_density(model: nn.Module) -> dict[str, float]:
    """The `density` of each named parameter.

    Examples:
        >>> import torch, torchprox
        >>> layer = torch.nn.Linear(2, 2)
        >>> _ = torch.nn.init.eye_(layer.weight), torch.nn.init.zeros_(layer.bias)
        >>> torchprox.layer_density(layer)
        {'weight': 0.5, 'bias': 0.0}
    """
    return {name: density(param) for name, param in layers.as_used(model) if param.numel()}


@torch.no_grad()
def regularizer_value(optimizer: ProxOptimizer) -> float:
    """``h(x)``, summed over the optimizer's trainable parameters; infinite if a constraint is violated.

    A penalty that a density budget has lifted counts as 0.

    Examples:
        >>> import torch, torchprox
        >>> x = torch.tensor([1.0, -2.0], requires_grad=True)
        >>> torchprox.regularizer_value(torchprox.PStorm([x], prox=torchprox.prox.L1(0.5)))
        1.5
    """
    optimizer = require_optimizer(optimizer)
    roles = optimizer.layer_roles()
    total = 0.0
    for group in optimizer.param_groups:
        for param in group["params"]:
            x = shards.local(param).to(vectors.working_dtype(param))
            prox = for_layer(active_prox(group), roles[param])
            value = regularizer(prox, x, param) if param.requires_grad else 0.0
            if value is None:
                raise TypeError(f"prox={group['prox']!r} does not say what h is; give it a value(x) method")
            total += value
    return total


@torch.no_grad()
def stationarity(optimizer: ProxOptimizer, full_closure: Closure | None = None, step: float = 1.0) -> float:
    """``‖x − prox(x − step·∇f(x), step)‖ / step``, which is zero exactly at a stationary point.

    Weights that a density budget holds at zero stay there. Weight decay counts as part of f, though
    `ProxAdamW` decouples it.

    Args:
        optimizer: Gives the parameters, their operators and their weight decay.
        full_closure: Gives ∇f; see `full_pass`. By default the optimizer's own.
        step: The step size of the measure. The PStorm paper uses 1. With a nonconvex operator, pass the
            optimizer's own step.

    Examples:
        >>> import torch, torchprox
        >>> x = torch.tensor([1.5, 0.0], requires_grad=True)
        >>> optimizer = torchprox.PStorm([x], prox=torchprox.prox.L1(0.5))
        >>> def full_closure():
        ...     ((x - torch.tensor([2.0, 0.1])).square().sum() / 2).backward()
        >>> torchprox.stationarity(optimizer, full_closure)
        0.0
    """
    size = options.positive("step", step)
    optimizer = require_optimizer(optimizer)
    closure = options.function("full_closure", full_closure or getattr(optimizer, "full_closure", None))
    with optimizer.probe(closure) as probe:
        probe["grad"] = probe.evaluator.other(closure, "full_closure", None)
        gaps = []
        members = zip(probe["x"], probe.params, probe.owners, proxes(probe), strict=True)
        for index, (x, param, group, prox) in enumerate(members):
            terms = gradient_terms(group, Gradient(1.0, "grad", decay_at="x"))
            moved = x - size * sum(factor * probe[name][index] for name, factor in terms.items())
            if prox is None and group.get("mirror") == "entropy":
                prox = Simplex(1.0)
            if (keep := probe.held.get(param)) is not None:
                moved = moved * keep.to(moved.device)
            gaps.append(x - (moved if prox is None else apply_prox(prox, moved, size, param)))
        return probe.norm(gaps) / size
