"""Rounds of proximal quasi-Newton steps, until there is a verdict.

Small falls alone prove little: where weights nearly depend on each other, L-BFGS crawls along a flat valley.
So each round ends in the best test that the problem allows:

1. With few weights that are not held at zero, steps in the metric of the exact Hessian.
2. With rows, steps in a dense metric for the weights that depend on each other most, and a small gradient.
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
from torchprox.solver.descent import Iterate, Pairs, Proposal
from torchprox.solver.matrix import DenseMatrix
from torchprox.solver.subproblem import is_piecewise

PATIENCE = 3
"""After this many rounds in a row that gain nothing, the fit is stuck."""
NEWTON_STEPS = 4
DENSE_STEPS = 25
"""The most steps on one measurement: of the Hessian, and of the estimate from rows."""
DENSE_ITERATIONS = 1000
"""For their subproblem, where its own Newton's method does not apply."""
FLATTEST = 1e-8
"""The flattest valley that a small gradient rules out, as a share of a weight's own curvature."""
LARGE_DATA = 1 << 24
"""In rows × weights."""
HESSIAN_FLOOR = 1e-14
ROWS_FLOOR = 1e-12
"""The least eigenvalue that each dense metric can tell from zero, as a share of its greatest."""
BELOW_FLOOR = 1e6
"""An axis at the floor may be this many times flatter still."""


def minimise(search: Search, goal: float = -math.inf) -> Reason | None:
    """Take steps until there is a reason to stop, or else until the objective is below ``goal``."""
    # A network is left to L-BFGS first, as a long step could saturate it.
    prefers_newton = hessian.is_cheap(search.objective) and not search.start.hidden.any()
    limit = min(max(len(search.iterate.x), 2 * lbfgs.WINDOW), 200)
    at_round_start = search.value
    if prefers_newton:
        lbfgs_gain = math.inf
    else:
        lbfgs_gain = 0.0 if lbfgs.on_samples(search) else lbfgs.on_all_rows(search, limit)
    least_unseen = math.inf
    idle_rounds = 0
    while True:
        before_test = search.value
        exact = _test_by_hessian(search)
        findings = exact or _test_by_rows(search, lbfgs_gain) or _test_by_gradient(search, lbfgs_gain)
        test_gain = before_test - search.value
        if search.value < goal:
            return None

        has_gained = at_round_start - search.value > search.negligible / 10
        sees_further = findings.unseen < least_unseen / 2
        idle_rounds = 0 if has_gained or sees_further else idle_rounds + 1
        least_unseen = min(least_unseen, findings.unseen)
        has_widened = _rounding_may_mislead(search, idle_rounds) and search.widen()
        if has_widened:
            idle_rounds = 0
        elif reason := verdict(search, findings, is_stuck=idle_rounds >= PATIENCE):
            return reason

        at_round_start = search.value
        newton_works = exact is not None and test_gain > exact.seen / 4
        if not (prefers_newton and newton_works):
            test_beat_lbfgs = test_gain > limit * lbfgs_gain / lbfgs.WINDOW
            limit = lbfgs.WINDOW if test_beat_lbfgs else 2 * limit
            search.measure_coordinates()
            lbfgs_gain = lbfgs.on_all_rows(search, limit)


def _rounding_may_mislead(search: Search, idle_rounds: int) -> bool:
    """Whether the steps are failing, or the weights' effects cancel so far that a valley could be hidden."""
    eps = search.objective.eps
    if eps <= torch.finfo(torch.float64).eps:
        return False
    noise = eps**2 * float(search.estimator.uncentred_curvature.dot(search.best.x.square()))
    return idle_rounds > 1 or noise > FLATTEST * abs(search.value)


def _test_by_hessian(search: Search) -> Findings | None:
    """Measure the Hessian, and step in it."""
    objective = search.objective
    has_few = len(search.iterate.x) <= hessian.FEW_WEIGHTS
    covered = torch.ones_like(search.iterate.x, dtype=torch.bool) if has_few else search.moving()
    indices = covered.nonzero().flatten()
    if not hessian.is_affordable(objective, len(indices)):
        return None
    search.widen()
    if not objective.is_widened:
        return None
    old = search.coordinates
    matrix = hessian.hessian(objective, search.best.x, old, indices)
    if matrix is None:
        return None
    diagonal = torch.zeros_like(old.scale).index_copy_(0, indices, matrix.diagonal())
    search.rescale(torch.where(diagonal > ROWS_FLOOR, diagonal * old.scale**2, old.curvature), old.centring)
    ratios = (old.scale / search.coordinates.scale)[indices]
    findings = _newton_steps(search, Dense(indices, matrix * ratios.outer(ratios)))
    has_newcomers = not has_few and (search.moving() & ~covered).any()
    return findings._replace(unseen=math.inf) if has_newcomers else findings


