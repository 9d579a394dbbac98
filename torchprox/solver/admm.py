"""ADMM on the subproblem, for a rough solution where the prox is costly and the matrix ill-conditioned."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchprox.solver.matrix import LBFGSMatrix
from torchprox.solver.subproblem import Subproblem, norm

SHORTFALL = 0.02
"""It stops when the step is known to fall short of the best by at most this share of its gain."""
IMBALANCE = 3.0
SETTLING = 30
"""After this many iterations ρ changes only once in as many, or the iterates could cycle."""


def admm(
    problem: Subproblem, matrix: LBFGSMatrix, max_iterations: int, negligible: float
) -> tuple[Tensor, float]:
    """Alternate between an exact solve with ``B + ρI`` and the prox, each on a copy of the step.

    Unlike a gradient step, the solve is not slowed by B's small eigenvalues. ρ doubles while the copies
    disagree by more than they move, and halves in the opposite case.

    Returns the step, and a bound on how much lower the subproblem's objective can go. A bound that is
    ``negligible`` also ends the iterations.
    """
    rho = max(math.sqrt(problem.least * problem.greatest), 1e-3 * problem.greatest)
    subgradient = problem.force - problem.scale * problem.start
    step = problem.start
    for number in range(max_iterations):
        smooth_copy = _solve(problem, problem.force - subgradient + rho * step, rho)
        previous = step
        step = problem.prox(subgradient + rho * smooth_copy, rho)
        subgradient = subgradient + rho * (smooth_copy - step)

        product = matrix @ step
        shortfall = matrix.inverse_norm(product - problem.force + subgradient) / 2
        least_gain = float(step.dot(product)) / 2
        if shortfall <= max(SHORTFALL * least_gain, negligible):
            break
        if number >= SETTLING and number % SETTLING:
            continue
        disagreement = norm(smooth_copy - step)
        movement = norm(step - previous)
        if disagreement > IMBALANCE * movement:
            rho = min(2 * rho, 100 * problem.greatest)
        elif movement > IMBALANCE * disagreement:
            rho = max(rho / 2, problem.least / 100)
    return step, shortfall


def _solve(problem: Subproblem, vector: Tensor, rho: float) -> Tensor:
    """``(B + ρI)⁻¹ vector``."""
    rest = problem.scale + rho
    weights = problem.basis.mv(vector) * (1 / (problem.shifts + rest) - 1 / rest)
    return torch.addmv(vector, problem.columns, weights, beta=1 / rest)
