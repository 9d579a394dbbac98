"""The entry point: check the arguments, choose the method and run it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.prox.base import Hook, Operator
from torchprox.solver.active_set import active_set, piecewise_terms
from torchprox.solver.admm import admm
from torchprox.solver.blocks import Block, check_solvable
from torchprox.solver.matrix import DenseMatrix, LBFGSMatrix, check_vector
from torchprox.solver.newton import newton
from torchprox.solver.proximal_gradient import proximal_gradient
from torchprox.solver.stopping import ConvergenceError, Stopping, StoppingAtLimit
from torchprox.solver.subproblem import Subproblem

SOLVERS = ("ssn", "fista", "ista")
SINGLE_TOLERANCE = 1e-4
"""The residual that float32 arithmetic reaches with a margin."""
ROUGH_TOLERANCE = 1e-3
ROUGH_NEWTON_LIMIT = 100


class Solution(NamedTuple):
    """What `solve` returns.

    Attributes:
        point: The minimiser, in the dtype and on the device of ``x``. It is an output of the proximal map,
            so its zeros are exact and it meets the constraints.
        iterations: The Newton or proximal gradient iterations taken.
        residual: The relative residual reached, before ``point`` is rounded to its dtype. It exceeds the
            tolerance only where rounding allows no better.
        solver: The method that ran: ``"fista"`` where ``"ssn"`` had to fall back.
    """

    point: Tensor
    iterations: int
    residual: float
    solver: str


@torch.no_grad()
def solve(
    matrix: LBFGSMatrix,
    x: Tensor,
    gradient: Tensor,
    blocks: Sequence[Block] | None = None,
    *,
    prox: Operator | Hook | None = None,
    lr: float | None = None,
    solver: str = "ssn",
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Solution:
    """Take a proximal step from ``x`` in the metric of an L-BFGS matrix ``B``.

    With ``D`` the diagonal matrix of the blocks' step sizes, and ``h`` the sum of their regularisers::

        minimise over z:   gradientᵀ(z − x) + ½ ‖D^{-1/2}(z − x)‖²_B + h(z)

    For one step size the middle term is ``‖z − x‖²_B / (2·lr)``. A block with ``lr = 0`` is held fixed.
    The arithmetic is in float64, unless ``x``, the matrix and the tolerance all allow float32. No state
    passes from one call to the next, so equal inputs give equal bits.

    Args:
        matrix: ``B``.
        x: The current point, flat and real.
        gradient: The gradient of the smooth term at ``x``, or an estimate of it.
        blocks: The consecutive stretches of ``x``, each with its shape, operator and step size.
        prox: Instead of ``blocks``, one operator for all of ``x``.
        lr: Instead of ``blocks``, one step size for all of ``x``; 1 by default.
        solver: ``"ssn"`` (semismooth Newton), ``"fista"`` or ``"ista"``. Newton handles any mix of L1,
            elastic net, boxes and no regulariser. For other operators, callables, and complex blocks with
            an operator, it falls back to FISTA, whose iterations grow as the root of B's condition number.
        tolerance: The residual to reach: the norm of a subgradient of the objective at ``z``, relative to
            the norm of the gradient mapping at ``x``. By default 1e-8 for a float64 ``x``, otherwise 1e-6,
            or 1e-4 where the arithmetic is in float32 (see `LBFGSMatrix`; a lower value forces float64).
            A solve that stalls at the level of its rounding errors also counts as converged.
        max_iterations: By default 10,000 for Newton, and for the others what B's condition number calls
            for, up to a million.

    Raises:
        ConvergenceError: If the iterations run out.
        ValueError: If an operator is not convex, or an input is not finite or has the wrong size.

    Examples:
        >>> from torchprox.prox import L1
        >>> matrix = LBFGSMatrix(torch.tensor([[1.0, 0.0]]), torch.tensor([[2.0, 1.0]]))
        >>> x, gradient = torch.zeros(2), torch.tensor([-3.0, -0.5])
        >>> solve(matrix, x, gradient, prox=L1(1.0), lr=0.5).point
        tensor([0.5000, 0.0000])

    Reference:
        Song, Wang, Yuan and Yue, "A Single-Loop Stochastic Proximal Quasi-Newton Method for Large-Scale
        Nonsmooth Convex Optimization", section 5.
    """
    if not isinstance(matrix, LBFGSMatrix):
        raise TypeError(f"matrix must be an LBFGSMatrix, got {type(matrix).__name__}; use LBFGSMatrix(s, y).")
    check_vector("x", x, matrix.shape[0])
    check_vector("gradient", gradient, matrix.shape[0])
    _check_settings(solver, tolerance, max_iterations)

    problem = _pose(matrix, x, gradient, _resolve_blocks(blocks, prox, lr, len(x)), tolerance)
    if tolerance is None:
        tolerance = 1e-8 if x.dtype == torch.float64 else 1e-6
        tolerance = SINGLE_TOLERANCE if problem.force.dtype == torch.float32 else tolerance
    if solver == "ssn" and not problem.piecewise:
        solver = "fista"
    stopping = Stopping(problem, solver, tolerance, max_iterations)
    with torch.autocast(problem.basis.device.type, enabled=False):
        if problem.reference == 0:  # x is a fixed point in one metric, and so in all
            step, stopping.residual = problem.start, 0.0
        elif solver == "ssn":
            step = newton(problem, stopping)
        else:
            step = proximal_gradient(problem, stopping, accelerate=solver == "fista")
    return Solution(
        problem.point(step).to(x.dtype).to(x.device), stopping.iterations, stopping.residual, solver
    )


@torch.no_grad()
def solve_roughly(
    matrix: LBFGSMatrix,
    x: Tensor,
    gradient: Tensor,
    blocks: Sequence[Block],
    max_iterations: int,
    negligible: float,
) -> tuple[Tensor, float]:
    """The point of `solve` in float64, for a caller that checks it by a line search.

    Newton's method or the active set solves what it can. Other convex operators get at most
    ``max_iterations`` of ADMM, and nonconvex ones as many of FISTA. It also returns the bound of `admm`, or
    0.
    """
    if isinstance(matrix, DenseMatrix) and (terms := piecewise_terms(blocks, x)) is not None:
        own = matrix.indices
        z, shortfall = active_set(matrix.entries / blocks[0].lr, x[own], gradient[own], terms[:, own])
        return x.index_copy(0, own, z), shortfall
    problem = Subproblem(matrix, x, gradient, blocks, torch.float64)
    if problem.reference == 0 or matrix.least_eigenvalue == matrix.greatest_eigenvalue:
        return problem.point(problem.start), 0.0
    if problem.piecewise:
        with suppress(ConvergenceError):
            return problem.point(newton(problem, Stopping(problem, "ssn", 1e-8, ROUGH_NEWTON_LIMIT))), 0.0
    if all(getattr(block.prox, "convex", True) for block in blocks):
        step, shortfall = admm(problem, matrix, max_iterations, negligible)
        return problem.point(step), shortfall
    stopping = StoppingAtLimit(problem, "fista", ROUGH_TOLERANCE, max_iterations)
    return problem.point(proximal_gradient(problem, stopping, accelerate=True)), 0.0


def _pose(
    matrix: LBFGSMatrix, x: Tensor, gradient: Tensor, blocks: Sequence[Block], tolerance: float | None
) -> Subproblem:
    """Pose the subproblem in float32, which halves the memory traffic, if its digits and range suffice."""
    loose = tolerance is None or tolerance >= SINGLE_TOLERANCE
    if loose and matrix._basis.dtype == torch.float32 and x.dtype != torch.float64:
        problem = Subproblem(matrix, x, gradient, blocks, torch.float32)
        if all(1e-9 < size < 1e9 for size in (problem.reference, problem.reference / problem.scale)):
            return problem
    return Subproblem(matrix, x, gradient, blocks, torch.float64)


def _check_settings(solver: str, tolerance: float | None, max_iterations: int | None) -> None:
    if solver not in SOLVERS:
        raise ValueError(f"solver must be one of {SOLVERS}, got {solver!r}.")
    if tolerance is not None and not 0 <= tolerance < math.inf:
        raise ValueError(f"tolerance must be finite and at least 0, or None; got {tolerance!r}.")
    if max_iterations is not None and not (isinstance(max_iterations, int) and max_iterations >= 1):
        raise ValueError(f"max_iterations must be a positive integer or None, got {max_iterations!r}.")


def _resolve_blocks(
    blocks: Sequence[Block] | None, prox: Operator | Hook | None, lr: float | None, size: int
) -> Sequence[Block]:
    if blocks is None:
        blocks = [Block((size,), prox, 1.0 if lr is None else lr)]
    elif prox is not None or lr is not None:
        raise ValueError(f"Got blocks as well as prox={prox!r} and lr={lr!r}; set those on each Block.")
    elif not isinstance(blocks, Sequence) or not all(isinstance(block, Block) for block in blocks):
        raise TypeError(f"blocks must be a list of Block, got {blocks!r}; pass a lone operator as prox=.")
    covered = sum(block.size for block in blocks)
    if covered != size:
        raise ValueError(f"blocks must cover the {size} entries of x, got {covered}; check their shapes.")
    for block in blocks:
        check_solvable(block.prox)
    return blocks