def _newton_steps(search: Search, dense: Dense) -> Findings:
    """One small promise proves nothing: an outlier's curvature can dwarf the rest, until it dies away."""
    floor = HESSIAN_FLOOR
    steepest = search.gradient_step().promised if len(dense.indices) > hessian.AT_ONCE else 0.0
    if steepest > search.negligible:  # far from the end, flat axes only cost time
        floor = steepest / (steepest + abs(search.value)) / 100
    is_solved_exactly = is_piecewise(search.coordinates.blocks)
    share = FLATTEST if is_solved_exactly else 1e-3
    promises = []
    first_value = search.value
    for proposal, matrix in itertools.islice(_dense_steps(search, dense, floor), NEWTON_STEPS):
        promises.append(proposal.promised)
        behind_the_promise = _beyond_rounding(search, proposal.promised) / share
        along_flat_axes = BELOW_FLOOR * matrix.curvature_at_floor(proposal.step)
        unseen = proposal.shortfall + behind_the_promise + along_flat_axes
        if behind_the_promise <= search.negligible:
            break
    return Findings(max(promises[0], first_value - search.value), unseen)


def _test_by_rows(search: Search, lbfgs_gain: float) -> Findings | None:
    """Estimate a dense metric, and step in it for as long as that is thrice as quick as L-BFGS."""
    if not isinstance(search.estimator, FromRows):
        return None
    search.measure_coordinates()
    moving = search.moving()
    dense = search.estimator.dense(search.best, search.value, search.coordinates, moving)
    if dense is None:
        return None
    values = [search.value]
    steps = _dense_steps(search, _calibrated(dense, search.pairs), ROWS_FLOOR)
    for number, (proposal, _) in enumerate(steps, 1):
        values.append(search.value)
        gain = values[0] - search.value
        if max(proposal.promised, values[-2] - search.value) <= search.negligible / 10:
            break
        is_slower = lbfgs_gain > max(search.negligible, lbfgs.WINDOW * gain / (3 * number))
        if number == DENSE_STEPS or (number >= 3 and is_slower):
            break
    flattest = 1.0
    if moving.index_fill(0, dense.indices, False).any():  # the dense metric does not cover them all
        is_large = search.objective.rows * len(moving) > LARGE_DATA
        flattest = lbfgs.FLATTEST_ON_LARGE_DATA if is_large else FLATTEST
    rest = _test_by_gradient(search, lbfgs_gain, flattest)
    return Findings(max(2 * gain, rest.seen), max(proposal.shortfall, rest.unseen))


def _test_by_gradient(search: Search, lbfgs_gain: float, flattest: float = FLATTEST) -> Findings:
    """From now on L-BFGS must go on until the gradient is small enough for this test."""
    search.fineness = min(100 * flattest, 1.0)
    promised = search.gradient_step().promised
    return Findings(max(promised, lbfgs_gain), _beyond_rounding(search, promised) / flattest)


def _beyond_rounding(search: Search, promised: float) -> float:
    return max(promised - 8 * torch.finfo(torch.float64).eps * abs(search.value), 0.0)


def _dense_steps(search: Search, dense: Dense, floor: float) -> Iterator[tuple[Proposal, DenseMatrix]]:
    """Step in the metric, which learns by BFGS, until a step fails. Yields what each was made from.

    No eigenvalue is below ``floor`` times the greatest.
    """
    descent = search.descent()
    descent.inner_iterations = DENSE_ITERATIONS
    # ADMM would never finish along a flat axis.
    raised_to = floor if is_piecewise(descent.blocks) else max(floor, FLATTEST)
    while True:
        start = search.iterate
        matrix = DenseMatrix(*dense, len(start.x), floor, raised_to)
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
    """Scaled to the curvature that the latest steps have met, as overstating it would hide a gain."""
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
