"""ProxSVRG+."""

from __future__ import annotations

from typing import ClassVar, Unpack

from torch.optim.optimizer import ParamsT

from torchprox.core import options
from torchprox.core.evaluation.evaluator import Closure
from torchprox.core.optimizer import ProxOptimizer
from torchprox.core.options import Rule, SharedOptions
from torchprox.core.schedules.snapshots import EPOCH_RULES, Epochs
from torchprox.estimators.snapshot import SVRG
from torchprox.metrics.scalar import Scalar
from torchprox.prox.base import Number


class ProxSVRGPlus(ProxOptimizer):
    """Proximal SVRG, whose snapshot gradient may come from a sample::

        w, g = x, ∇f(x)   at the start of each epoch
        v    = ∇f_I(x) − c (∇f_I(w) − g)
        x    ← prox(x − lr·v, lr)

    Args:
        params: Parameters, named parameters or groups.
        lr: The step size.
        full_closure: Leaves the gradient of the mean loss in ``.grad``; see `torchprox.full_pass`.
        epoch_length: m, the steps between snapshots.
        epoch_draw: ``"fixed"``, ``"uniform"`` on 1 … m (mS2GD), or ``"geometric"`` with mean m (ProxSCSG).
        correction: c.
        **shared: ``prox`` and the other keywords of `ProxOptimizer`.

    Example:
        >>> import torch, torchprox
        >>> x, target = torch.zeros(2, requires_grad=True), torch.tensor([2.0, 0.1])
        >>> def closure():
        ...     x.grad = None
        ...     loss = (x - target).square().sum() / 2
        ...     loss.backward()
        ...     return loss
        >>> l1 = torchprox.prox.L1(0.5)
        >>> optimizer = torchprox.ProxSVRGPlus([x], 0.5, full_closure=closure, epoch_length=5, prox=l1)
        >>> for _ in range(30):
        ...     loss = optimizer.step(closure)
        >>> x.detach().round(decimals=2)
        tensor([1.5000, 0.0000])

    Reference:
        Li and Li, "A simple proximal stochastic gradient method for nonsmooth nonconvex optimization".
    """

    _group_rules: ClassVar[dict[str, Rule]] = {"correction": options.fraction}
    _common_rules: ClassVar[dict[str, Rule]] = EPOCH_RULES
    full_closure: Closure | None

    def __init__(
        self,
        params: ParamsT,
        lr: Number,
        *,
        full_closure: Closure,
        epoch_length: int,
        epoch_draw: str = "fixed",
        correction: float = 1.0,
        **shared: Unpack[SharedOptions],
    ) -> None:
        settings = dict(lr=lr, epoch_length=epoch_length, epoch_draw=epoch_draw, correction=correction)
        closures = {"full_closure": full_closure}
        super().__init__(params, settings, shared, SVRG(), Scalar(), closures=closures, before=[Epochs()])
