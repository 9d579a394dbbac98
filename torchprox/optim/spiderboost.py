"""SpiderBoost."""

from __future__ import annotations

from typing import ClassVar, Unpack

from torch.optim.optimizer import ParamsT

from torchprox.core.evaluation.evaluator import Closure
from torchprox.core.optimizer import ProxOptimizer
from torchprox.core.options import Rule, SharedOptions
from torchprox.core.schedules.snapshots import EPOCH_RULES, Epochs
from torchprox.estimators.recursive import Recursive
from torchprox.metrics.mirror import Mirror, Mirrored, mirror_rule
from torchprox.prox.base import Number


class SpiderBoost(ProxOptimizer):
    """The SARAH/SPIDER estimate with a constant step::

        v_k     = ∇f(x_k) at the start of an epoch, else v_{k−1} + ∇f_I(x_k) − ∇f_I(x_{k−1})
        x_{k+1} = prox(x_k − lr·v_k, lr)

    Args:
        params: Parameters, named parameters or groups.
        lr: The step size.
        full_closure: Leaves the gradient of the mean loss in ``.grad``; see `torchprox.full_pass`.
        epoch_length: q, the steps between full gradients.
        epoch_draw: As in `ProxSVRGPlus`. ``"uniform"`` gives mSARAH.
        mirror: As in `PStorm`.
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
        >>> optimizer = torchprox.SpiderBoost([x], 0.5, full_closure=closure, epoch_length=5, prox=l1)
        >>> for _ in range(30):
        ...     loss = optimizer.step(closure)
        >>> x.detach().round(decimals=2)
        tensor([1.5000, 0.0000])

    Reference:
        Equations 1.5 and 1.6 of the paper that `PStorm` cites.
    """

    _group_rules: ClassVar[dict[str, Rule]] = {"mirror": mirror_rule}
    _common_rules: ClassVar[dict[str, Rule]] = EPOCH_RULES
    full_closure: Closure | None

    def __init__(
        self,
        params: ParamsT,
        lr: Number,
        *,
        full_closure: Closure | None = None,
        epoch_length: int,
        epoch_draw: str = "fixed",
        mirror: Mirror = None,
        **shared: Unpack[SharedOptions],
    ) -> None:
        settings = dict(lr=lr, epoch_length=epoch_length, epoch_draw=epoch_draw, mirror=mirror)
        closures = {"full_closure": full_closure}
        epochs = Epochs(keep=False)
        super().__init__(
            params, settings, shared, Recursive(), Mirrored(), closures=closures, before=[epochs]
        )
