"""Proximal SGD."""

from __future__ import annotations

from typing import ClassVar, Unpack

from torch.optim.optimizer import ParamsT

from torchprox.core import options
from torchprox.core.optimizer import ProxOptimizer
from torchprox.core.options import Rule, SharedOptions
from torchprox.estimators.minibatch import Minibatch
from torchprox.metrics.scalar import HeavyBall
from torchprox.prox.base import Number


class ProxSGD(ProxOptimizer):
    """``torch.optim.SGD`` followed by a prox. It needs no closure::

        η_k     = lr / (k + 1)^lr_power
        b_k     = momentum · b_{k−1} + ∇f_I(x_k)
        x_{k+1} = prox(x_k − η_k b_k, η_k)

    Args:
        params: Parameters, named parameters or groups.
        lr: The scale of the step sizes.
        momentum: As in torch. It lengthens the gradient step and not the prox, so a penalty acts as if
            it were ``1 − momentum`` times as strong.
        lr_power: The decay of the step size.
        **shared: ``prox`` and the other keywords of `ProxOptimizer`.

    Examples:
        >>> import torch, torchprox
        >>> x, target = torch.zeros(2, requires_grad=True), torch.tensor([2.0, 0.1])
        >>> def closure():
        ...     x.grad = None
        ...     loss = (x - target).square().sum() / 2
        ...     loss.backward()
        ...     return loss
        >>> l1 = torchprox.prox.L1(0.5)
        >>> optimizer = torchprox.ProxSGD([x], lr=0.5, prox=l1)
        >>> for _ in range(30):
        ...     loss = optimizer.step(closure)
        >>> x.detach().round(decimals=2)
        tensor([1.5000, 0.0000])
    """

    _group_rules: ClassVar[dict[str, Rule]] = {
        "momentum": options.below_one,
        "lr_power": options.non_negative,
    }

    def __init__(
        self,
        params: ParamsT,
        lr: Number = 1e-3,
        *,
        momentum: float = 0.0,
        lr_power: float = 0.0,
        **shared: Unpack[SharedOptions],
    ) -> None:
        settings = dict(lr=lr, momentum=momentum, lr_power=lr_power)
        super().__init__(params, settings, shared, Minibatch(), HeavyBall())
