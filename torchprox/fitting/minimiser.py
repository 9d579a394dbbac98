"""Proximal quasi-Newton steps until the objective is within a tolerance of its least value.

Small falls alone prove little: where weights nearly depend on each other, L-BFGS crawls along a flat valley.
So whenever it stalls, the curvature among such weights is measured, and steps in that dense metric follow.
Convergence is claimed only if those gain nothing either, and the gradient itself is small.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchprox.fitting.coordinates import Coordinates
from torchprox.fitting.curvature import Dense, estimator_for
from torchprox.fitting.data import Batch
from torchprox.fitting.objective import Objective
from torchprox.solver.blocks import Block
from torchprox.solver.descent import Descent, Iterate, Move, Pairs, penalty
from torchprox.solver.matrix import SpectralMatrix

PAIRS = 20
WINDOW = 10
"""L-BFGS has stalled when this many steps, or the last quarter of all, gain less than the tolerance."""
REMEASURE_AT = (5, 20, 80)
"""The steps after which the coordinates are measured again. Later it is every 100 steps."""
DENSE_STEPS = 25
"""The most steps on one measurement of the dense metric."""
DENSE_ITERATIONS = 300
"""For its subproblem, where Newton's method does not apply."""
LEAST_EIGENVALUE = 1e-12
"""Of the dense metric, as a share of its greatest."""
MANY_ROWS = 32768
SAMPLE_SIZES = (8192, 16384, 32768)
"""With many rows, most steps are on a sample of one of these sizes."""
SAMPLE_STEPS = 20
PATIENCE = 3
"""After this many rounds in a row that gain nothing and prove nothing, the fit is given up."""


