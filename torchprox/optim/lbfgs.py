"""Stochastic proximal L-BFGS."""

from __future__ import annotations

from typing import Any, ClassVar, Unpack

from torch.optim.optimizer import ParamsT

from torchprox.core import options
from torchprox.core.evaluation.evaluator import Closure
from torchprox.core.optimizer import ProxOptimizer
from torchprox.core.options import Rule, SharedOptions
from torchprox.core.parts import Estimator, Part
from torchprox.core.schedules.sizes import AgreedSizes
from torchprox.core.schedules.snapshots import Epochs, Loopless, Snapshots
from torchprox.estimators.minibatch import Minibatch
from torchprox.estimators.snapshot import SVRG
from torchprox.estimators.table import SAGA, SEGA
from torchprox.metrics.automatic import StepControl
from torchprox.metrics.lbfgs import LBFGS, searches_line
from torchprox.optim import choices
from torchprox.prox.base import Number
from torchprox.solver import Solution

_ESTIMATORS: dict[str, tuple[Estimator, Snapshots | None]] = {
    "lsvrg": (SVRG(), Loopless()),
    "svrg": (SVRG(), Epochs()),
    "minibatch": (Minibatch(needs_closure=True), None),
    "exact": (Minibatch(needs_closure=True), None),
    "saga": (SAGA(), None),
    "sega": (SEGA(), None),
}


