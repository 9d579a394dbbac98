"""Optimal values to measure gaps against, found by SciPy and so independent of the optimizers."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from torchprox.experiments.config.schema import Config
from torchprox.experiments.data import Dataset
from torchprox.experiments.data.rows import Matrix
from torchprox.prox import NonNegativeBall
from torchprox.prox.base import Operator


def _smooth(matrix: Matrix, labels: np.ndarray, l2: float, x: np.ndarray) -> tuple[float, np.ndarray]:
    margins = labels * (matrix @ x)
    value = np.logaddexp(0, -margins).mean() + l2 / 2 * x @ x
    return value, matrix.T @ (-labels * expit(-margins)) / len(labels) + l2 * x


def _solve(matrix: Matrix, labels: np.ndarray, l1: float, l2: float, start: np.ndarray) -> np.ndarray:
    """L-BFGS-B on x = u − v with u, v ≥ 0, which makes the L1 term linear."""
    from scipy.optimize import Bounds, minimize

    def objective(parts: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = _smooth(matrix, labels, l2, np.subtract(*np.split(parts, 2)))
        return value + l1 * parts.sum(), np.concatenate([l1 + grad, l1 - grad])

    parts = np.concatenate([start, -start]).clip(min=0)
    options = {"ftol": 0, "gtol": 1e-12, "maxiter": 50_000, "maxfun": 100_000}
    result = minimize(
        objective, parts, jac=True, method="L-BFGS-B", bounds=Bounds(0, np.inf), options=options
    )
    return np.subtract(*np.split(result.x, 2))


def logistic_optimum(data: Dataset, l1: float, l2: float) -> float:
    """The least mean logistic loss + l1·‖x‖₁ + l2/2·‖x‖².

    Only columns that break the optimality condition at some point enter the solve, so wide data is cheap.
    """
    matrix, labels = (part.astype(np.float64, copy=False) for part in data.train)
    if isinstance(matrix, np.ndarray) and np.count_nonzero(matrix) < matrix.size / 4:
        from scipy.sparse import csr_matrix

        matrix = csr_matrix(matrix)
    x = np.zeros(matrix.shape[1])
    working = np.zeros(len(x), dtype=bool)
    while True:
        value, grad = _smooth(matrix, labels, l2, x)
        entering = (np.abs(grad) > l1) & ~working
        if not entering.any():
            return float(value + l1 * np.abs(x).sum())
        working |= entering
        if working.mean() > 0.5:  # cheaper than a copy of most of the matrix
            working[:] = True
        x[working] = _solve(matrix if working.all() else matrix[:, working], labels, l1, l2, x[working])


def finder(config: Config, data: Dataset, prox: Operator | None, decay: float) -> Callable[[], float] | None:
    """A function that returns the optimal value, or ``None`` if it is neither given nor computable."""
    if (given := config.problem.optimum) is not None:
        return lambda: given
    if config.budget is not None or config.optimizer.get("maximize"):
        return None
    if config.problem.name == "nnpca":
        radius = prox.radius if isinstance(prox, NonNegativeBall) and prox.dim is None else 0
        solved = (
            radius and not decay and data.train.features.min() >= 0
        )  # the top eigenvector is then feasible
        return (lambda: -(radius**2) * data.top_eigenvalue / 2) if solved else None
    terms = (0.0, 0.0, -np.inf, np.inf) if prox is None else prox.piecewise()
    if config.problem.name != "logistic" or terms is None:
        return None
    if not all(isinstance(term, int | float) for term in terms) or terms[2:] != (-np.inf, np.inf):
        return None
    weights = (float(terms[0]), float(terms[1]) + decay)

    def find() -> float:
        if weights not in data.optima:
            data.optima[weights] = logistic_optimum(data, *weights)
        return data.optima[weights]

    return find if any(weights) else None  # with no penalty, separable data has no minimiser
