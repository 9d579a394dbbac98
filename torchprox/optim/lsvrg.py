"""Proximal loopless SVRG."""

from __future__ import annotations

from typing import ClassVar, Unpack

from torch.optim.optimizer import ParamsT

from torchprox.core import options
from torchprox.core.evaluation.evaluator import Closure
from torchprox.core.optimizer import ProxOptimizer
from torchprox.core.options import Rule, SharedOptions
from torchprox.core.schedules.sizes import AgreedSizes
from torchprox.core.schedules.snapshots import Loopless
from torchprox.estimators.snapshot import SVRG
from torchprox.metrics.automatic import StepControl
from torchprox.metrics.scalar import Scalar
from torchprox.optim import choices
from torchprox.prox.base import Number


class ProxLSVRG(ProxOptimizer):
    """SVRG with random snapshot timing in place of epochs::

        v       = ∇f_I(x_k) − c (∇f_I(w) − ∇f(w)),   w = x_0 at first
        x_{k+1} = prox(x_k − lr·v, lr)
        w       ← x_k with probability p

    Args:
        params: Parameters, named parameters or groups.
        lr: The step size. By default it is measured at each snapshot, and read as `step_size`.
        full_closure: Leaves the gradient of the mean loss in ``.grad``; see `torchprox.full_pass`.
        refresh_prob: p. By default one over the length of `full_pass`'s loader, and then no wait is longer
            than one and a half times that length.
        correction: c.
        metric: ``"shampoo"`` or ``"adam"`` takes the step of `ProxShampoo` or of Adam along the estimate,
            which suits networks. ``lr`` is then 5e-3 by default.
        betas: For those metrics, as in Adam.
        eps: Likewise.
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
    _identity = ("metric",)

    def __init__(
        self,
        params: ParamsT,
        lr: Number | None = None,
        *,
        full_closure: Closure | None = None,
        refresh_prob: float | None = None,
        correction: float = 1.0,
        metric: str = "scalar",
        betas: tuple[float, float] | None = None,
        eps: float | None = None,
        **shared: Unpack[SharedOptions],
    ) -> None:
        metric_part, lr, metric_settings = choices.choose_metric(metric, Scalar(), lr, betas, eps)
        params, settings, mode = choices.choose(
            "ProxLSVRG", params, lr, full_closure, refresh_prob=refresh_prob
        )
        settings.update(metric_settings, correction=correction)
        snapshots = Loopless()
        super().__init__(
            params,
            settings,
            shared,
            SVRG(),
            metric_part,
            closures={"full_closure": full_closure},
            before=[AgreedSizes(), snapshots, StepControl(snapshots, step_factor=1.5)],
            mode=mode,
        )
