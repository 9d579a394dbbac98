"""Convex operators against CVXPY, and their root finds against bisection."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.prox.cases import draw, each, spread, steps_for
from torchprox import prox
from torchprox.prox import roots


def model(op, z, shape):
    """The penalty and the constraints of `op` on the flat variable `z`, from their definitions."""
    index = np.arange(z.size).reshape(shape)
    dim = getattr(op, "dim", None)
    parts = [z] if dim is None else [z[index.take(i, dim).ravel()] for i in range(shape[dim])]

    def flat(setting):
        return np.broadcast_to(np.asarray(setting), shape).ravel()

    def group_norms():
        return sum(cp.norm2(part) * (part.size**0.5 if op.scale_by_size else 1) for part in parts)

    def jumps(dim):
        return z[np.delete(index, 0, dim).ravel()] - z[np.delete(index, -1, dim).ravel()]

    match op:
        case prox.Sum():
            penalties, constraints = zip(*(model(term, z, shape) for term in op.terms), strict=True)
            return sum(penalties), [each for some in constraints for each in some]
        case prox.TotalVariation():
            return op.weight * sum(cp.norm1(jumps(dim)) for dim in op.dims), []
        case prox.L1():
            return flat(op.weight) @ cp.abs(z), []
        case prox.ElasticNet():
            return flat(op.l1) @ cp.abs(z) + flat(op.l2) @ cp.square(cp.abs(z)) / 2, []
        case prox.GroupLasso():
            return op.weight * group_norms(), []
        case prox.SparseGroupLasso():
            return op.l1 * cp.norm1(z) + op.group * group_norms(), []
        case prox.Nuclear():
            return op.weight * cp.normNuc(cp.reshape(z, (shape[0], z.size // shape[0]), order="C")), []
    constraints = {
        prox.Box: lambda: [z >= flat(op.lower), z <= flat(op.upper)],
        prox.NonNegative: lambda: [z >= 0],
        prox.L2Ball: lambda: [cp.norm2(part) <= op.radius for part in parts],
        prox.NonNegativeBall: lambda: [z >= 0, *(cp.norm2(part) <= op.radius for part in parts)],
        prox.L1Ball: lambda: [cp.norm1(part) <= op.radius for part in parts],
        prox.Simplex: lambda: [z >= 0, *(cp.sum(part) == op.total for part in parts)],
    }
    return cp.Constant(0.0), constraints[type(op)]()


def solve(op, x, step):
    """The map's problem once solved, with its variable and its penalty."""
    z = cp.Variable(x.numel(), complex=x.is_complex())
    penalty, constraints = model(op, z, tuple(x.shape))
    scales = np.broadcast_to(2 * np.asarray(step), x.shape).ravel() ** -0.5
    distance = cp.sum_squares(cp.multiply(scales, z - x.numpy().ravel()))
    problem = cp.Problem(cp.Minimize(penalty + distance), constraints)
    problem.solve(cp.CLARABEL)
    return problem, z, penalty


def assert_matches_solver(op, x, step):
    problem, z, penalty = solve(op, x, step)
    ours = op(x, step)
    assert_close(ours, torch.from_numpy(z.value).reshape(x.shape), atol=1e-3, rtol=0)
    # The solver's objective is far more accurate than its minimiser, so that is the sharp comparison.
    best = problem.value
    z.value = ours.numpy().ravel()
    assert problem.objective.value <= best + 1e-7 * max(best, 1)
    assert all(np.max(constraint.violation()) < 1e-12 for constraint in problem.constraints)
    assert op.value(ours).item() == pytest.approx(penalty.value, abs=1e-12)


@each(lambda op: op.convex)
@pytest.mark.parametrize("shape", [(4, 6), (3, 2, 2, 2)])
def test_matches_cvxpy(op, shape):
    x = draw(shape) * torch.linspace(0.2, 2, shape[0]).reshape(-1, *[1] * (len(shape) - 1))
    for step in steps_for(op, shape):
        assert_matches_solver(op, x, step)


@each(lambda op: op.convex)
def test_matches_cvxpy_at_a_large_step(op):
    assert_matches_solver(op, 8 * draw((3, 4)), 10 * steps_for(op, (3, 4))[-1])


