"""`fit`: one call that minimises a loss under a penalty or constraint, and says whether it did."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from torchprox.batches.closures import progress_bar
from torchprox.batches.mean_gradient import LossFunction
from torchprox.core import options
from torchprox.core.distributed.ranks import has_process_group
from torchprox.fitting import checks, stochastic, verdict
from torchprox.fitting.data import as_data
from torchprox.fitting.minimiser import minimise
from torchprox.fitting.objective import Objective, OutOfPasses
from torchprox.fitting.search import Search
from torchprox.fitting.verdict import Reason
from torchprox.fitting.weights import Weights
from torchprox.prox.base import Operator
from torchprox.solver.blocks import Block


@dataclass(frozen=True)
class FitResult:
    """What `fit` returns, and `fit_path` yields. The model holds the weights.

    Attributes:
        converged: On a convex problem, that ``objective`` is within about ten times ``tol`` of the least
            possible, relatively, by the manual's test. On another, that the point is stationary.
        objective: The mean loss plus the penalty.
        passes: The rows that were evaluated, over the rows in the data. The Hessian of a small problem
            counts as one, and one more for every 64 weights.
        history: The passes so far and the objective, at each improvement.
        scale: What `fit_path` multiplied the penalty by.
        reason: Why it stopped. It has converged for ``"minimum"`` and ``"exact fit"``, and not for
            ``"max_passes"``, ``"stalled"``, ``"rounding"``, ``"inexact map"``, ``"untested"``,
            ``"separation"`` and ``"dead layer"``.
    """

    converged: bool
    objective: float
    passes: float
    history: list[tuple[float, float]] = field(repr=False)
    scale: float = 1.0
    reason: Reason = "minimum"


def fit(
    model: Any,
    data: Any,
    loss_fn: LossFunction,
    prox: Operator | None = None,
    *,
    method: type | None = None,
    tol: float = 1e-4,
    max_passes: float = 2000,
    batch_size: int | None = None,
    rows: Callable[[Any], float] | None = None,
    distributed: bool | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Minimise the mean loss plus the penalty, in place, from the present weights.

    The features may be in any units. If the fit does not converge it warns, and like an interrupt it leaves
    the best point found.

    Args:
        model: A module, whose weights get the prox as in `param_groups`, so biases are free. Or tensors, or
            parameter groups with ``params``, ``prox`` and ``weight_decay``. Dropout and BatchNorm must be in
            eval mode.
        data: A tuple of tensors, NumPy arrays or sparse matrices with one row a sample; or a loader or list
            of batches; or ``None``. Batches are moved to the model's device. It is never written to.
        loss_fn: From a batch, or from ``None``, to its mean loss. It does not call backward.
        prox: The penalty or constraint.
        method: One of the five snapshot classes. By default it is proximal Newton or L-BFGS.
        tol: The relative gap in the objective to aim for.
        max_passes: The most passes over the data, give or take one.
        batch_size: The rows that ``loss_fn`` is given at a time, if ``data`` is tensors.
        rows: From a batch to what its mean is divided by, if that is not its first dimension: the count of
            tokens, or the sum of the weights.
        distributed: Whether each rank holds a part of the data and makes this call. By default true if
            ``torch.distributed`` is initialised.
        progress: Show a bar. By default, on a terminal after two seconds.

    Raises:
        FloatingPointError: If the loss is not finite at the start. The weights are then unchanged.

    Examples:
        >>> import torch, torchprox
        >>> x = torch.randn(200, 3) * torch.tensor([1.0, 1000.0, 0.001])
        >>> y = x[:, :1] + x[:, 1:2] / 1000
        >>> model = torch.nn.Linear(3, 1)
        >>> def loss_fn(batch):
        ...     return (model(batch[0]) - batch[1]).square().mean()
        >>> torchprox.fit(model, (x, y), loss_fn, torchprox.prox.L1(0.01)).converged
        True
        >>> (model.weight != 0).tolist()
        [[True, True, False]]
    """
    settings = Settings(method, tol, max_passes, batch_size, rows, distributed, progress)
    fitter = Fitter(model, data, loss_fn, prox, settings)
    fitter.start()
    return fitter.solve(fitter.weights.blocks)


