"""Parameter groups that penalise only the weights."""

from __future__ import annotations

import warnings
from typing import Any

from torch import nn

from torchprox import layers
from torchprox.prox.base import Hook
from torchprox.sparsity.covering import Patterns, included


def param_groups(
    model: nn.Module, prox: Hook | None, *, exclude: Patterns = (), include: Patterns = (), **settings: Any
) -> list[dict[str, Any]]:
    """Two groups: the weights, with ``prox``, and the rest, with no prox and no weight decay.

    The rest are biases, normalisation layers and anything else with fewer than two dimensions. A group
    that would be empty is left out. `NM` and `DensityBudget` learn from this call which axis of each weight
    holds its inputs.

    Args:
        model: The module to train.
        prox: The operator for the weights.
        exclude: Names of parameters or modules to leave unpenalised too, such as ``"head"`` or ``"*.embed"``.
        include: Names of matrices to penalise although they were taken for a bias or a normalisation.
        **settings: More settings for the weights' group, such as ``weight_decay``.

    Examples:
        >>> import torch, torchprox
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 3), torch.nn.BatchNorm1d(3))
        >>> groups = torchprox.param_groups(model, torchprox.prox.L1(1e-4))
        >>> [len(group["params"]) for group in groups]
        [1, 3]
    """
    roles = layers.roles(model)
    layers.hand_over(roles)
    excluded = layers.matching(model, exclude)
    wanted = included(model, include)
    weights = {}
    for param, role in roles.items():
        if param not in excluded and (role.kind != "vector" or param in wanted):
            weights[param] = role
    indirect = [role.name for role in weights.values() if role.form in ("direction", "opaque")]
    if indirect and prox is not None:
        warnings.warn(
            f"{', '.join(indirect)}: under weight normalisation or another parametrization, the prox acts on "
            "these tensors and not on the layer's weight, and a direction that it empties gives NaN. Pass "
            "them as exclude=, or use torchprox.sparsify, which handles weight normalisation.",
            stacklevel=2,
        )
    groups = [
        {"params": list(weights), "prox": prox, **settings},
        {"params": [param for param in roles if param not in weights], "prox": None, "weight_decay": 0.0},
    ]
    return [group for group in groups if group["params"]]