@each(
    lambda op: isinstance(op, prox.L1 | prox.ElasticNet | prox.SparseGroupLasso | prox.L2Ball | prox.L1Ball)
)
def test_complex_matches_cvxpy(op):
    for step in steps_for(op, (3, 4)):
        assert_matches_solver(op, 2 * draw((3, 4), dtype=torch.complex128), step)


def test_tensor_settings_match_cvxpy():
    column, row = spread((3, 1), 1), spread((4,), 1, seed=1)
    for op in [prox.L1(column), prox.ElasticNet(row, column), prox.Box(-row, 0.2), prox.Box(-row, column)]:
        for step in steps_for(op, (3, 4)):
            assert_matches_solver(op, 2 * draw((3, 4)), step)


def bisect(too_small, rows):
    """The positive number for each row at which `too_small` turns false, searched on a log scale."""
    low, high = (torch.full((rows, 1), end, dtype=torch.float64) for end in (1e-60, 1e60))
    for _ in range(70):
        middle = (low * high).sqrt()
        up = too_small(middle)
        low, high = torch.where(up, middle, low), torch.where(up, high, middle)
    return high


def by_bisection(op, x, step):
    def norm(rows, order=2):
        return rows.norm(order, dim=1, keepdim=True)

    if isinstance(op, prox.GroupLasso):
        root = bisect(lambda r: norm(x / (r + op.weight * step)) > 1, len(x))
        return x * root / (root + op.weight * step)
    if isinstance(op, prox.L2Ball):
        return x / (1 + step * bisect(lambda r: norm(x / (1 + r * step)) > op.radius, len(x)))
    root = bisect(lambda r: norm((x.abs() - r * step).relu(), 1) > op.radius, len(x))
    return x.sign() * (x.abs() - root * step).relu()


@pytest.mark.parametrize("op", [prox.GroupLasso(1.0), prox.L2Ball(1.0, 0), prox.L1Ball(1.0, 0)], ids=repr)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("readable", [True, False], ids=["early exit", "fixed work"])
def test_steps_over_twelve_decades(op, dtype, readable, monkeypatch):
    monkeypatch.setattr(roots, "can_read", lambda x: readable)
    for width in (2, 5, 60):
        x = (draw((200, width)) * spread((200, width), 4, seed=1) * spread((200, 1), 4, seed=2)).to(dtype)
        step = (spread(x.shape, 12) * spread((200, 1), 8, seed=3)).to(dtype)
        error = (op(x, step) - by_bisection(op, x.double(), step.double())).abs()
        assert (error <= 64 * torch.finfo(dtype).eps * x.norm(dim=1, keepdim=True)).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_fixed_iteration_count_covers_a_root_next_to_a_pole(dtype):
    sizes = torch.stack([torch.logspace(-15, -1, 50), torch.ones(50)], 1).to(dtype)
    offsets = torch.tensor([1e-30, 1.0], dtype=dtype).expand(50, 2)
    residual = (sizes / (offsets + roots.norm_root(sizes, offsets))).norm(dim=1) - 1
    assert residual.abs().max() <= 4 * torch.finfo(dtype).eps


@pytest.mark.parametrize("readable", [True, False], ids=["early exit", "fixed work"])
def test_simplex_of_entries_that_dwarf_the_total(readable, monkeypatch):
    monkeypatch.setattr(roots, "can_read", lambda x: readable)
    x = torch.tensor([[1e12, 0.0, -1e12], [1e12, 1e12, 0.0], [-1e12, -2e12, -3e12], [0.0, 0.0, 0.0]])
    expected = torch.tensor([[1, 0, 0], [0.5, 0.5, 0], [1, 0, 0], [1 / 3] * 3])
    assert_close(prox.Simplex(1.0, dim=0)(x, 1.0), expected)


def test_a_group_is_zero_exactly_when_its_optimality_condition_says_so():
    x, step = draw((300, 4)), spread((300, 4), 2)
    dead = (x / step).norm(dim=1) <= 5
    assert 50 < dead.sum() < 250
    assert torch.equal(prox.GroupLasso(5.0)(x, step) == 0, dead[:, None].expand_as(x))


@pytest.mark.parametrize("cls", [prox.L2Ball, prox.NonNegativeBall, prox.L1Ball, prox.Simplex])
def test_size_zero_leaves_only_the_origin(cls):
    for step in steps_for(cls, (3, 4)):
        assert not cls(0)(draw((3, 4)), step).any()
