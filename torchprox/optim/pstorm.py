"""PStorm."""

from __future__ import annotations

from typing import ClassVar, Unpack

from torch.optim.optimizer import ParamsT

from torchprox.core import options
from torchprox.core.optimizer import ProxOptimizer
from torchprox.core.options import Rule, SharedOptions
from torchprox.core.schedules.drawn import DrawnIterate
from torchprox.estimators.recursive import Storm
from torchprox.metrics.mirror import Mirror, Mirrored, mirror_rule
from torchprox.optim import choices
from torchprox.prox.base import Number

ADAPTIVE_MOMENTUM = 0.5


class PStorm(ProxOptimizer):
    """Momentum-based variance reduction, with no snapshots and any batch size::

        η_k     = lr / (k + 4)^lr_power
        d_k     = ∇f_I(x_k) + (1 − β_{k−1}) (d_{k−1} − ∇f_I(x_{k−1})),   d_0 = ∇f_I(x_0)
        x_{k+1} = prox(x_k − η_k d_k, η_k)
        β_k     = (1 + 24 η_k² L² − η_{k+1}/η_k) / (1 + 4 η_k² L²), kept within (0, 1]

    Args:
        params: Parameters, named parameters or groups.
        lr: The scale of the step sizes; by default the paper's ∛4 / 8.
        lipschitz: L.
        lr_power: The decay of the step size, by default 1/3. With 0, a torch scheduler owns it.
        momentum: A fixed 1 − β, in place of the schedule.
        mirror: ``"entropy"`` for ``x ∝ x·exp(−η d)`` on a simplex, or ``mirror(x, d, η)`` giving the new x.
        metric: ``"shampoo"`` or ``"adam"`` takes the step of `ProxShampoo` or of Adam along the estimate,
            which suits networks. ``lr`` is then 5e-3 by default, ``lr_power`` 0 and ``momentum`` 0.5.
        betas: For those metrics, as in Adam.
        eps: Likewise.
        **shared: ``prox`` and the other keywords of `ProxOptimizer`. ``output="weighted"`` draws
            the iterate with the odds of the paper's equation 1.4.

    Examples:
        >>> import torch, torchprox
        >>> x, target = torch.zeros(2, requires_grad=True), torch.tensor([2.0, 0.1])
        >>> def closure():
        ...     x.grad = None
        ...     loss = (x - target).square().sum() / 2
        ...     loss.backward()
        ...     return loss
        >>> l1 = torchprox.prox.L1(0.5)
        >>> optimizer = torchprox.PStorm([x], prox=l1)
        >>> for _ in range(600):
        ...     loss = optimizer.step(closure)
        >>> x.detach().round(decimals=2)
        tensor([1.5000, 0.0000])

    Reference:
        Xu, "Momentum-based variance-reduced proximal stochastic gradient method for composite nonconvex
        stochastic optimization".
    """

    _group_rules: ClassVar[dict[str, Rule]] = {
        "lipschitz": options.positive,
        "lr_power": options.non_negative,
        "momentum": options.optional(options.below_one),
        "mirror": mirror_rule,
    }
    _common_rules: ClassVar[dict[str, Rule]] = {"output": options.choice("last", "uniform", "weighted")}
    _identity = ("metric",)

    def __init__(
        self,
        params: ParamsT,
        lr: Number | None = None,
        *,
        lipschitz: float = 1.0,
        lr_power: float | None = None,
        momentum: float | None = None,
        mirror: Mirror = None,
        metric: str = "scalar",
        betas: tuple[float, float] | None = None,
        eps: float | None = None,
        **shared: Unpack[SharedOptions],
    ) -> None:
        scalar = Mirrored(offset=4)
        part, lr, settings = choices.choose_metric(metric, scalar, lr, betas, eps)
        if part.steps_by_lr:
            settings.update(lr_power=0.0, momentum=ADAPTIVE_MOMENTUM)
        else:
            settings.update(lr=4 ** (1 / 3) / 8, lr_power=1 / 3, momentum=None)
        given = dict(lr=lr, lr_power=lr_power, momentum=momentum)
        settings.update({name: value for name, value in given.items() if value is not None})
        settings.update(lipschitz=lipschitz, mirror=mirror)
        estimator = Storm(scalar.size)
        super().__init__(
            params, settings, shared, estimator, part, drawn=DrawnIterate(estimator.output_weight)
        )
