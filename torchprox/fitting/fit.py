"""`fit`: one call that minimises a loss under a penalty or constraint, and says whether it did."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchprox.batches.closures import progress_bar
from torchprox.batches.mean_gradient import LossFunction
from torchprox.core import options
from torchprox.core.distributed.ranks import has_process_group
from torchprox.fitting import checks, stochastic
from torchprox.fitting.data import as_data
from torchprox.fitting.minimiser import Minimiser
from torchprox.fitting.objective import Objective, OutOfPasses, Weights
from torchprox.prox.base import Operator
from torchprox.prox.hooks import apply
from torchprox.solver.blocks import Block, flatten, split
from torchprox.solver.descent import LOSS_NOISE, Iterate, penalty


@dataclass(frozen=True)
class FitResult:
    """What `fit` returns, and `fit_path` yields. The model holds the weights.

    Attributes:
        converged: On a convex problem, that ``objective`` is within about ten times ``tol`` of the least
            possible, relatively. On another, that the point is stationary.
        objective: The mean loss plus the penalty.
        passes: The rows that were evaluated, over the rows in the data.
        history: The passes so far and the objective, at each improvement.
        scale: What `fit_path` multiplied the penalty by.
    """

    converged: bool
    objective: float
    passes: float
    history: list[tuple[float, float]] = field(repr=False)
    scale: float = 1.0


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
        data: A tuple of tensors with one row a sample; or a loader or list of batches; or ``None``. Batches
            are moved to the model's device.
        loss_fn: From a batch, or from ``None``, to its mean loss. It does not call backward.
        prox: The penalty or constraint.
        method: One of the five snapshot classes. By default it is proximal L-BFGS: on exact gradients, or
            from 32,768 rows on large samples with SVRG's correction.
        tol: The relative gap in the objective to aim for.
        max_passes: The most passes over the data, give or take one.
        batch_size: The rows that ``loss_fn`` is given at a time, if ``data`` is tensors.
        rows: From a batch to the number of terms in its mean, if that is not its first dimension.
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
    fitter = Fitter(
        model, data, loss_fn, prox, method, tol, max_passes, batch_size, rows, distributed, progress
    )
    fitter.start()
    return fitter.solve(fitter.weights.blocks)


class Fitter:
    """One model on one data set, which may be solved under several penalties in turn."""

    def __init__(
        self,
        model: Any,
        data: Any,
        loss_fn: LossFunction,
        prox: Operator | None,
        method: type | None,
        tol: float,
        max_passes: float,
        batch_size: int | None,
        rows: Callable[[Any], float] | None,
        distributed: bool | None,
        progress: bool | None,
    ) -> None:
        options.function("loss_fn", loss_fn)
        options.optional(options.function)("rows", rows)
        options.optional(options.count)("batch_size", batch_size)
        if method is not None and not (isinstance(method, type) and issubclass(method, stochastic.METHODS)):
            names = ", ".join(each.__name__ for each in stochastic.METHODS)
            raise ValueError(f"method must be None or one of the classes {names}, got {method!r}")
        if options.optional(options.flag)("distributed", distributed) is None:
            distributed = has_process_group()
        self._method = method
        self._tol = options.number(0, 1, open_low=True, open_high=True)("tol", tol)
        self._max_passes = (
            max_passes if max_passes == math.inf else options.positive("max_passes", max_passes)
        )
        self._progress = options.optional(options.flag)("progress", progress)
        self.weights = Weights(model, prox)
        batches = as_data(data, self.weights.params[0].device, rows, batch_size)
        self._objective = Objective(self.weights, batches, loss_fn, bool(distributed), model)
        self._best = _Best(self.weights.read())
        self._bar: tqdm[Any] | None = None

    def start(self) -> None:
        """Check the problem, and choose the first point. If that fails, the weights are as they were."""
        with self._running():
            checks.warn_of_unsound_operators(self.weights.blocks, self.weights.device)
            x = through_prox(self.weights.blocks, self._objective.start(), step=0.0)
            start = self._zeroed_if_better(checks.first_iterate(self._objective, x))
        self.minimiser = Minimiser(self._objective, start, self._tol, self._report)

    def _zeroed_if_better(self, start: Iterate) -> Iterate:
        """A random weight on a feature in large units saturates the loss, and zero is a far better start.

        It is not if a tensor has no gradient there, as in a network with hidden layers.
        """
        blocks = self.weights.blocks
        is_bias = self.weights.is_bias
        x = start.x * self.weights.per_block(is_bias if not all(is_bias) else [False] * len(blocks))
        if torch.equal(x, start.x) or penalty(blocks, x) == math.inf:
            return start
        zeroed = self._objective.at(x)
        if zeroed is None or zeroed.loss + penalty(blocks, x) >= start.loss + penalty(blocks, start.x):
            return start
        gradients = zip(split(blocks, zeroed.gradient), is_bias, strict=True)
        return zeroed if all(gradient.any() for gradient, bias in gradients if not bias) else start

    def move_to(self, x: Tensor) -> None:
        """Let the next solve begin at another point."""
        with self._running():
            iterate = self._objective.at(x)
        if iterate is None:
            raise FloatingPointError(
                "the loss is not finite where the penalised weights are zero; pass scales="
            )
        self.minimiser.restart(iterate)

    def solve(self, blocks: list[Block], scale: float = 1.0) -> FitResult:
        """Minimise under these operators, from the last point, and leave the best one in the model."""
        objective = self._objective
        self._best = _Best(self._best.x)
        objective.max_passes = self._max_passes
        problem = None
        try:
            with self._running(), progress_bar(self._progress, desc="fit", unit="pass") as self._bar:
                if not self._minimise(blocks):
                    problem = _STALLED
        except OutOfPasses:
            problem = (
                f"it used up max_passes={self._max_passes:g}. Raise that or tol, or call it again to go on"
            )
        if problem is not None:
            warnings.warn(
                f"fit did not converge: {problem}. The model holds the best point found.", stacklevel=3
            )
        result = FitResult(problem is None, self._best.value, objective.passes, self._best.history, scale)
        objective.rows_evaluated = 0.0
        objective.max_passes = math.inf
        return result

    def _minimise(self, blocks: list[Block]) -> bool:
        if self._method is None:
            return self.minimiser.minimise(blocks)
        start = self.minimiser.best
        try:
            return stochastic.minimise_by(
                self._method, self._objective, start, blocks, self._tol, self._report
            )
        finally:
            self._objective.max_passes = math.inf
            self.minimiser.restart(self._objective.at(self._best.x) or start)

    def _report(self, x: Tensor, value: float) -> None:
        passes = self._objective.passes
        rounding = LOSS_NOISE * self.weights.eps * abs(value) if self._method is None else 0.0
        if value <= self._best.value + rounding:
            self._best = _Best(x, value, self._best.history)
            self._best.history.append((passes, value))
        if self._bar is not None:
            self._bar.set_postfix_str(f"objective {self._best.value:.6g}", refresh=False)
            self._bar.update(int(passes) - self._bar.n)

    @contextmanager
    def _running(self) -> Iterator[None]:
        """However the block ends, the model then holds the best point, and ``.grad`` is as it was."""
        grads = [param.grad for param in self.weights.params]
        try:
            for param in self.weights.params:
                param.grad = None
            with self._objective.without_ddp(), torch.no_grad():
                yield
        finally:
            self.weights.write(self._best.x)
            for param, grad in zip(self.weights.params, grads, strict=True):
                param.grad = grad


@dataclass(frozen=True)
class _Best:
    x: Tensor
    value: float = math.inf
    history: list[tuple[float, float]] = field(default_factory=list)


_STALLED = (
    "no step lowers the objective, but nothing proves that it is least. Either the loss has kinks, as the "
    "hinge, the absolute error and ReLU do; or rounding is the limit, and model.double() with float64 data "
    "will help"
)


def through_prox(blocks: list[Block], x: Tensor, step: float) -> Tensor:
    """Each operator's map of its part of ``x``. At a step of 0 it projects onto the constraints."""
    parts = zip(blocks, split(blocks, x), strict=True)
    return torch.cat(
        [
            flatten(part if block.prox is None else apply(block.prox, part.clone(), step))
            for block, part in parts
        ]
    )
