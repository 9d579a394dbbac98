"""Sums against CVXPY and against a search over all supports, and the operators under the optimizers."""

import itertools

import cvxpy as cp
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox
from tests.compare import through_a_file
from tests.prox.cases import draw, objective, spread, steps_for
from tests.prox.test_convex import assert_matches_solver, model, solve
from torchprox import prox
from torchprox.prox import sums

TERMS = [
    prox.L1(0.3),
    prox.ElasticNet(0.2, 0.5),
    prox.NonNegative(),
    prox.Box(-0.3, 0.6),
    prox.GroupLasso(0.6),
    prox.GroupLasso(0.4, dim=1),
    prox.TotalVariation(0.3),
    prox.Nuclear(0.5),
    prox.L2Ball(1.1),
    prox.L1Ball(2.5),
    prox.Simplex(1.2),
]
PAIRS = [a + b for a, b in itertools.combinations(TERMS, 2)]
TRIPLES = [
    prox.L1(0.2) + prox.TotalVariation(0.3) + prox.GroupLasso(0.5),
    prox.SparseGroupLasso(0.1, 0.4) + prox.GroupLasso(0.4, dim=1) + prox.Box(-0.3, 0.6),
]


def solved(op, x, step):
    _, z, _ = solve(op, x, step)
    return torch.from_numpy(z.value).view(x.shape)


@pytest.mark.parametrize("op", PAIRS + TRIPLES, ids=repr)
def test_a_convex_sum_matches_cvxpy_with_exact_zeros_and_constraints(op):
    x = draw((3, 4))
    for step in steps_for(op, x.shape):
        ours, theirs = op(x, step), solved(op, x, step)
        assert_close(ours, theirs, atol=3e-4, rtol=0)
        assert op.value(ours).isfinite()
        if any(isinstance(term, prox.L1 | prox.NonNegative) for term in op.terms):
            assert not ours[theirs.abs() < 1e-8].any()


@pytest.mark.parametrize(
    "op",
    [
        prox.ElasticNet(0.2, 0.5) + prox.Box(0.1, 0.6),
        prox.NonNegative() + prox.GroupLasso(0.6),
        prox.L1(0.2) + prox.Simplex(1.0),
        prox.TotalVariation(0.3) + prox.L1(0.2) + prox.Box(-0.5, 0.5),
    ],
    ids=repr,
)
def test_these_sums_need_no_iteration(op, monkeypatch):
    monkeypatch.setattr(sums, "dykstra", pytest.fail)
    for step in steps_for(op, (3, 4)):
        assert_matches_solver(op, draw((3, 4)), step)


def test_a_piecewise_sum_keeps_the_kernel_and_the_newton_solver():
    op = prox.L1(0.2) + prox.Box(-0.3, 0.6)
    assert op.coefficients() is not None and op.piecewise() is not None
    assert (op + prox.L2Ball(1.0)).piecewise() is None


@pytest.mark.parametrize(
    "op",
    [prox.TopK(2) + prox.L1(0.3), prox.TopK(2) + prox.NonNegative(), prox.L0(0.3) + prox.NonNegative()],
    ids=repr,
)
def test_a_nonconvex_sum_matches_a_search_over_all_supports(op):
    convex = op.terms[1]
    for seed in range(5):
        x = draw((5,), seed)
        for step in steps_for(op, x.shape, seed):
            supports = map(torch.tensor, itertools.product([0, 1], repeat=len(x)))
            least = min(objective(op, convex(x, step) * support, x, step) for support in supports)
            assert_close(objective(op, op(x, step), x, step), least)


def test_sums_without_an_answer_are_refused():
    with pytest.raises(ValueError, match="nonconvex"):
        prox.MCP(0.1) + prox.L2Ball(1.0)
    with pytest.raises(ValueError, match="nothing lies in"):
        prox.Box(2.0, 3.0) + prox.L2Ball(1.0)
    with pytest.raises(TypeError):
        prox.L1(0.1) + 1.0


@pytest.mark.parametrize("shape, dims", [((5, 6), (0, 1)), ((2, 3, 4), (0, 1, 2)), ((2, 4, 4), (-2, -1))])
def test_total_variation_along_several_dimensions_matches_cvxpy(shape, dims):
    x = draw(shape)
    for step in (0.6, spread(shape, 2)):
        expected = solved(prox.TotalVariation(0.3, dims), x, step)
        assert_close(prox.TotalVariation(0.3, dims)(x, step), expected, atol=3e-3, rtol=0)
        assert_close(prox.TotalVariation(0.3, dims, tolerance=1e-8)(x, step), expected, atol=1e-4, rtol=0)


