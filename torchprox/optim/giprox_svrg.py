"""GIProx-SVRG."""

from __future__ import annotations

from typing import ClassVar, Unpack

from torch.optim.optimizer import ParamsT

from torchprox.core import options
from torchprox.core.evaluation.evaluator import Closure
from torchprox.core.optimizer import ProxOptimizer
from torchprox.core.options import Rule, SharedOptions
from torchprox.core.schedules.sizes import AgreedSizes
from torchprox.core.schedules.snapshots import Epochs
from torchprox.estimators.snapshot import InertialSVRG
from torchprox.metrics.automatic import StepControl
from torchprox.metrics.scalar import Scalar
from torchprox.optim import choices
from torchprox.prox.base import Number


class GIProxSVRG(ProxOptimizer):
    """Proximal SVRG with two extrapolations. Each epoch starts at rest, with ``x_{−1} = x_0 = w``::

        y, z    = x_k + β (x_k − x_{k−1}),  x_k + λ (x_k − x_{k−1})
        v       = ∇f_I(z) − c (∇f_I(w) − ∇f(w))
        x_{k+1} = prox(y − lr·v, lr)

    `step` returns the loss at z. Between steps the parameters hold x.

    Args:
        params: Parameters, named parameters or groups.
        lr: The step size. By default it is measured at each snapshot, and read as `step_size`.
        full_closure: Leaves the gradient of the mean loss in ``.grad``; see `torchprox.full_pass`.
        epoch_length: The steps between snapshots. By default, the length of `full_pass`'s loader.
        momentum: β, in [0, 1).
        lookahead: λ, in [0, 1).
        correction: c.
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
        >>> optimizer = torchprox.GIProxSVRG([x], 0.5, full_closure=closure, epoch_length=5, prox=l1)
        >>> for _ in range(30):
        ...     loss = optimizer.step(closure)
        >>> x.detach().round(decimals=2)
        tensor([1.5000, 0.0000])

    Reference:
        Sun and He, "General inertial proximal stochastic variance reduction gradient for nonconvex
        nonsmooth optimization".
    """

    _group_rules: ClassVar[dict[str, Rule]] = {
        "momentum": options.below_one,
        "lookahead": options.below_one,
        "correction": options.fraction,
    }
    _common_rules: ClassVar[dict[str, Rule]] = {"epoch_length": options.count}
    full_closure: Closure | None

    def __init__(
        self,
        params: ParamsT,
        lr: Number | None = None,
        *,
        full_closure: Closure | None = None,
        epoch_length: int | None = None,
        momentum: float = 0.5,
        lookahead: float = 0.2,
        correction: float = 1.0,
        **shared: Unpack[SharedOptions],
    ) -> None:
        params, settings, mode = choices.choose(
            "GIProxSVRG", params, lr, full_closure, epoch_length=epoch_length
        )
        settings.update(momentum=momentum, lookahead=lookahead, correction=correction)
        epochs = Epochs()
        super().__init__(
            params,
            settings,
            shared,
            InertialSVRG(),
            Scalar(),
            closures={"full_closure": full_closure},
            before=[AgreedSizes(), epochs, StepControl(epochs, step_factor=1.0)],
            mode=mode,
        )
