"""Hybrid-SGD."""

from __future__ import annotations

from typing import Any, ClassVar, Unpack

from torch.optim.optimizer import ParamsT

from torchprox.core import options
from torchprox.core.evaluation.evaluator import Closure
from torchprox.core.optimizer import ProxOptimizer
from torchprox.core.options import Rule, SharedOptions
from torchprox.core.schedules.snapshots import Snapshots
from torchprox.estimators.recursive import Hybrid
from torchprox.metrics.scalar import Scalar
from torchprox.prox.base import Number


class HybridSGD(ProxOptimizer):
    """A blend of SARAH's estimate on one minibatch I and the plain gradient on another, J::

        v_k     = β (v_{k−1} + ∇f_I(x_k) − ∇f_I(x_{k−1})) + (1 − β) ∇f_J(x_k),   v_0 = ∇f(x_0)
        x_{k+1} = (1 − γ) x_k + γ prox(x_k − lr·v_k, lr)

    Args:
        params: Parameters, named parameters or groups.
        lr: The step size.
        full_closure: The gradient on the large first batch; see `torchprox.full_pass`.
        momentum: β.
        mixing: γ. Below 1 the step does not end on the prox, so a weight only decays towards zero.
        second_closure: Evaluates a fresh J on every call, for loops that pass `step` one closure.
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
        >>> optimizer = torchprox.HybridSGD([x], 0.5, full_closure=closure, momentum=0.9, prox=l1)
        >>> for _ in range(30):
        ...     loss = optimizer.step(closure, closure)
        >>> x.detach().round(decimals=2)
        tensor([1.5000, 0.0000])

    Reference:
        Equation 1.7 of the paper that `PStorm` cites.
    """

    _group_rules: ClassVar[dict[str, Rule]] = {
        "momentum": options.fraction,
        "mixing": options.positive_fraction,
    }
    full_closure: Closure | None
    second_closure: Closure | None

    def __init__(
        self,
        params: ParamsT,
        lr: Number,
        *,
        full_closure: Closure | None = None,
        momentum: float,
        mixing: float = 1.0,
        second_closure: Closure | None = None,
        **shared: Unpack[SharedOptions],
    ) -> None:
        settings = dict(lr=lr, momentum=momentum, mixing=mixing)
        closures = {"full_closure": full_closure, "second_closure": second_closure}
        first = Snapshots(keep=False)
        super().__init__(params, settings, shared, Hybrid(), Scalar(), closures=closures, before=[first])

    def step(self, closure: Closure | None = None, second_closure: Closure | None = None) -> Any:
        """Take one step; ``second_closure`` evaluates a minibatch that is independent of ``closure``'s."""
        if closure is not None and second_closure is None and self.second_closure is None:
            raise RuntimeError(
                "HybridSGD needs a second, independent minibatch: call step(closure, second_closure), "
                "or set optimizer.second_closure to a closure that draws a fresh one on every call"
            )
        return self._step(closure, second_closure=second_closure)
