"""Proximal loopless SVRG."""

from __future__ import annotations

from typing import ClassVar, Unpack

from torch.optim.optimizer import ParamsT

from torchprox.core import options
from torchprox.core.evaluation.evaluator import Closure
from torchprox.core.optimizer import ProxOptimizer
from torchprox.core.options import Rule, SharedOptions
from torchprox.core.schedules.snapshots import Loopless
from torchprox.estimators.snapshot import SVRG
from torchprox.metrics.scalar import Scalar
from torchprox.prox.base import Number


class ProxLSVRG(ProxOptimizer):
    """SVRG with a coin in place of epochs::

        v       = ∇f_I(x_k) − c (∇f_I(w) − ∇f(w)),   w = x_0 at first
        x_{k+1} = prox(x_k − lr·v, lr)
        w       ← x_k with probability p

    Args:
        params: Parameters, named parameters or groups.
        lr: The step size.
        full_closure: Leaves the gradient of the mean loss in ``.grad``; see `torchprox.full_pass`.
        refresh_prob: p. The batch size over the number of rows is usual.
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
        >>> optimizer = torchprox.ProxLSVRG([x], 0.5, full_closure=closure, refresh_prob=0.2, prox=l1)
        >>> for _ in range(30):
        ...     loss = optimizer.step(closure)
        >>> x.detach().round(decimals=2)
        tensor([1.5000, 0.0000])

    Reference:
        Algorithm 2 of the paper that `ProxLBFGS` cites.
    """

    _group_rules: ClassVar[dict[str, Rule]] = {"correction": options.fraction}
    _common_rules: ClassVar[dict[str, Rule]] = {"refresh_prob": options.positive_fraction}
    full_closure: Closure | None

    def __init__(
        self,
        params: ParamsT,
        lr: Number,
        *,
        full_closure: Closure,
        refresh_prob: float,
        correction: float = 1.0,
        **shared: Unpack[SharedOptions],
    ) -> None:
        settings = dict(lr=lr, refresh_prob=refresh_prob, correction=correction)
        closures = {"full_closure": full_closure}
        super().__init__(params, settings, shared, SVRG(), Scalar(), closures=closures, before=[Loopless()])
