"""A fit by one of the snapshot methods, with the exact minimiser as the judge of its convergence."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from torchprox.fitting.data import Batch
from torchprox.fitting.minimiser import minimise
from torchprox.fitting.objective import Objective
from torchprox.fitting.search import Report, Search
from torchprox.fitting.verdict import Reason
from torchprox.metrics.progress import SlowProgressWarning
from torchprox.optim.giprox_svrg import GIProxSVRG
from torchprox.optim.lbfgs import ProxLBFGS
from torchprox.optim.lsvrg import ProxLSVRG
from torchprox.optim.svrg_plus import ProxSVRGPlus
from torchprox.optim.vm_svrg import VMSVRG
from torchprox.solver.blocks import Block
from torchprox.solver.descent import penalty

METHODS = (ProxSVRGPlus, ProxLSVRG, VMSVRG, GIProxSVRG, ProxLBFGS)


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


def minimise_by(method: Any, search: Search, blocks: list[Block], report: Report) -> Reason:
    """Run ``method`` with no setting given, until the exact minimiser cannot gain ``tol`` on its point."""
    objective = search.objective
    weights = objective.weights
    full_pass = _FullPass(objective)
    members = zip(weights.params, blocks, weights.decays, strict=True)
    groups = [
        {"params": [param], "prox": block.prox, "weight_decay": decay} for param, block, decay in members
    ]
    optimizer = method(groups, full_closure=full_pass)
    minibatches = _endless(objective)

    x = search.best.x
    least = value = search.best.loss + penalty(blocks, x)
    report(x, value)
    to_beat = math.inf
    while True:
        weights.write(x)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SlowProgressWarning)  # fit gives its own verdict
            for _ in range(max(full_pass.batches, 16)):
                optimizer.step(partial(full_pass, [next(minibatches)]))
        x = weights.read()
        last_value = value
        value = weights.penalty(blocks)
        iterate = objective.at(x)
        if iterate is None:  # the method's next step goes back to its snapshot
            continue
        value += iterate.loss
        if value <= least:
            least = value
            report(x, value)
        negligible = search.tol * abs(value)
        if abs(last_value - value) <= negligible and value <= to_beat:
            search.restart(iterate)
            search.begin(blocks, report=lambda x, value: None)
            reason = minimise(search, goal=value - 3 * negligible)
            if reason is not None:
                return reason
            to_beat = search.value + negligible


def _endless(objective: Objective) -> Iterator[Batch]:
    while True:
        yield from (batch for batch in objective.data.minibatches() if batch.rows)
