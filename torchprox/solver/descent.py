"""One step of a proximal quasi-Newton method on exact gradients, with its line search.

The search does not shorten a step along a line, which would lose the exact zeros. It scales the metric by
1/t and solves again, so every trial is an output of the prox.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.solver.blocks import Block, split
from torchprox.solver.driver import solve_roughly
from torchprox.solver.matrix import LBFGSMatrix, SpectralMatrix

ARMIJO = 1e-4
"""The share of the promised fall that a step must deliver."""
WOLFE = 0.1
"""A step is too short if the curvature along it is below this share of the metric's."""
GROWTH = 4.0
MAX_TRIALS = 30
MAX_LENGTHENINGS = 10
LOSS_NOISE = 300
"""The error of a computed loss, in units of its last digit."""
MIN_COSINE = 1e-8
"""A pair whose s and y are closer to orthogonal than this is skipped."""


class Iterate(NamedTuple):
    """A flat float64 point, with the smooth term's value and gradient there."""

    x: Tensor
    loss: float
    gradient: Tensor


class Move(NamedTuple):
    """An accepted step: where it ends, and how far it lowered the objective."""

    end: Iterate
    fall: float


class Proposal(NamedTuple):
    """A minimiser of the model at some point x, reached by the step s.

    Attributes:
        slope: The change in the objective if the smooth term were linear.
        curvature: ``sᵀBs`` in the metric that gave it.
        shortfall: How much more an exact solve of the model might promise.
    """

    x: Tensor
    step: Tensor
    penalty_change: float
    slope: float
    curvature: float
    shortfall: float

    @property
    def promised(self) -> float:
        return -self.slope - self.curvature / 2


class Pairs:
    """The latest steps s, oldest first, and the changes y in the gradient along them."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.s: list[Tensor] = []
        self.y: list[Tensor] = []

    def add(self, start: Iterate, end: Iterate) -> None:
        self.append(end.x - start.x, end.gradient - start.gradient)

    def append(self, s: Tensor, y: Tensor) -> None:
        length = s.norm()
        if s.dot(y) > MIN_COSINE * length * y.norm():
            self.s = [*self.s, s / length][-self.size :]
            self.y = [*self.y, y / length][-self.size :]

    def clear(self) -> None:
        self.s, self.y = [], []


def penalty(blocks: Sequence[Block], x: Tensor) -> float:
    """``h(x)``, or NaN if a hook does not say what it is."""
    total = 0.0
    for block, part in zip(blocks, split(blocks, x), strict=True):
        if block.prox is not None:
            value = getattr(block.prox, "value", None)
            total += math.nan if value is None else float(value(part))
    return total


@dataclass
class Descent:
    """Steps on one objective.

    Attributes:
        evaluate: The iterate at a point, or ``None`` if the loss or its gradient is not finite there.
        blocks: The operators. Their ``lr`` is the first step that is tried.
        eps: The precision in which ``evaluate`` computes.
        inner_iterations: For the subproblem, where Newton's method does not apply.
        negligible: A fall that is not worth more of those iterations.
    """

    evaluate: Callable[[Tensor], Iterate | None]
    blocks: Sequence[Block]
    eps: float
    inner_iterations: int = 30
    negligible: float = 0.0

    def lbfgs_step(self, start: Iterate, pairs: Pairs, first_curvature: float) -> Move | None:
        """A step in the metric of the pairs, which gain one. ``None`` if even a gradient step fails."""
        move = None
        curvature = first_curvature
        if pairs.s:
            matrix = LBFGSMatrix(pairs.s, pairs.y, rough=True)
            curvature = float(pairs.y[-1].square().sum() / pairs.s[-1].dot(pairs.y[-1]))
            move = self.step(start, matrix)
        if move is None:
            move = self.step(start, SpectralMatrix.identity(start.x, curvature))
            if move is not None:  # it was the pairs that failed
                pairs.clear()
        if move is not None:
            pairs.add(start, move.end)
        return move

    def step(self, start: Iterate, matrix: LBFGSMatrix, proposal: Proposal | None = None) -> Move | None:
        """A step that meets the weak Wolfe conditions, or at least Armijo's. ``None`` if there is none."""
        proposal = proposal or self.propose(start, matrix)
        length = 1.0
        too_short = 0.0
        too_long = math.inf
        lengthenings = 0
        best = None
        for _ in range(MAX_TRIALS):
            if not self._is_worth_trying(start, proposal):
                break
            end = self.evaluate(proposal.x)
            fall = -math.inf if end is None else -self._loss_change(start, end) - proposal.penalty_change
            is_enough = fall >= -ARMIJO * proposal.slope and (best is None or fall > best.fall)
            if end is not None and is_enough:
                best = Move(end, fall)
                curvature = float(proposal.step.dot(end.gradient - start.gradient))
                if curvature >= WOLFE * proposal.curvature:
                    break
                too_short = length
            else:
                too_long = length

            if best is None:
                length *= _shortening(proposal.slope, fall)
                proposal = self.propose(start, matrix, length)
                continue
            lengthenings += 1
            length = min(GROWTH * too_short, math.sqrt(too_short * too_long))
            proposal = self.propose(start, matrix, length)
            is_held_by_penalty = -proposal.slope < 1.1 * best.fall
            if is_held_by_penalty or lengthenings > MAX_LENGTHENINGS:
                break
        return best

    def propose(self, start: Iterate, matrix: LBFGSMatrix, length: float = 1.0) -> Proposal:
        """Minimise the model in the metric ``matrix / length``."""
        blocks = [replace(block, lr=block.lr * length) for block in self.blocks]
        x, shortfall = solve_roughly(
            matrix, start.x, start.gradient, blocks, self.inner_iterations, self.negligible
        )
        step = x - start.x
        parts = step.split([block.size for block in blocks])
        scaled = torch.cat(
            [part / math.sqrt(block.lr or 1) for part, block in zip(parts, blocks, strict=True)]
        )
        curvature = float(scaled.dot(matrix @ scaled))
        linear = float(start.gradient.dot(step))
        penalty_change = penalty(blocks, x) - penalty(blocks, start.x)
        if not math.isfinite(penalty_change):  # the model's optimality condition bounds it, if h is convex
            penalty_change = -linear - curvature
        slope = linear + penalty_change
        loss_to_no_step = slope + curvature / 2
        return Proposal(x, step, penalty_change, slope, curvature, max(shortfall, loss_to_no_step))

    def _is_worth_trying(self, start: Iterate, proposal: Proposal) -> bool:
        """Whether the proposal promises a fall, by a step that rounding leaves something of."""
        return proposal.slope < 0 and bool((proposal.step.abs() > self.eps * start.x.abs()).any())

    def _loss_change(self, start: Iterate, end: Iterate) -> float:
        """Where the measured change is mostly rounding error, the gradients give it by the trapezoid rule."""
        measured = end.loss - start.loss
        integrated = float((start.gradient + end.gradient).dot(end.x - start.x)) / 2
        noise = LOSS_NOISE * self.eps * abs(start.loss)
        return integrated if abs(measured - integrated) <= noise else measured


def _shortening(slope: float, fall: float) -> float:
    """The minimiser of the parabola through a failed step, as a share of that step."""
    if fall == -math.inf:
        return 0.01
    return min(max(slope / (2 * (fall + slope)), 0.01), 0.5)