def has_stalled(falls: list[float], negligible: float) -> bool:
    """Whether the last falls of the objective add up to a negligible amount, and are not growing."""
    window = max(WINDOW, len(falls) // 4)
    recent = falls[-window:]
    is_growing = sum(recent[window // 2 :]) > 2 * sum(recent[: window // 2]) + negligible / 100
    return len(falls) >= window and sum(recent) <= negligible and not is_growing


class Minimiser:
    """Holds the best point so far, and what is known of the curvature. Both outlast a change of penalty.

    Args:
        report: Called with each new best point and its objective.
    """

    def __init__(
        self, objective: Objective, start: Iterate, tol: float, report: Callable[[Tensor, float], None]
    ) -> None:
        self._objective = objective
        self._tol = tol
        self._report = report
        self._estimator = estimator_for(objective)
        self._pairs = Pairs(PAIRS)
        self._steps = 0
        self._blocks = objective.weights.blocks
        self._coordinates = Coordinates(self._blocks, torch.ones_like(start.x), None)
        self._iterate = start
        self._value = math.inf

    @property
    def best(self) -> Iterate:
        """In the model's own coordinates."""
        return self._coordinates.original(self._iterate)

    def restart(self, start: Iterate) -> None:
        """Go to another point, in the model's own coordinates."""
        self._iterate = self._coordinates.iterate(start)

    def step_sizes(self) -> Tensor:
        """For each weight, a step that suits its curvature."""
        return self._coordinates.scale**-2

    def minimise(self, blocks: list[Block]) -> bool:
        """Minimise the objective under these operators. Returns false if no step helps and none proves it."""
        self._blocks = blocks
        self._value = first_value = self._iterate.loss + penalty(blocks, self.best.x)
        self._report(self.best.x, self._value)
        self._measure_coordinates()
        has_many_rows = self._objective.is_row_mean and self._objective.rows >= MANY_ROWS
        needs_lbfgs = not (has_many_rows and self._sampled_rounds())
        limit = self._first_lbfgs_limit()
        idle_rounds = 0
        while idle_rounds < PATIENCE:
            before = self._value
            pace = self._lbfgs_steps(limit) if needs_lbfgs else 0.0
            gain, is_minimal = self._dense_steps(pace)
            if is_minimal and gain <= self._negligible and self._gradient_is_small():
                return True
            if self._is_rounding_error():
                return True
            needs_lbfgs = True
            limit = WINDOW if gain > limit * pace else 2 * limit  # more of whichever did more
            idle_rounds = idle_rounds + 1 if before - self._value <= self._negligible / 10 else 0
        # Of an exact fit, no relative gap can be told.
        return abs(self._value) <= self._objective.weights.eps**1.5 * abs(first_value)

    @property
    def _negligible(self) -> float:
        return self._tol * abs(self._value)

    def _descent(self, evaluate: Callable[[Tensor], Iterate | None] | None = None) -> Descent:
        eps = self._objective.weights.eps
        return Descent(
            evaluate or self._evaluate, self._coordinates.blocks, eps, negligible=self._negligible / 100
        )

    def _evaluate(self, u: Tensor, batches: list[Batch] | None = None) -> Iterate | None:
        found = self._objective.at(self._coordinates.original_point(u), batches)
        return None if found is None else Iterate(u, found.loss, self._coordinates.gradient(found.gradient))

    def _accept(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self._value = iterate.loss + penalty(self._coordinates.blocks, iterate.x)
        self._report(self._coordinates.original_point(iterate.x), self._value)

    def _measure_coordinates(self) -> None:
        best = self.best
        old = self._coordinates
        new = Coordinates(self._blocks, *self._estimator.diagonal(best, self._value))
        self._pairs.s = [new.point(old.original_point(s)) for s in self._pairs.s]
        self._pairs.y = [new.gradient(old.original_gradient(y)) for y in self._pairs.y]
        self._coordinates = new
        self._iterate = new.iterate(best)

    def _gradient_is_small(self) -> bool:
        """Whether a step by each weight's own curvature promises nothing. At a kink of the loss it does."""
        return self._descent().propose(self._iterate, self._identity()).promised <= self._negligible

    def _is_rounding_error(self) -> bool:
        """Whether rounding the weights alone could cause the whole objective, as it does in an exact fit."""
        return 0 <= self._value < float(self._objective.weights.eps * self._iterate.x.norm()) ** 2

    def _identity(self) -> SpectralMatrix:
        return SpectralMatrix.identity(self._iterate.x, 1.0)

    # ---- L-BFGS on all rows

    def _first_lbfgs_limit(self) -> int:
        """The steps after which the dense metric is worth its cost, though L-BFGS has not stalled."""
        return min(max(len(self._iterate.x), 2 * WINDOW), 200)

    def _lbfgs_steps(self, limit: int) -> float:
        """Take up to ``limit`` steps. Returns the mean fall of the last few, or 0 if they have stalled."""
        falls: list[float] = []
        while len(falls) < limit:
            move = self._descent().lbfgs_step(self._iterate, self._pairs, first_curvature=1.0)
            if move is None:
                return 0.0
            self._accept(move.end)
            falls.append(move.fall)
            if has_stalled(falls, self._negligible):
                return 0.0
            self._steps += 1
            if self._steps in REMEASURE_AT or self._steps % 100 == 0:
                self._measure_coordinates()
        return sum(falls[-WINDOW:]) / WINDOW

    # ---- L-BFGS on samples of the rows

    def _sampled_rounds(self) -> bool:
        """SVRG with large batches, until it stalls (true) or no sample is large enough to help (false)."""
        sizes = [size for size in SAMPLE_SIZES if 4 * size <= self._objective.rows]
        rounds = 0
        while sizes:
            is_first = rounds == 0 and not self._pairs.s
            end, promised = self._sampled_round(sizes[0], corrected=not is_first)
            move = self._towards(end)
            fall = 0.0 if move is None else move.fall
            if move is not None:
                self._accept(move.end)
            rounds += 1
            if rounds in (1, 3):
                self._measure_coordinates()
            if is_first:
                continue
            if max(fall, promised) <= self._negligible / 2:
                return True
            if fall < promised / 4:
                del sizes[0]
        return False

    def _sampled_round(self, rows: int, corrected: bool) -> tuple[Tensor, float]:
        """Minimise the loss of a sample, tilted to have the true gradient here. Returns the end and the fall.

        Far from the minimum the tilt would mislead, so the first round leaves it out.
        """
        batches = self._objective.data.sample(rows / self._objective.rows)
        here = self._evaluate(self._iterate.x, batches)
        assert here is not None  # as the loss on all rows is finite here
        tilt = self._iterate.gradient - here.gradient if corrected else torch.zeros_like(here.x)
        descent = self._descent(partial(self._evaluate_tilted, batches=batches, tilt=tilt))
        iterate = Iterate(here.x, here.loss, here.gradient + tilt)
        falls: list[float] = []
        while len(falls) < SAMPLE_STEPS:
            move = descent.lbfgs_step(iterate, self._pairs, first_curvature=1.0)
            if move is None:
                break
            iterate = move.end
            falls.append(move.fall)
            if len(falls) >= WINDOW and sum(falls[-3:]) < sum(falls) / 30:
                break
        return iterate.x, sum(falls)

    def _evaluate_tilted(self, u: Tensor, batches: list[Batch], tilt: Tensor) -> Iterate | None:
        found = self._evaluate(u, batches)
        if found is None:
            return None
        return Iterate(u, found.loss + float(tilt.dot(u - self._iterate.x)), found.gradient + tilt)

    def _towards(self, end: Tensor) -> Move | None:
        """The move to ``end``, or part of the way, if that lowers the objective on all rows."""
        for share in (1.0, 0.3):
            point = self._iterate.x.lerp(end, share)
            found = self._evaluate(point)
            if found is not None:
                fall = self._value - found.loss - penalty(self._coordinates.blocks, point)
                if fall > 0:
                    return Move(found, fall)
        return None

    # ---- steps in a dense metric

    def _dense_steps(self, pace: float) -> tuple[float, bool]:
        """Measure the dense metric, and step in it for as long as that clearly beats the ``pace`` of L-BFGS.

        Returns the gain, and whether neither method has any more in sight.
        """
        self._measure_coordinates()
        descent = self._descent()
        descent.inner_iterations = DENSE_ITERATIONS
        moving = (self._iterate.x != 0) | (descent.propose(self._iterate, self._identity()).x != 0)
        dense = self._estimator.dense(self.best, self._value, self._coordinates, moving)
        if dense is None:
            return 0.0, not pace
        dense = _calibrated(dense, self._pairs)
        gain = 0.0
        for number in range(1, DENSE_STEPS + 1):
            start = self._iterate
            matrix = _as_matrix(dense, len(start.x))
            proposal = descent.propose(start, matrix)
            is_solved = proposal.shortfall <= 3 * self._negligible
            move = descent.step(start, matrix, proposal)
            if move is None:
                return gain, is_solved and not pace
            self._accept(move.end)
            self._pairs.add(start, move.end)
            gain += move.fall
            if max(move.fall, proposal.promised) <= self._negligible / 10:
                return gain, is_solved
            if number >= 3 and gain < 3 * number * pace:
                return gain, False
            dense = _updated(dense, start, move.end)
        return gain, is_solved and gain <= self._negligible / 2


def _calibrated(dense: Dense, pairs: Pairs) -> Dense:
    """Scaled down if it overstates the curvature that the latest steps have met, which would hide a gain."""
    ratios = []
    for s, y in zip(pairs.s, pairs.y, strict=True):
        own = s[dense.indices]
        if len(own) == len(s):
            ratios.append(s.dot(y) / own.dot(dense.matrix @ own).abs())
    factor = float(torch.stack(ratios).median()) if ratios else 1.0
    return Dense(dense.indices, dense.matrix * min(factor, 10.0))


def _updated(dense: Dense, start: Iterate, end: Iterate) -> Dense:
    """After the BFGS update for a step, if that shows positive curvature."""
    s = (end.x - start.x)[dense.indices]
    y = (end.gradient - start.gradient)[dense.indices]
    predicted = dense.matrix @ s
    if not (s.dot(y) > 0 and s.dot(predicted) > 0):
        return dense
    change = y.outer(y) / s.dot(y) - predicted.outer(predicted) / s.dot(predicted)
    return Dense(dense.indices, dense.matrix + change)


def _as_matrix(dense: Dense, size: int) -> SpectralMatrix:
    """A positive definite metric for all coordinates, in which those outside the dense part hardly move."""
    values, vectors = torch.linalg.eigh(dense.matrix)
    greatest = float(values.abs().max()) or 1.0
    basis = vectors.new_zeros(len(values), size).index_copy_(1, dense.indices, vectors.T)
    return SpectralMatrix(basis, values.abs().clamp(min=LEAST_EIGENVALUE * greatest), 10 * greatest)
