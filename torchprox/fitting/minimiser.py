"""Rounds of proximal quasi-Newton steps, until there is a verdict.

Small falls alone prove little: where weights nearly depend on each other, L-BFGS crawls along a flat valley.
So each round ends in the best test that the problem allows:

1. With few weights that are not held at zero, steps in the metric of the exact Hessian.
2. With rows, steps in a dense metric for the weights that depend on each other most.
3. Otherwise, a gradient so small that even a very flat valley would gain nothing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import torch

from torchprox.fitting import hessian, lbfgs
from torchprox.fitting.curvature import Dense, FromRows
from torchprox.fitting.search import Search
from torchprox.fitting.verdict import Findings, Reason, verdict
from torchprox.solver.active_set import piecewise_terms
from torchprox.solver.descent import Iterate, Pairs, Proposal
from torchprox.solver.matrix import DenseMatrix

PATIENCE = 3
"""After this many rounds in a row that gain nothing, the fit is stuck."""
NEWTON_STEPS = 4
DENSE_STEPS = 25
"""The most steps on one measurement: of the Hessian, and of the estimate from rows."""
DENSE_ITERATIONS = 1000
"""For their subproblem, where its own Newton's method does not apply."""
FLATTEST = 1e-8
"""The flattest valley that is ruled out without a dense metric, as a share of a weight's curvature."""


def minimise(search: Search, goal: float = -math.inf) -> Reason | None:
    """Take steps until there is a reason to stop, or else until the objective is below ``goal``."""
    # A network is left to L-BFGS first, as a long step could saturate it.
    prefers_newton = hessian.is_cheap(search.objective) and not search.start.hidden.any()
    limit = min(max(len(search.iterate.x), 2 * lbfgs.WINDOW), 200)
    before = search.value
    if prefers_newton:
        lbfgs_gain = math.inf
    else:
        lbfgs_gain = 0.0 if lbfgs.on_samples(search) else lbfgs.on_all_rows(search, limit)
    least_unseen = math.inf
    idle_rounds = 0
    while True:
        untested = search.value
        exact = _test_by_hessian(search)
        findings = exact or _test_by_rows(search, lbfgs_gain) or _test_by_gradient(search, lbfgs_gain)
        if search.value < goal:
            return None
        has_gained = before - search.value > search.negligible / 10 or findings.unseen < least_unseen / 2
        idle_rounds = 0 if has_gained else idle_rounds + 1
        least_unseen = min(least_unseen, findings.unseen)
        before = search.value
        gain = untested - search.value
        if _rounding_may_mislead(search, idle_rounds) and search.widen():
            idle_rounds = 0
        elif reason := verdict(search, findings, is_stuck=idle_rounds >= PATIENCE):
            return reason

        newton_works = exact is not None and gain > exact.seen / 4
        if not (prefers_newton and newton_works):  # more of whichever did more
            limit = lbfgs.WINDOW if gain > limit * lbfgs_gain / lbfgs.WINDOW else 2 * limit
            search.measure_coordinates()
            lbfgs_gain = lbfgs.on_all_rows(search, limit)


def _rounding_may_mislead(search: Search, idle_rounds: int) -> bool:
    """Whether the steps are failing, or the weights' effects cancel so far that a valley could be hidden."""
    eps = search.objective.eps
    if eps <= torch.finfo(torch.float64).eps:
        return False
    uncentred = search.estimator.uncentred_curvature
    noise = eps**2 * float(uncentred.dot(search.best.x.square()))
    return idle_rounds > 1 or noise > 1e-8 * abs(search.value)


