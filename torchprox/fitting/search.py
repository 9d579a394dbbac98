"""The best point so far, in coordinates that suit it. It outlasts a change of penalty."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchprox.fitting.checks import Start
from torchprox.fitting.coordinates import Centring, Coordinates
from torchprox.fitting.curvature import estimator_for
from torchprox.fitting.data import Batch
from torchprox.fitting.objective import Objective
from torchprox.solver.blocks import Block
from torchprox.solver.descent import Descent, Iterate, Pairs, Proposal, penalty
from torchprox.solver.matrix import SpectralMatrix

PAIRS = 20
Report = Callable[[Tensor, float], None]
"""Called with each new best point and its objective."""


class Search:
    """What every kind of step reads and improves.

    Attributes:
        iterate: The best point, in ``coordinates``.
        value: Its objective.
        pairs: Of L-BFGS.
        steps: Those that L-BFGS has taken on all rows.
        fineness: The share of a negligible fall that is still worth a step.
    """

    def __init__(self, objective: Objective, start: Start, tol: float) -> None:
        self.objective = objective
        self.start = start
        self.tol = tol
        self.blocks = objective.weights.blocks
        self.estimator = estimator_for(objective)
        self.coordinates = Coordinates(self.blocks, torch.ones_like(start.iterate.x), None)
        self.iterate = start.iterate
        self.value = math.inf
        self.pairs = Pairs(PAIRS)
        self.steps = 0
        self.fineness = 1.0
        self._is_measured = False

    def begin(self, blocks: list[Block], report: Report) -> None:
        """Go on under these operators."""
        self.blocks = blocks
        self._report = report
        self.fineness = 1.0
        self.rescale(self.coordinates.curvature, self.coordinates.centring)
        self.accept(self.iterate)
        if not self._is_measured:
            self.measure_coordinates()

    @property
    def best(self) -> Iterate:
        """In the model's own coordinates."""
        return self.coordinates.original(self.iterate)

    @property
    def negligible(self) -> float:
        return self.tol * abs(self.value)

    @property
    def worth_a_step(self) -> float:
        return self.fineness * self.negligible

    def restart(self, start: Iterate) -> None:
        """Go to another point, in the model's own coordinates. `begin` must follow."""
        self.iterate = self.coordinates.iterate(start)

    def evaluate(self, u: Tensor, batches: list[Batch] | None = None) -> Iterate | None:
        found = self.objective.at(self.coordinates.original_point(u), batches)
        return None if found is None else Iterate(u, found.loss, self.coordinates.gradient(found.gradient))

    def accept(self, iterate: Iterate) -> None:
        self.iterate = iterate
        self.value = iterate.loss + penalty(self.coordinates.blocks, iterate.x)
        self._report(self.coordinates.original_point(iterate.x), self.value)

    def descent(self) -> Descent:
        return Descent(
            self.evaluate, self.coordinates.blocks, self.objective.eps, negligible=self.worth_a_step / 100
        )

    def gradient_step(self) -> Proposal:
        """By each weight's own curvature."""
        return self.descent().propose(self.iterate, SpectralMatrix.identity(self.iterate.x, 1.0))

    def moving(self) -> Tensor:
        """Whether each weight is not held at zero."""
        return (self.iterate.x != 0) | (self.gradient_step().x != 0)

    def measure_coordinates(self) -> None:
        self.rescale(*self.estimator.diagonal(self.best, self.value))
        self._is_measured = True

    def rescale(self, curvature: Tensor, centring: Centring | None) -> None:
        best = self.best
        old = self.coordinates
        new = Coordinates(self.blocks, curvature, centring)
        if centring is not old.centring or not torch.equal(new.scale, old.scale):
            self.pairs.s = [new.point(old.original_point(s)) for s in self.pairs.s]
            self.pairs.y = [new.gradient(old.original_gradient(y)) for y in self.pairs.y]
            self.iterate = new.iterate(best)
        self.coordinates = new

    def widen(self) -> bool:
        """Go on in float64, and say whether that is new. Not every loss allows it."""
        if self.objective.is_widened or not self.objective.widen(self.best.x):
            return False
        iterate = self.evaluate(self.iterate.x)
        if iterate is None:
            self.objective.is_widened = False
            return False
        self.accept(iterate)
        return True
