"""A fit by one of the snapshot methods, with the exact minimiser as the judge of its convergence."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from torch import Tensor

from torchprox.fitting.data import Batch
from torchprox.fitting.minimiser import Minimiser
from torchprox.fitting.objective import Objective
from torchprox.metrics.progress import SlowProgressWarning
from torchprox.optim.giprox_svrg import GIProxSVRG
from torchprox.optim.lbfgs import ProxLBFGS
from torchprox.optim.lsvrg import ProxLSVRG
from torchprox.optim.svrg_plus import ProxSVRGPlus
from torchprox.optim.vm_svrg import VMSVRG
from torchprox.solver.blocks import Block
from torchprox.solver.descent import Iterate, penalty

METHODS = (ProxSVRGPlus, ProxLSVRG, VMSVRG, GIProxSVRG, ProxLBFGS)


class _Beaten(Exception):
    """The judge has found a point that is better by more than the tolerance."""


class _FullPass:
    """The ``full_closure`` of a method, with the sizes from which it takes its settings."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        own_batches = sum(1 for _ in objective.data.minibatches())
        batches, ranks = objective.total(objective.decay.new_tensor([own_batches, 1])).tolist()
        self.batches = math.ceil(batches / ranks)

    def sizes(self) -> tuple[int, int]:
        return self.batches, math.ceil(self._objective.rows / self.batches)

    def __call__(self, batches: Iterable[Batch] | None = None) -> float:
        loss, gradient = self._objective.mean(batches)
        weights = self._objective.weights
        for param, grad in zip(weights.params, weights.tensors(gradient), strict=True):
            param.grad = grad
        return loss


def minimise_by(
    method: Any,
    objective: Objective,
    start: Iterate,
    blocks: list[Block],
    tol: float,
    report: Callable[[Tensor, float], None],
) -> bool:
    """Run ``method`` with no setting given, until the exact minimiser cannot gain ``tol`` on its point."""
    weights = objective.weights
    full_pass = _FullPass(objective)
    members = zip(weights.params, blocks, weights.decays, strict=True)
    groups = [
        {"params": [param], "prox": block.prox, "weight_decay": decay} for param, block, decay in members
    ]
    optimizer = method(groups, full_closure=full_pass)
    minibatches = _endless(objective)

    x = start.x
    value = start.loss + penalty(blocks, x)
    report(x, value)
    to_beat = math.inf
    while True:
        weights.write(x)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SlowProgressWarning)  # fit gives its own verdict
            for _ in range(max(full_pass.batches, 16)):
                optimizer.step(partial(full_pass, [next(minibatches)]))
        x = weights.read()
        iterate = objective.at(x)
        if iterate is None:  # the method's next step goes back to its snapshot
            continue
        last_value = value
        value = iterate.loss + _penalty_as_stored(objective, blocks)
        report(x, value)
        if abs(last_value - value) <= tol * abs(value) and value <= to_beat:
            is_converged, to_beat = _judge(objective, iterate, value, blocks, tol)
            if is_converged is not None:
                return is_converged


def _penalty_as_stored(objective: Objective, blocks: list[Block]) -> float:
    """On the parameters themselves, as a constraint holds only to their precision."""
    pairs: Any = zip(blocks, objective.weights.params, strict=True)
    return sum(float(block.prox.value(param.detach())) for block, param in pairs if block.prox is not None)


def _judge(
    objective: Objective, iterate: Iterate, value: float, blocks: list[Block], tol: float
) -> tuple[bool | None, float]:
    """Whether the iterate has converged; or ``None``, and a lower objective for the method to reach."""

    def compare(_: Tensor, found: float) -> None:
        if found < value - 3 * tol * abs(value):
            raise _Beaten(found)

    try:
        return Minimiser(objective, iterate, tol, compare).minimise(blocks), value
    except _Beaten as beaten:
        return None, beaten.args[0] + tol * abs(value)


def _endless(objective: Objective) -> Iterator[Batch]:
    while True:
        yield from (batch for batch in objective.data.minibatches() if batch.rows)