def test_the_runs_of_a_long_signal_are_exactly_flat():
    x = draw((300,)).cumsum(0)
    op = prox.TotalVariation(2.0)
    assert_matches_solver(op, x, 1.0)
    jumps = op(x, 1.0).diff().abs()
    assert (jumps == 0).sum() > 100 and jumps[jumps > 0].min() > 1e-6


def test_the_sphere_matches_a_search_over_the_circle():
    angles = torch.linspace(0, 2 * torch.pi, 200_001, dtype=torch.float64)
    circle = torch.stack([angles.cos(), angles.sin()], 1)
    for seed, x in enumerate([draw((2,)), 0.1 * draw((2,), 1), torch.tensor([0.0, 0.01]).double()]):
        for step in (spread((2,), 3, seed), spread((2,), 3, seed).flip(0)):
            least = ((circle - x).square() / (2 * step)).sum(1).min()
            assert_close(
                objective(prox.Sphere(), prox.Sphere()(x, step), x, step), least, atol=1e-7, rtol=1e-7
            )


def test_orthogonal_and_rank_match_their_formulas_by_eigenvalues():
    x = draw((3, 5))
    values, vectors = torch.linalg.eigh(x @ x.T)
    assert_close(prox.Orthogonal()(x, 1.0), vectors / values.sqrt() @ vectors.T @ x)
    assert_close(prox.Rank(2)(x, 1.0), vectors[:, 1:] @ vectors[:, 1:].T @ x)


@pytest.mark.parametrize(
    "op", [prox.Nuclear(0.7), prox.Rank(1), prox.Orthogonal(), prox.Sphere(dim=0)], ids=repr
)
def test_adam_reaches_the_nearest_point(op):
    """The minimiser of ½‖x − target‖² + h(x) is the map of the target at step 1."""
    target = draw((3, 4)) * torch.tensor([0.2, 1.0, 3.0, 0.5])
    x = (target + 0.3 * draw((3, 4), 1)).requires_grad_()
    optimizer = torchprox.ProxAdamW([x], 0.3, prox=op, weight_decay=0.0)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 500)
    for _ in range(500):
        x.grad = x.detach() - target
        optimizer.step()
        schedule.step()
    assert_close(x.detach(), op(target, 1.0), atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    "op",
    [
        prox.L1(0.05) + prox.Box(-0.2, 0.4),
        prox.TotalVariation(0.05) + prox.NonNegative(),
        prox.TotalVariation(0.03, dims=(0, 1)),
        prox.GroupLasso(0.1, dim=1) + prox.L1Ball(1.5),
    ],
    ids=repr,
)
def test_fit_matches_cvxpy(op):
    x, y = draw((40, 4)), draw((40, 3), 1)
    layer = nn.Linear(4, 3, bias=False).double()
    result = torchprox.fit(layer, (x, y), lambda batch: (layer(batch[0]) - batch[1]).square().mean(), op)

    z = cp.Variable(12)
    penalty, constraints = model(op, z, (3, 4))
    loss = cp.sum_squares(x.numpy() @ cp.reshape(z, (3, 4), order="C").T - y.numpy()) / y.numel()
    least = cp.Problem(cp.Minimize(loss + penalty), constraints).solve(cp.CLARABEL)
    assert result.converged
    assert result.objective == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("op", [prox.Rank(1), prox.Orthogonal(), prox.Sphere(dim=0)], ids=repr)
def test_fit_reaches_the_nearest_point_of_a_curved_set(op):
    target, x = draw((3, 4)), torch.eye(4, dtype=torch.float64)
    layer = nn.Linear(4, 3, bias=False).double()
    torchprox.fit(
        layer, (x, target.T), lambda batch: (layer(batch[0]) - batch[1]).square().mean(), op, tol=1e-8
    )
    assert_close(layer.weight.detach(), op(target, 1.0), atol=1e-3, rtol=0)


def test_a_sum_comes_back_from_a_checkpoint():
    op = prox.TotalVariation(0.3, dims=(0, 1)) + prox.Box(-torch.ones(4), 1.0)
    saved, loaded = (torchprox.ProxSGD([nn.Parameter(draw((3, 4)))], 0.1, prox=each) for each in (op, None))
    loaded.load_state_dict(through_a_file(saved.state_dict()))
    assert loaded.param_groups[0]["prox"] == op
