"""VM-SVRG."""

from __future__ import annotations

from typing import Any, ClassVar, Unpack

from torch.optim.optimizer import ParamsT

from torchprox.core import options
from torchprox.core.evaluation.evaluator import Closure
from torchprox.core.optimizer import ProxOptimizer
from torchprox.core.options import Rule, SharedOptions
from torchprox.core.parts import Part
from torchprox.core.schedules.sizes import AgreedSizes
from torchprox.core.schedules.snapshots import EPOCH_RULES, Epochs
from torchprox.estimators.recursive import Recursive
from torchprox.estimators.restarts import Restarts
from torchprox.estimators.snapshot import SVRG
from torchprox.metrics.automatic import StepControl
from torchprox.metrics.barzilai_borwein import OMEGA, BarzilaiBorwein
from torchprox.optim import choices
from torchprox.prox.base import Number


def _bounds(name: str, value: Any) -> tuple[float, float]:
    low, high = options.pair(options.non_negative)(name, value)
    if low > high or not high:
        raise ValueError(f"{name} must be (low, high) with low ≤ high and high > 0, got {value!r}")
    return low, high


class VMSVRG(ProxOptimizer):
    """SVRG with a step u per coordinate, fitted to the changes s and y in the snapshot and its gradient::

        x         ← prox(x − u ∘ v, u),   u = lr at first
        low, high = (2b/m) ‖s‖/‖y‖,  (2b/m) sᵀs/|sᵀy|,   both clipped into step_bounds
        u         ← clip((s ∘ y + ω u) / (y ∘ y + ω), low, high)

    Args:
        params: Parameters, named parameters or groups.
        lr: The first epoch's step size, by default measured. If a scheduler lowers it, u falls alike.
        full_closure: Leaves the gradient of the mean loss in ``.grad``; see `torchprox.full_pass`.
        epoch_length: m. By default, the length of `full_pass`'s loader.
        batch_size: b, over all ranks. By default, that loader's.
        epoch_draw: As in `ProxSVRGPlus`.
        omega: ω. By default 1e-6, over the square of the first step size if that is measured.
        step_bounds: ``(low, high)``. By default a cap grows while the snapshot objective falls and halves
            when it rises, and an epoch that raises it badly is undone.
        metric: ``"scalar"`` takes ``high`` for every coordinate (mS2GD-BB).
        estimator: ``"sarah"`` uses `SpiderBoost`'s estimate (with the scalar metric, mSARAH-BB).
        restart_every: Restart after this many epochs from a drawn iterate, with u = lr (PL-VM-SVRG).
        correction: As in `ProxSVRGPlus`.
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
        >>> optimizer = torchprox.VMSVRG(
        ...     [x], 0.1, full_closure=closure, epoch_length=4, batch_size=1, prox=l1
        ... )
        >>> for _ in range(40):
        ...     loss = optimizer.step(closure)
        >>> x.detach().round(decimals=2)
        tensor([1.5000, 0.0000])

    Reference:
        Yu, Liu, Dai and Sun, "Variable metric proximal stochastic variance reduced gradient methods for
        nonconvex nonsmooth optimization".
    """

    _group_rules: ClassVar[dict[str, Rule]] = {"correction": options.fraction}
    _common_rules: ClassVar[dict[str, Rule]] = {
        **EPOCH_RULES,
        "batch_size": options.count,
        "omega": options.optional(options.positive),
        "step_bounds": options.optional(_bounds),
        "metric": options.choice("diagonal", "scalar"),
        "estimator": options.choice("svrg", "sarah"),
        "restart_every": options.optional(options.count),
    }
    _identity = ("metric", "estimator")
    full_closure: Closure | None

    def __init__(
        self,
        params: ParamsT,
        lr: Number | None = None,
        *,
        full_closure: Closure | None = None,
        epoch_length: int | None = None,
        batch_size: int | None = None,
        epoch_draw: str = "uniform",
        omega: float | None = None,
        step_bounds: tuple[float, float] | None = None,
        metric: str = "diagonal",
        estimator: str = "svrg",
        restart_every: int | None = None,
        correction: float = 1.0,
        **shared: Unpack[SharedOptions],
    ) -> None:
        if estimator == "sarah" and correction != 1:
            raise ValueError(f"correction={correction!r} has no meaning with estimator='sarah'; leave it out")
        sizes = dict(epoch_length=epoch_length, batch_size=batch_size)
        params, settings, mode = choices.choose("VMSVRG", params, lr, full_closure, **sizes)
        if omega is None and not mode.automatic_step:
            omega = OMEGA
        settings.update(
            epoch_draw=epoch_draw,
            omega=omega,
            step_bounds=step_bounds,
            metric=metric,
            estimator=estimator,
            restart_every=restart_every,
            correction=correction,
        )
        fitted = BarzilaiBorwein()
        super().__init__(
            params,
            settings,
            shared,
            Recursive() if estimator == "sarah" else SVRG(),
            fitted,
            closures={"full_closure": full_closure},
            before=_parts_before(fitted),
            mode=mode,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (
            "_parts" in state and "_mode" not in state
        ):  # an earlier release's metric drove the safeguard itself
            estimator, fitted, drawn = state["_parts"][-3:]
            state = {**state, "_parts": [*_parts_before(fitted), estimator, fitted, drawn]}
        super().__setstate__(state)


def _parts_before(fitted: BarzilaiBorwein) -> list[Part]:
    epochs = Epochs()
    control = StepControl(epochs, step_factor=1.0, max_multiple=2.0, fitted=fitted)
    return [AgreedSizes(), Restarts(), epochs, control]
