"""Why a fit stops. What the test could not check, or rounding or an inexact map hides, counts against it."""

from __future__ import annotations

from typing import Literal, NamedTuple

import torch

from torchprox.fitting.search import Search
from torchprox.prox.base import Operator
from torchprox.solver.blocks import flatten, split
from torchprox.solver.descent import penalty

Reason = Literal[
    "minimum",
    "exact fit",
    "max_passes",
    "stalled",
    "rounding",
    "inexact map",
    "untested",
    "separation",
    "dead layer",
]
CONVERGED = ("minimum", "exact fit")
ADVICE = {
    "max_passes": "it used up max_passes={max_passes:g}. Raise that or tol, or call it again to go on",
    "stalled": "no step lowers the objective, but nothing shows that it is least. The loss may have "
    "kinks, as the hinge, the absolute error and ReLU do, or the weights may depend on each other too "
    "closely",
    "rounding": "rounding is the limit. Standardise the features, or use model.double() with float64 data",
    "inexact map": "the operator's map is found by iteration, and its error exceeds tol. Lower the "
    "operator's tolerance, or raise tol",
    "untested": "no more gain is in sight, but a flat valley could not be ruled out. Try "
    "standardised features",
    "separation": "the loss falls for ever as the weights grow, as when the classes are perfectly "
    "separated. Add a penalty",
    "dead layer": "the hidden layers have no effect on the loss, as they are saturated or zero. "
    "Standardise the features and targets, or lower the penalty",
}
SLACK = 3
"""Each error that the test cannot remove may be this many times the tolerance."""


class Findings(NamedTuple):
    """What the last round of steps showed about the gap to the least objective.

    Attributes:
        seen: The gain that was in sight.
        unseen: An estimate of how much more the test could have missed.
    """

    seen: float
    unseen: float


def verdict(search: Search, findings: Findings, is_stuck: bool) -> Reason | None:
    """The reason to stop, or ``None`` to go on."""
    if _is_separated(search):
        return "separation"
    if _is_exact_fit(search, is_stuck):
        return "exact fit"
    is_flat = findings.seen <= search.negligible
    is_tested = findings.unseen <= SLACK * search.negligible
    if not (is_flat and is_tested) and not is_stuck:
        return None
    if _error_of_maps(search) > SLACK * search.negligible:
        return "inexact map"
    if _rounding_matters(search):
        return "rounding"
    if not is_flat:
        return "stalled"
    if not is_tested:
        return "untested"
    if _hidden_layers_are_dead(search):
        return "dead layer"
    return "minimum"


def warning(reason: Reason, max_passes: float, last_error: str | None) -> str:
    text = f"fit did not converge: {ADVICE[reason].format(max_passes=max_passes)}. "
    text += "The model holds the best point found."
    return text if last_error is None else f"{text} At a trial point the loss raised {last_error}"


def _is_separated(search: Search) -> bool:
    """Whether the loss has nearly vanished, and goes on falling along the ray through the weights."""
    objective = search.objective
    x, loss, _ = search.best
    if not 0 <= loss < search.start.null_loss / 1000 or not x.any():
        return False
    if objective.decay.any() or penalty(search.blocks, 1024 * x) > penalty(search.blocks, x):
        return False
    twice, further = objective.at(2 * x), objective.at(16 * x)
    has_no_end = twice is not None and bool(twice.gradient.any())  # a squared hinge does reach zero
    return has_no_end and further is not None and 0 <= further.loss <= loss / 16


def _is_exact_fit(search: Search, is_stuck: bool) -> bool:
    """Whether the objective is zero but for rounding, so that no relative gap can be told."""
    error = (10 if is_stuck else 2) * search.objective.weights.eps
    signal = min(abs(search.start.null_loss), float(search.iterate.x.square().sum()))
    rounding = max(error**2, 1e-24) * signal
    return 0 <= search.value <= rounding and search.gradient_step().promised <= rounding


def _error_of_maps(search: Search) -> float:
    """How far the subgradient that each map implies is from being one, on the way to zero.

    That is at most 0 for an exact map of a convex function. For total variation it is the duality gap.
    """
    blocks = search.coordinates.blocks
    if all(not isinstance(block.prox, Operator) or block.prox.piecewise() for block in blocks):
        return 0.0
    step = search.gradient_step()
    subgradient = -step.step - search.iterate.gradient
    error = 0.0
    for block, z, slope in zip(blocks, split(blocks, step.x), split(blocks, subgradient), strict=True):
        if isinstance(block.prox, Operator) and block.prox.convex:
            towards_zero = float(block.prox.value(z) - block.prox.value(0.99 * z)) / 0.01
            error += max(towards_zero - float(flatten(slope).dot(flatten(z))), 0.0)
    return error


def _rounding_matters(search: Search) -> bool:
    """Whether the model, in its own dtype, misses the objective that was reached in float64."""
    objective = search.objective
    if objective.eps == objective.weights.eps:
        return False
    allowed = SLACK * search.negligible + 10 * objective.weights.eps * abs(search.value)
    return not abs(objective.as_stored(search.best.x, search.blocks) - search.value) <= allowed


def _hidden_layers_are_dead(search: Search) -> bool:
    """Whether changing each of their weights by up to a quarter leaves the loss as it is."""
    hidden = search.start.hidden
    if not hidden.any():
        return False
    x, loss, _ = search.best
    changes = torch.arange(len(x), device=x.device).sin() / 4
    shaken = search.objective.at(x * (1 + changes * hidden))
    return shaken is not None and abs(shaken.loss - loss) <= search.negligible
