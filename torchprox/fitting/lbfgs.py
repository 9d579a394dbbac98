"""Proximal L-BFGS: on all rows, and on large samples of them."""

from __future__ import annotations

import torch
from torch import Tensor

from torchprox.fitting.curvature import DENSE_SIZE
from torchprox.fitting.search import Search
from torchprox.solver.descent import Iterate, Move, penalty

WINDOW = 10
"""L-BFGS has stalled when this many steps, or the last quarter of all, gain less than the tolerance."""
REMEASURE_AT = (5, 20, 80)
"""The steps after which the coordinates are measured again. Later it is every 100 steps."""
MANY_ROWS = 32768
SAMPLE_SIZES = (8192, 16384, 32768)
"""With many rows, most steps are on a sample of one of these sizes."""
SAMPLE_STEPS = 20
FLATTEST_ON_LARGE_DATA = 1e-4
"""Where passes are costly, the flattest valley that is ruled out beyond a dense metric's reach."""


def on_all_rows(search: Search, limit: int) -> float:
    """Take up to ``limit`` steps, or until they stall. Returns what the last `WINDOW` of them gained."""
    falls: list[float] = []
    while len(falls) < limit and not _has_stalled(falls, search.worth_a_step):
        move = search.descent().lbfgs_step(search.iterate, search.pairs, first_curvature=1.0)
        if move is None:
            return 0.0
        search.accept(move.end)
        falls.append(move.fall)
        search.steps += 1
        if search.steps in REMEASURE_AT or search.steps % 100 == 0:
            search.measure_coordinates()
    return sum(falls[-WINDOW:])


def _has_stalled(falls: list[float], negligible: float) -> bool:
    """Whether the last falls of the objective add up to a negligible amount, and are not growing."""
    window = max(WINDOW, len(falls) // 4)
    recent = falls[-window:]
    is_growing = sum(recent[window // 2 :]) > 2 * sum(recent[: window // 2]) + negligible / 100
    return len(falls) >= window and sum(recent) <= negligible and not is_growing


def on_samples(search: Search) -> bool:
    """SVRG with large batches, until it stalls (true) or no sample is large enough to help (false)."""
    objective = search.objective
    if not objective.data.is_row_mean or objective.rows < MANY_ROWS:
        return False
    sizes = [size for size in SAMPLE_SIZES if 4 * size <= objective.rows]
    rounds = 0
    while sizes:
        is_first = rounds == 0 and not search.pairs.s
        end, promised = _sampled_round(search, sizes[0], corrected=not is_first)
        move = _towards(search, end)
        fall = 0.0 if move is None else move.fall
        if move is not None:
            search.accept(move.end)
        rounds += 1
        if rounds in (1, 3):
            search.measure_coordinates()
        if is_first:
            continue
        has_stalled = max(fall, promised) <= search.negligible / 2
        flattest = 1.0 if len(end) <= DENSE_SIZE else FLATTEST_ON_LARGE_DATA
        if has_stalled and search.gradient_step().promised <= flattest * search.negligible:
            return True
        if fall <= promised / 4:
            del sizes[0]
    return False


def _sampled_round(search: Search, rows: int, corrected: bool) -> tuple[Tensor, float]:
    """Minimise the loss of a sample, tilted to have the true gradient here. Returns the end and the fall.

    Far from the minimum the tilt would mislead, so the first round leaves it out.
    """
    batches = search.objective.data.sample(rows / search.objective.rows)
    here = search.evaluate(search.iterate.x, batches)
    assert here is not None  # as the loss on all rows is finite here
    tilt = search.iterate.gradient - here.gradient if corrected else torch.zeros_like(here.x)

    def tilted(u: Tensor) -> Iterate | None:
        found = search.evaluate(u, batches)
        return found and Iterate(u, found.loss + float(tilt.dot(u - here.x)), found.gradient + tilt)

    descent = search.descent()
    descent.evaluate = tilted
    iterate = Iterate(here.x, here.loss, here.gradient + tilt)
    falls: list[float] = []
    while len(falls) < SAMPLE_STEPS:
        move = descent.lbfgs_step(iterate, search.pairs, first_curvature=1.0)
        if move is None:
            break
        iterate = move.end
        falls.append(move.fall)
        if len(falls) >= WINDOW and sum(falls[-3:]) < sum(falls) / 30:
            break
    return iterate.x, sum(falls)


def _towards(search: Search, end: Tensor) -> Move | None:
    """The move to ``end``, or part of the way, if that lowers the objective on all rows."""
    for share in (1.0, 0.3):
        point = search.iterate.x.lerp(end, share)
        found = search.evaluate(point)
        if found is not None:
            fall = search.value - found.loss - penalty(search.coordinates.blocks, point)
            if fall > 0:
                return Move(found, fall)
    return None
