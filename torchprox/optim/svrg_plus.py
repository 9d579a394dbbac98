"""ProxSVRG+."""

from __future__ import annotations

from typing import ClassVar, Unpack

from torch.optim.optimizer import ParamsT

from torchprox.core import options
from torchprox.core.evaluation.evaluator import Closure
from torchprox.core.optimizer import ProxOptimizer
from torchprox.core.options import Rule, SharedOptions
from torchprox.core.schedules.sizes import AgreedSizes
from torchprox.core.schedules.snapshots import EPOCH_RULES, Epochs
from torchprox.estimators.snapshot import SVRG
from torchprox.metrics.automatic import StepControl
from torchprox.metrics.scalar import Scalar
from torchprox.optim import choices
from torchprox.prox.base import Number


class ProxSVRGPlus(ProxOptimizer):
    """Proximal SVRG, whose snapshot gradient may come from a sample::

        w, g = x, ∇f(x)   at the start of each epoch
        v    = ∇f_I(x) − c (∇f_I(w) − g)
        x    ← prox(x − lr·v, lr)

    Args:
        params: Parameters, named parameters or groups.
        lr: The step size. By default it is measured at each snapshot, in six more calls of the closure, and
            read as `step_size`. ``full_closure`` must then return the loss, and a bad epoch is undone.
        full_closure: Leaves the gradient of the mean loss in ``.grad``; see `torchprox.full_pass`.
        epoch_length: m, the steps between snapshots. By default, the length of `full_pass`'s loader.
        epoch_draw: ``"fixed"``, ``"uniform"`` on 1 … m (mS2GD), or ``"geometric"`` with mean m (ProxSCSG).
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
    _identity = ("metric",)

    def __init__(
        self,
        params: ParamsT,
        lr: Number | None = None,
        *,
        full_closure: Closure | None = None,
        epoch_length: int | None = None,
        epoch_draw: str = "fixed",
        correction: float = 1.0,
        metric: str = "scalar",
        betas: tuple[float, float] | None = None,
        eps: float | None = None,
        **shared: Unpack[SharedOptions],
    ) -> None:
        metric_part, lr, metric_settings = choices.choose_metric(metric, Scalar(), lr, betas, eps)
        params, settings, mode = choices.choose(
            "ProxSVRGPlus", params, lr, full_closure, epoch_length=epoch_length
        )
        settings.update(metric_settings, epoch_draw=epoch_draw, correction=correction)
        snapshots = Epochs()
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