@dataclass(frozen=True)
class Settings:
    """The keywords of `fit`."""

    method: type | None
    tol: float
    max_passes: float
    batch_size: int | None
    rows: Callable[[Any], float] | None
    distributed: bool | None
    progress: bool | None

    def __post_init__(self) -> None:
        method = self.method
        if method is not None and not (isinstance(method, type) and issubclass(method, stochastic.METHODS)):
            names = ", ".join(each.__name__ for each in stochastic.METHODS)
            raise ValueError(f"method must be None or one of the classes {names}, got {method!r}")
        options.number(0, 1, open_low=True, open_high=True)("tol", self.tol)
        if self.max_passes != math.inf:
            options.positive("max_passes", self.max_passes)
        options.optional(options.count)("batch_size", self.batch_size)
        options.optional(options.function)("rows", self.rows)
        options.optional(options.flag)("distributed", self.distributed)
        options.optional(options.flag)("progress", self.progress)


class Fitter:
    """One model on one data set, which may be solved under several penalties in turn."""

    def __init__(
        self, model: Any, data: Any, loss_fn: LossFunction, prox: Operator | None, settings: Settings
    ) -> None:
        options.function("loss_fn", loss_fn)
        self._settings = settings
        self.weights = Weights(model, prox)
        batches = as_data(data, self.weights.params[0], settings.rows, settings.batch_size)
        distributed = has_process_group() if settings.distributed is None else settings.distributed
        self._objective = Objective(self.weights, batches, loss_fn, distributed, model)
        self._best = self.weights.read()
        self._history: list[tuple[float, float]] = []
        self._bar: tqdm[Any] | None = None

    def start(self) -> None:
        """Check the problem, and choose the first point. If that fails, the weights are as they were."""
        with self._running():
            checks.warn_of_unsound_operators(self.weights.blocks, self.weights.device)
            self.search = Search(self._objective, checks.first_point(self._objective), self._settings.tol)

    def move_to(self, x: Tensor) -> None:
        """Let the next solve begin at another point."""
        with self._running():
            iterate = self._objective.at(x)
        if iterate is None:
            raise FloatingPointError(
                "the loss is not finite where the penalised weights are zero; pass scales="
            )
        self.search.restart(iterate)

    def solve(self, blocks: list[Block], scale: float = 1.0) -> FitResult:
        """Minimise under these operators, from the last point, and leave the best one in the model."""
        settings = self._settings
        objective = self._objective
        self._history = []
        with self._running(), progress_bar(settings.progress, desc="fit", unit="pass") as self._bar:
            try:
                with objective.within(settings.max_passes):
                    reason = self._minimise(blocks)
            except OutOfPasses:
                reason = "max_passes"
            converged = reason in verdict.CONVERGED
            value = self._history[-1][1] if converged else objective.as_stored(self._best, blocks)
            if settings.method is not None:
                self.search.restart(objective.at(self._best) or self.search.best)
        if not converged:
            warnings.warn(verdict.warning(reason, settings.max_passes, objective.last_error), stacklevel=3)
        return FitResult(converged, value, objective.take_passes(), self._history, scale, reason)

    def _minimise(self, blocks: list[Block]) -> Reason:
        if self._settings.method is not None:
            return stochastic.minimise_by(self._settings.method, self.search, blocks, self._report)
        self.search.begin(blocks, self._report)
        reason = minimise(self.search)
        assert reason is not None  # as it has no goal short of the minimum
        return reason

    def _report(self, x: Tensor, value: float) -> None:
        """Take note of a new best point."""
        self._best = x
        self._history.append((self._objective.passes, value))
        if self._bar is not None:
            self._bar.set_postfix_str(f"objective {value:.6g}", refresh=False)
            self._bar.update(int(self._objective.passes) - self._bar.n)

    @contextmanager
    def _running(self) -> Iterator[None]:
        """However the block ends, the model then holds the best point, and ``.grad`` is as it was."""
        grads = [param.grad for param in self.weights.params]
        try:
            for param in self.weights.params:
                param.grad = None
            with self._objective.evaluating():
                yield
        finally:
            self.weights.write(self._best)
            for param, grad in zip(self.weights.params, grads, strict=True):
                param.grad = grad
