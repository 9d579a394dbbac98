"""When an inner solve is finished, and when it has failed."""

from __future__ import annotations

import math

from torch import Tensor

from torchprox.solver.subproblem import Subproblem

NOISE_MARGIN = 64
"""How far above the estimate of its rounding error a stalled residual may lie."""


class ConvergenceError(RuntimeError):
    """`solve` did not reach its tolerance."""


class Stopping:
    """The one stopping rule of all solvers, on the norm of a subgradient of the subproblem.

    The norm is taken relative to its size at ``x``. An absolute tolerance would be met by standing still
    once the outer method is close or ``lr`` is tiny, and never be met on a problem with large entries.

    Rounding can still put the tolerance out of reach, as when ``x`` is already optimal. So a residual also
    passes if rounding explains it *and* it has not halved in ``patience`` iterations. The estimate of
    rounding is pessimistic, and on its own would stop solves that can do much better.
    """

    def __init__(self, problem: Subproblem, solver: str, tolerance: float, limit: int | None) -> None:
        self.problem, self.solver, self.tolerance = problem, solver, tolerance
        self.condition = problem.greatest / problem.least
        # Each method's rate bounds the iterations that it needs to halve the residual.
        self.patience, default = 2, 10_000
        if solver != "ssn":
            self.patience = 10 + int(8 * math.sqrt(self.condition) if solver == "fista" else self.condition)
            default = min(100 * self.patience, 1_000_000)
        self.limit = default if limit is None else limit
        self.iterations, self.residual = 0, math.inf
        self.restart()

    def restart(self) -> None:
        """Forget the residuals so far, when the solver starts from a new point."""
        self._record, self._record_at = math.inf, self.iterations

    def reached(self, residual: float, step: Tensor, force: Tensor) -> bool:
        """Judge ``step = prox(force, ·)``, whose subgradient has the norm ``residual``."""
        self.residual = residual / self.problem.reference
        if self.residual <= self.tolerance:
            return True
        if not math.isfinite(residual):
            raise self._failure("Check that prox is a convex function's proximal map and stays finite.")
        if residual < self._record / 2:
            self._record, self._record_at = residual, self.iterations
        elif self.iterations - self._record_at >= self.patience:
            if residual <= NOISE_MARGIN * self.problem.noise(step, force):
                return True
            self._record_at += max(1, self.patience // 8)
        return False

    def count(self) -> None:
        """Count the iteration that is about to start, or raise if it is one too many."""
        if self.iterations >= self.limit:
            raise self._failure(self._remedy())
        self.iterations += 1

    def _remedy(self) -> str:
        remedy = "Raise max_iterations or tolerance, or improve the matrix with fewer or damped pairs."
        if not self.problem.piecewise:
            return f"{remedy} If prox is a callable, it must be a convex function's proximal map."
        return remedy if self.solver == "ssn" else f"{remedy} solver='ssn' needs far fewer iterations."

    def _failure(self, remedy: str) -> ConvergenceError:
        return ConvergenceError(
            f"The {self.solver} solver stopped at a residual of {self.residual:.3g} after {self.iterations} "
            f"iterations, short of the tolerance {self.tolerance:.3g}, on a matrix with condition number "
            f"{self.condition:.3g}. {remedy}"
        )


class StoppingAtLimit(Stopping):
    """Also takes the iterate at which the iterations run out, for a caller that checks the result itself."""

    def reached(self, residual: float, step: Tensor, force: Tensor) -> bool:
        return super().reached(residual, step, force) or self.iterations >= self.limit
