import math

import pytest
import torch

from tests.solver.reference import history, randn
from torchprox.prox import L0, L1, Box, TopK
from torchprox.solver import Block, ConvergenceError, LBFGSMatrix, solve

MATRIX = LBFGSMatrix(*history("oblique", 3, 12))
X, GRADIENT = randn(2, 12, seed=4)


@pytest.mark.parametrize("solver", ["ssn", "fista", "ista"])
def test_running_out_of_iterations_raises(solver):
    message = rf"{solver} solver stopped at a residual of \d.* after 1 iteration.*Raise max_iterations"
    with pytest.raises(ConvergenceError, match=message) as caught:
        solve(MATRIX, X, GRADIENT, prox=L1(1.0), solver=solver, max_iterations=1)
    assert isinstance(caught.value, RuntimeError)


@pytest.mark.parametrize("prox", [lambda x, step: x * math.nan, lambda x, step: x + torch.rand_like(x)])
def test_a_callable_that_is_no_proximal_map_raises(prox):
    with pytest.raises(ConvergenceError, match="convex function's proximal map"):
        solve(LBFGSMatrix(*history("random", 1, 12)), X, GRADIENT, prox=prox)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"prox": L0(0.1)}, ValueError, "must be convex.*L0.*first-order"),
        ({"blocks": [Block((12,), TopK(2), 0.0)]}, ValueError, "must be convex"),
        ({"prox": L1}, TypeError, "pass an instance"),
        ({"prox": L1(torch.ones(5))}, ValueError, "weight"),
        ({"blocks": [Block((6,), Box(0, 1), 1.0, complex=True)]}, ValueError, "real tensor"),
        ({"lr": -1.0}, ValueError, "lr must be.*-1.0"),
        ({"lr": math.nan}, ValueError, "lr must be.*nan"),
        ({"solver": "newton"}, ValueError, "solver must be one of.*'newton'"),
        ({"tolerance": -1.0}, ValueError, "tolerance must be"),
        ({"max_iterations": 0}, ValueError, "max_iterations must be"),
        ({"blocks": [Block((5,), None, 1.0)]}, ValueError, "cover the 12 entries of x, got 5"),
        ({"blocks": [Block((12,), None, 1.0)], "lr": 0.1}, ValueError, "set those on each Block"),
        ({"blocks": L1(1.0)}, TypeError, "as prox="),
        ({"x": X[:5]}, ValueError, r"x must have shape \[12\], got \[5\]"),
        ({"x": X.long()}, TypeError, "x must be real floating point"),
        ({"x": X * math.nan}, ValueError, "x must be finite"),
        ({"gradient": GRADIENT * math.inf, "prox": Box(0, 1)}, ValueError, "gradient must be finite"),
        ({"matrix": torch.eye(12)}, TypeError, "must be an LBFGSMatrix"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        solve(**{"matrix": MATRIX, "x": X, "gradient": GRADIENT} | arguments)


@pytest.mark.parametrize("shape", [12, (-1,), (2.0, 6)])
def test_a_bad_shape_is_refused(shape):
    with pytest.raises(ValueError, match="shape must be a sequence of sizes"):
        Block(shape, None, 1.0)
