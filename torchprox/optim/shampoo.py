"""Proximal Shampoo."""

from __future__ import annotations

from typing import ClassVar, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.core.optimizer import ProxOptimizer, require_optimizer
from torchprox.core.options import Rule, SharedOptions
from torchprox.estimators.minibatch import Minibatch
from torchprox.metrics.shampoo.metric import Shampoo, factored_sides
from torchprox.metrics.shampoo.stacks import real_shape
from torchprox.prox.base import Number


class ProxShampoo(ProxOptimizer):
    """A stand-in for AdamW that also learns how a matrix's rows and columns vary together::

        M       = the gradient's momentum, in Nesterov's form
        H(V)    = A (√(a bᵀ) ∘ AᵀVB) Bᵀ
        x_{k+1} ≈ argmin_z ⟨M, z⟩ + ‖z − (1 − lr · weight_decay) x_k‖²_H / (2·lr) + h(z)

    Each tensor is a matrix, flattened after its first dimension. A and B follow the eigenvectors of the
    *factors*, which are the gradient's covariances over the rows and over the columns, and a and b are its
    variances along them. With a prox, a step takes one round of ADMM on that problem. Zeros are exact, a
    constraint holds after every step, and a run that settles is at a minimiser. With or without one, a step
    moves no weight by more than 4·lr, but to meet a constraint.

    Args:
        params: Parameters, named parameters or groups. All of a model's can go in.
        lr: As in AdamW.
        betas: As in AdamW. The second averages the factors and the variances.
        eps: As in AdamW.
        max_factor_size: Per group. A longer side has variances but no factor, like a vector. With 0 no side
            has one. `factor_sizes` shows the outcome.
        **shared: ``prox`` and the other keywords of `ProxOptimizer`. ``weight_decay`` is
            decoupled, and defaults to 0 where AdamW's defaults to 0.01.

    Examples:
        >>> import torch, torchprox
        >>> w, target = torch.zeros(2, 2, requires_grad=True), torch.tensor([[2.0, 0.1], [0.0, -1.0]])
        >>> optimizer = torchprox.ProxShampoo([w], lr=0.02, prox=torchprox.prox.L1(0.5))
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     ((w - target).square().sum() / 2).backward()
        ...     optimizer.step()
        >>> w.detach().round(decimals=2)
        tensor([[ 1.5000,  0.0000],
                [ 0.0000, -0.5000]])

    Reference:
        The metric is that of Lin et al., "Understanding and improving Shampoo and SOAP via Kullback-Leibler
        minimization".
    """

    _group_rules: ClassVar[dict[str, Rule]] = Shampoo.rules

    def __init__(
        self,
        params: ParamsT,
        lr: Number = Shampoo.default_lr,
        *,
        betas: tuple[float, float] = Shampoo.defaults["betas"],
        eps: float = Shampoo.defaults["eps"],
        max_factor_size: int = Shampoo.defaults["max_factor_size"],
        **shared: Unpack[SharedOptions],
    ) -> None:
        settings = dict(lr=lr, betas=betas, eps=eps, max_factor_size=max_factor_size)
        estimator = Minibatch(decays=False)  # the metric applies the weight decay
        super().__init__(params, settings, shared, estimator, Shampoo())


def factor_sizes(optimizer: torch.optim.Optimizer) -> dict[Tensor, dict[str, int]]:
    """For each parameter, the sides that get a factor in Shampoo's metric, with their sizes.

    Examples:
        >>> import torch, torchprox
        >>> table = torch.nn.Embedding(5000, 64)
        >>> torchprox.factor_sizes(torchprox.ProxShampoo(table.parameters()))[table.weight]
        {'column': 64}
    """
    inner = require_optimizer(optimizer)
    if not isinstance(inner.metric, Shampoo):
        raise ValueError(
            f"this {type(inner).__name__} has no factors; only ProxShampoo and metric='shampoo' keep them"
        )
    sizes = {}
    for group in inner.param_groups:
        for param in group["params"]:
            sizes[param] = factored_sides(real_shape(param), group["max_factor_size"])
    return sizes