def _test_by_hessian(search: Search) -> Findings | None:
    """Measure the Hessian, and step in it."""
    objective = search.objective
    has_few = len(search.iterate.x) <= hessian.FEW_WEIGHTS
    covered = torch.ones_like(search.iterate.x, dtype=torch.bool) if has_few else search.moving()
    indices = covered.nonzero().flatten()
    if not hessian.is_affordable(objective, len(indices)) or not (objective.is_widened or search.widen()):
        return None
    old = search.coordinates
    matrix = hessian.hessian(objective, search.best.x, old, indices)
    if matrix is None:
        return None
    diagonal = torch.zeros_like(old.scale).index_copy_(0, indices, matrix.diagonal())
    search.rescale(torch.where(diagonal > 1e-12, diagonal * old.scale**2, old.curvature), old.centring)
    ratios = (old.scale / search.coordinates.scale)[indices]
    findings = _newton_steps(search, Dense(indices, matrix * ratios.outer(ratios)))
    has_newcomers = not has_few and (search.moving() & ~covered).any()
    return findings._replace(unseen=math.inf) if has_newcomers else findings


def _newton_steps(search: Search, dense: Dense) -> Findings:
    promises = []
    first_value = search.value
    floor = 1e-14
    if (
        len(dense.indices) > hessian.AT_ONCE
        and (steepest := search.gradient_step().promised) > search.negligible
    ):
        floor = steepest / (steepest + abs(search.value)) / 100  # far from the end, flat axes only cost time
    for proposal, matrix in itertools.islice(_dense_steps(search, dense, floor), NEWTON_STEPS):
        promises.append(proposal.promised)
        # An axis at the floor may be a million times flatter still.
        unseen = proposal.shortfall + 1e6 * matrix.curvature_at_floor(proposal.step)
        if proposal.promised <= search.negligible / 1000:
            break
    return Findings(max(promises[0], first_value - search.value), unseen)


def _test_by_rows(search: Search, lbfgs_gain: float) -> Findings | None:
    """Estimate a dense metric, and step in it for as long as that clearly beats L-BFGS."""
    if not isinstance(search.estimator, FromRows):
        return None
    search.measure_coordinates()
    dense = search.estimator.dense(search.best, search.value, search.coordinates, search.moving())
    if dense is None:
        return None
    values = [search.value]
    steps = _dense_steps(search, _calibrated(dense, search.pairs), floor=1e-12)
    for number, (proposal, _) in enumerate(steps, 1):
        values.append(search.value)
        gain = values[0] - search.value
        if max(proposal.promised, values[-2] - search.value) <= search.negligible / 10:
            break
        is_slower = lbfgs_gain > max(search.negligible, lbfgs.WINDOW * gain / (3 * number))
        if number == DENSE_STEPS or (number >= 3 and is_slower):
            break
    return Findings(max(2 * gain, lbfgs_gain, search.gradient_step().promised), proposal.shortfall)


def _test_by_gradient(search: Search, lbfgs_gain: float) -> Findings:
    search.fineness = FLATTEST
    promised = search.gradient_step().promised
    rounding = 8 * torch.finfo(torch.float64).eps * abs(search.value)
    return Findings(max(promised, lbfgs_gain), max(promised - rounding, 0.0) / FLATTEST)


def _dense_steps(search: Search, dense: Dense, floor: float) -> Iterator[tuple[Proposal, DenseMatrix]]:
    """Step in the metric, which learns by BFGS, until a step fails. Yields what each was made from.

    No eigenvalue is below ``floor`` times the greatest.
    """
    descent = search.descent()
    descent.inner_iterations = DENSE_ITERATIONS
    is_piecewise = piecewise_terms(descent.blocks, dense.matrix) is not None
    while True:
        start = search.iterate
        # ADMM would never finish along a flat axis.
        matrix = DenseMatrix(
            *dense, len(start.x), floor, raised_to=floor if is_piecewise else max(floor, FLATTEST)
        )
        proposal = descent.propose(start, matrix)
        is_rounding = proposal.promised <= torch.finfo(torch.float64).eps * abs(search.value)
        move = None if is_rounding else descent.step(start, matrix, proposal)
        if move is not None:
            search.accept(move.end)
            search.pairs.add(start, move.end)
        yield proposal, matrix
        if move is None:
            return
        dense = _updated(dense, start, move.end)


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
