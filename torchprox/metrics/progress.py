"""Warning, once, that an untuned run is far from the optimum and getting there too slowly.

It only looks: the weights are the same with it and without, and none of its notes are saved.
"""

from __future__ import annotations

import itertools
import math
import warnings
from dataclasses import dataclass, field

import torch

from torchprox.core import vectors
from torchprox.core.objective import regularizer
from torchprox.core.parts import proxes
from torchprox.core.schedules.sizes import is_sampled
from torchprox.core.step import Step
from torchprox.core.update.proximal import apply_prox
from torchprox.core.vectors import Vector
from torchprox.metrics.curvature import change_in_gradient
from torchprox.metrics.secant import smooth_change
from torchprox.prox.base import Operator

SAMPLES = 4
"""The minibatch gradients after each snapshot whose squares are noted."""
FIRST_CHECK = 4
"""The snapshots before the first check. Later ones come after half as many again."""
SPREAD = 1e4
"""Squared gradients that differ by this factor mean features whose scales differ a hundredfold."""
FAR = 2e-3
"""A gain of this share of the objective shows that the optimum is not near."""
SLOW = 10
"""A run crawls if one well-scaled step would gain as much as this many of its intervals."""
JUMP = 0.01
RECENT = 8
"""A run jumps about if two of this many intervals each raise the objective by `JUMP` of its size."""


class SlowProgressWarning(UserWarning):
    """An optimizer with no ``lr`` is unlikely to reach the optimum."""


@dataclass
class _Notes:
    squares: Vector
    objectives: list[float] = field(default_factory=list)
    samples_left: int = 0
    next_check: int = FIRST_CHECK


def note_gradient(step: Step) -> None:
    """Add the minibatch's squared gradient to the notes, if more are wanted."""
    notes = step.cache.get("progress")
    if notes is not None and notes.samples_left:
        notes.samples_left -= 1
        for square, grad in zip(notes.squares, step["grad"], strict=True):
            square += grad.abs().square()


def check(step: Step, objective: float) -> None:
    """Note a snapshot's objective, and from time to time judge the run."""
    if step.cache.get("has_warned") or step.held:  # under a density budget, the objective is not the goal
        return
    notes = step.cache.get("progress")
    if notes is None or step.restarted or notes.squares[0].device != step["x"][0].device:
        notes = step.cache["progress"] = _Notes([torch.zeros_like(x.real) for x in step["x"]])
    notes.objectives.append(objective)
    notes.samples_left = SAMPLES
    if len(notes.objectives) <= notes.next_check:
        return
    notes.next_check = math.ceil(1.5 * notes.next_check)
    symptom = _symptom(step, notes)
    if symptom is not None:
        step.cache["has_warned"] = True
        warnings.warn(
            f"this problem is badly scaled for one step size, and the run may end far from the optimum: "
            f"{symptom}. Use torchprox.fit, which handles data in any units, or standardise the features and "
            "look for rows of outlying size.",
            SlowProgressWarning,
            stacklevel=2,
        )


def _symptom(step: Step, notes: _Notes) -> str | None:
    has_hidden_layers = sum(param.dim() > 1 for param in step.params) > 1
    if step.evaluator.ranks.any(_spread(step, notes.squares, has_hidden_layers) > SPREAD):
        return "some weights have gradients over a hundred times those of others"
    if has_hidden_layers:  # a network's objective falls slowly and unevenly however it is scaled
        return None
    objectives = notes.objectives
    size = abs(min(objectives))
    is_exact_fit = size <= FAR**2 * abs(objectives[0])
    if is_sampled(step) or is_exact_fit:
        return None
    rises = [new - old for old, new in itertools.pairwise(objectives[-RECENT - 1 :])]
    if len(objectives) > 1.5 * RECENT and sum(rise > JUMP * size for rise in rises) >= 2:
        return "the objective keeps jumping up"
    pace = (min(objectives[:-FIRST_CHECK]) - min(objectives)) / FIRST_CHECK
    earlier_pace = (
        min(objectives[: -2 * FIRST_CHECK] or objectives) - min(objectives[:-FIRST_CHECK])
    ) / FIRST_CHECK
    # Where the pace hardly slackens, about as much is left to gain as it would give in as many intervals
    # again.
    if len(objectives) > 1.5 * RECENT and pace > earlier_pace / 4 and pace * len(objectives) > JUMP * size:
        return "the objective is still falling, and slowly"
    lr = float(step.settings["lr"])
    if step.evaluator.ranks.any(
        lr * _gain_of_a_scaled_step(step, notes.squares) > max(FAR * size, SLOW * pace)
    ):
        return "the objective crawls, where a step for each weight would lower it at once"
    return None


def _spread(step: Step, squares: Vector, has_hidden_layers: bool) -> float:
    """The largest squared gradient over that of a typical nonzero weight."""
    largest = []
    typical = []
    for square, x in zip(squares, step["x"], strict=True):
        in_use = square[(x != 0) & (square > 0)]
        if len(in_use):
            largest.append(float(square.max()))
            typical.append(float(in_use.median()))
    if not typical:
        return 1.0
    if has_hidden_layers:  # only the first layer's gradients are in the units of the data
        first = next((place for place, x in enumerate(step["x"]) if x.dim() == 2), None)
        columns = torch.zeros(0) if first is None else squares[first].sum(0)
        return float(columns.max() / columns[columns > 0].median()) if columns.any() else 1.0
    return max(largest) / min(typical)


def _gain_of_a_scaled_step(step: Step, squares: Vector) -> float:
    """The most that the objective can fall towards the point that a step size for each weight leads to."""
    x = step["x"]
    gradient = smooth_change(step, x, step["snapshot_grad"])
    steepest = max(float(square.max()) for square in squares if square.numel())
    move = []
    slope = 0.0
    for part, grad, square, param, prox in zip(x, gradient, squares, step.params, proxes(step), strict=True):
        sizes = step.counters["automatic_step"] * torch.where(square > 0, steepest / square, 1.0)
        if prox is not None and not (isinstance(prox, Operator) and prox.tensor_step and prox.convex):
            return 0.0
        end = part - sizes * grad
        if prox is not None:
            end = apply_prox(prox, end, sizes, param)
            slope += (regularizer(prox, end, param) or 0.0) - (regularizer(prox, part, param) or 0.0)
        move.append(end - part)
    slope += step.dot(gradient, move)
    if not -math.inf < slope < 0:
        return 0.0
    # The minibatch's curvature, over the share of the move that would gain a hundredth of the objective.
    share = min(0.01 * abs(step.counters["last_objective"]) / -slope, 1.0) or 1.0
    step.evaluate("probe_base", extra=True)
    here = vectors.copy_like(x, step["probe_base"])
    try:
        change = change_in_gradient(step, here, vectors.combine([(share, move)]))
    except FloatingPointError:
        return 0.0
    curvature = step.dot(move, change) / share
    if curvature <= 0:
        return 0.0
    length = min(-slope / curvature, 1.0)
    return -length * slope - length**2 * curvature / 2