class ProxLBFGS(ProxOptimizer):
    """A proximal quasi-Newton step on a variance-reduced estimate v::

        x_{k+1} = argmin_z  vᵀ(z − x_k) + ‖z − x_k‖²_B / (2·lr) + h(z)

    B is the compact L-BFGS matrix. Every ``pair_interval`` steps it gains a pair: s is the change in the
    mean iterate over the interval, and y the Hessian times s. A pair without safely positive curvature is
    skipped. The operators must be convex. An inner solve that fails raises `solver.ConvergenceError`.

    With ``estimator="exact"`` the closure gives the whole gradient, and this is ``torch.optim.LBFGS`` with
    penalties and constraints, nonconvex ones too. A step then takes up to ``max_iter`` iterations, each with
    a line search and a new pair, and needs no ``lr``. A `full_pass` of a single batch does the same, if
    ``lr`` and ``refresh_prob`` are left out.

    Args:
        params: Parameters, named parameters or groups.
        lr: The step size; 1 would be the full quasi-Newton step. By default it is a tenth of that, within a
            cap that starts from the measured curvature and follows the objective.
        full_closure: Leaves the gradient of the mean loss in ``.grad``; see `torchprox.full_pass`.
        refresh_prob: As in `ProxLSVRG`.
        history_size: The pairs kept: by default 10, or 50 with exact gradients.
        pair_interval: The steps between pairs.
        hessian_loss: Returns the loss on a fresh sample, without backward. If ``None``, y is the difference
            of the step's minibatch gradient at the two means.
        damping: Adds this multiple of s to y, which bounds the step where the loss is flat. By default
            0 if ``lr`` is given, and else whatever keeps the step within the cap.
        solver: ``"ssn"`` (semismooth Newton, or FISTA where it does not apply), ``"fista"`` or ``"ista"``.
        estimator: ``"lsvrg"``, ``"svrg"``, ``"exact"``, ``"minibatch"``, ``"saga"`` or ``"sega"``. The last
            four take no snapshots, and so need no ``full_closure``.
        max_iter: With exact gradients, the most iterations in a step. A checkpoint does not hold it.
        epoch_length: For ``"svrg"``; by default ``1 / refresh_prob``.
        num_batches: For ``"saga"``: the number of fixed minibatches; by default as many as have been seen.
        sketch_fraction: For ``"sega"``: the share of the coordinates refreshed in a step.
        lr_power: The step size is ``lr / (k + 1)^lr_power``.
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
        >>> optimizer = torchprox.ProxLBFGS([x], 0.2, full_closure=closure, refresh_prob=0.2, prox=l1)
        >>> for _ in range(60):
        ...     loss = optimizer.step(closure)
        >>> x.detach().round(decimals=2)
        tensor([1.5000, 0.0000])

    Reference:
        Song, Wang, Yuan and Yue, "A single-loop stochastic proximal quasi-Newton method for large-scale
        nonsmooth convex optimization".
    """

    _group_rules: ClassVar[dict[str, Rule]] = {
        "correction": options.fraction,
        "lr_power": options.non_negative,
    }
    _common_rules: ClassVar[dict[str, Rule]] = {
        "refresh_prob": options.optional(options.positive_fraction),
        "history_size": options.count,
        "pair_interval": options.count,
        "damping": options.optional(options.non_negative),
        "solver": options.choice("ssn", "fista", "ista"),
        "estimator": options.choice(*_ESTIMATORS),
        "epoch_length": options.optional(options.count),
        "num_batches": options.optional(options.count),
        "sketch_fraction": options.positive_fraction,
    }
    _identity = ("estimator",)
    full_closure: Closure | None
    hessian_loss: Closure | None

    def __init__(
        self,
        params: ParamsT,
        lr: Number | None = None,
        *,
        full_closure: Closure | None = None,
        refresh_prob: float | None = None,
        history_size: int | None = None,
        pair_interval: int = 10,
        hessian_loss: Closure | None = None,
        damping: float | None = None,
        solver: str = "ssn",
        estimator: str = "lsvrg",
        max_iter: int = 20,
        epoch_length: int | None = None,
        num_batches: int | None = None,
        sketch_fraction: float = 0.5,
        lr_power: float = 0.0,
        correction: float = 1.0,
        **shared: Unpack[SharedOptions],
    ) -> None:
        estimator_part, snapshots = _ESTIMATORS[self._common_rules["estimator"]("estimator", estimator)]
        sizes: dict[str, Any] = {}
        if estimator == "exact" and lr is None:
            lr = 1.0
        if estimator == "lsvrg":
            sizes["refresh_prob"] = refresh_prob
        elif estimator == "svrg":
            if epoch_length is None and refresh_prob is not None:
                epoch_length = round(1 / options.positive_fraction("refresh_prob", refresh_prob))
            sizes["epoch_length"] = epoch_length
        params, chosen, mode = choices.choose("ProxLBFGS", params, lr, full_closure, **sizes)
        if mode.automatic_step and snapshots is None:
            raise TypeError(
                f"ProxLBFGS with estimator={estimator!r} takes no snapshots, so it needs the argument lr"
            )
        if history_size is None:
            is_single_batch = mode.automatic_step and mode.has_one_batch(chosen)
            history_size = 50 if estimator == "exact" or is_single_batch else 10
        if damping is None and not mode.automatic_step:
            damping = 0.0
        settings = dict(
            refresh_prob=refresh_prob,
            epoch_length=epoch_length,
            history_size=history_size,
            pair_interval=pair_interval,
            damping=damping,
            solver=solver,
            estimator=estimator,
            num_batches=num_batches,
            sketch_fraction=sketch_fraction,
            lr_power=lr_power,
            correction=correction,
        )
        before: list[Part] = []
        if snapshots is not None:
            control = StepControl(snapshots, step_factor=1.0, max_multiple=100.0, unless=searches_line)
            before = [AgreedSizes(), snapshots, control]
        closures = {"hessian_loss": hessian_loss}
        if snapshots is not None or full_closure is not None:
            closures["full_closure"] = full_closure
        super().__init__(
            params,
            settings | chosen,
            shared,
            estimator_part,
            LBFGS(options.count("max_iter", max_iter)),
            closures=closures,
            before=before,
            mode=mode,
        )

    def step(self, closure: Closure | None = None, batch_index: int | None = None) -> Any:
        """Take one step. With ``estimator="saga"``, ``batch_index`` says which fixed minibatch this is."""
        return self._step(closure, batch_index=batch_index)

    @property
    def last_solution(self) -> Solution | None:
        """The latest inner solve, with its iterations and residual; ``None`` before the first."""
        return self._workspace.cache.get("last_solution")
