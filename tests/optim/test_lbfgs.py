"""ProxLBFGS against a dense BFGS matrix and a subproblem solved by plain iteration."""

import numpy as np
import pytest
import torch

import torchprox
from tests.optim import literal
from tests.optim.problem import BATCHES, SIZE, START, STEPS, Ours, assert_same_path, grad, hessian
from torchprox.prox import L0, GroupLasso

SETTINGS = dict(lr=0.02, history_size=3, pair_interval=4)
HESSIAN_ROWS = np.arange(25)


def exact(k, mean, old):
    return hessian(mean, HESSIAN_ROWS) @ (mean - old)


def build(ours, **settings):
    closures = dict(full_closure=ours.full_closure, hessian_loss=lambda: ours.loss(HESSIAN_ROWS))
    return torchprox.ProxLBFGS(ours.groups, **closures | SETTINGS | settings)


def check(path, estimate, curvature=exact, lr_power=0.0):
    assert_same_path(path, literal.lbfgs(0.02, estimate, curvature, 3, 4, lr_power), 1e-6)


def snapshot_estimate(snapshots, delay):
    points = {}

    def estimate(k, x):
        points[k] = x
        w = points[max(j for j in snapshots if j + delay <= k or j == 0)]
        return grad(x, BATCHES[k]) - grad(w, BATCHES[k]) + grad(w)

    return estimate


@pytest.mark.parametrize("solver", ["ssn", "fista", "ista"])
def test_loopless(solver):
    ours = Ours()
    optimizer = build(ours, refresh_prob=0.2, solver=solver)
    check(ours.run(optimizer), snapshot_estimate(ours.snapshots, delay=1))
    assert optimizer.last_solution.solver == solver


def test_svrg_with_damped_gradient_differences():
    ours = Ours()
    path = ours.run(build(ours, estimator="svrg", refresh_prob=1 / 7, hessian_loss=None, damping=0.3))
    assert ours.snapshots == list(range(0, STEPS, 7))

    def difference(k, mean, old):
        return grad(mean, BATCHES[k]) - grad(old, BATCHES[k]) + 0.3 * (mean - old)

    check(path, snapshot_estimate(ours.snapshots, delay=0), difference)


def test_minibatch_with_a_falling_step():
    ours = Ours()
    check(
        ours.run(build(ours, estimator="minibatch", lr_power=0.5)),
        lambda k, x: grad(x, BATCHES[k]),
        lr_power=0.5,
    )
    assert not ours.snapshots


@pytest.mark.parametrize("num_batches", [8, None])
def test_saga(num_batches):
    ours, order, table = Ours(), np.random.default_rng(1).integers(8, size=STEPS), np.zeros((8, SIZE))
    fixed = np.arange(40).reshape(8, 5)
    optimizer = build(ours, estimator="saga", num_batches=num_batches)
    with pytest.raises(RuntimeError, match="batch_index"):
        optimizer.step(ours.closure(fixed[0]))
    path = ours.run(optimizer, lambda k: [ours.closure(fixed[order[k]]), order[k]])

    def estimate(k, x):
        g = grad(x, fixed[order[k]])
        v = g - table[order[k]] + table.sum(0) / (num_batches or order[: k + 1].max() + 1)
        table[order[k]] = g
        return v

    check(path, estimate)


def test_sega():
    ours, sketches = Ours(), [np.zeros(SIZE)]
    optimizer = build(ours, estimator="sega", sketch_fraction=0.3)

    def record():
        sketches.append(np.concatenate([optimizer.state[p]["sketch"].numpy().ravel() for p in ours.parts]))

    path = ours.run(optimizer, after=record)
    masks, h = np.diff(sketches, axis=0) != 0, np.zeros(SIZE)
    assert masks.mean() == pytest.approx(0.3, abs=0.05)

    def estimate(k, x):
        change = masks[k] * (grad(x, BATCHES[k]) - h)
        v = h + change / 0.3
        h[:] += change
        return v

    check(path, estimate)


def test_pairs_of_negative_curvature_are_skipped():
    ours = Ours()
    optimizer = build(ours, refresh_prob=0.2, hessian_loss=lambda: -ours.loss(HESSIAN_ROWS))
    assert_same_path(ours.run(optimizer), literal.loopless(0.02, ours.snapshots))
    assert optimizer.last_solution is None


def test_other_convex_operators_fall_back_to_fista_and_reach_a_stationary_point():
    ours = Ours(START)
    ours.groups[0]["prox"] = GroupLasso(0.05)
    optimizer = build(ours, refresh_prob=0.5, lr=0.3)
    ours.run(optimizer, lambda k: [ours.closure(np.arange(40))], steps=80)
    assert optimizer.last_solution.solver == "fista"
    assert torchprox.stationarity(optimizer) < 1e-6


def test_what_it_cannot_do_is_refused():
    ours = Ours()
    with pytest.raises(ValueError, match="convex"):
        torchprox.ProxLBFGS(ours.parts, 0.1, estimator="minibatch", prox=L0(0.1))
    with pytest.raises(TypeError, match="refresh_prob"):
        build(ours)
    with pytest.raises(RuntimeError, match="not call backward"):
        ours.run(build(ours, refresh_prob=0.2, hessian_loss=ours.closure(HESSIAN_ROWS)))
    assert all(torch.isfinite(part).all() for part in ours.parts)
