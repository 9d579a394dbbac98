"""Seeded convex problems for `fit`, with their optima from CVXPY. It counts false claims of convergence."""

import argparse
import collections
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchprox
from benchmarks.timing import print_table
from torchprox import prox

GAP = 1e-3
"""Ten times the default tol."""
LOSSES = {
    "squares": (
        lambda out, y: (out - y).square().sum(1) / 2,
        lambda out, y: cp.sum(cp.square(out - y), 1) / 2,
    ),
    "huber": (
        lambda out, y: F.huber_loss(out, y, reduction="none").sum(1),
        lambda out, y: cp.sum(cp.huber(out - y), 1) / 2,
    ),
    "logistic": (
        lambda out, y: F.binary_cross_entropy_with_logits(out, y, reduction="none").sum(1),
        lambda out, y: cp.sum(cp.logistic(out) - cp.multiply(y, out), 1),
    ),
    "softmax": (
        lambda out, y: F.cross_entropy(out, y, reduction="none"),
        lambda out, y: cp.log_sum_exp(out, 1) - cp.sum(cp.multiply(y, out), 1),
    ),
    "poisson": (
        lambda out, y: (out.exp() - y * out).sum(1),
        lambda out, y: cp.sum(cp.exp(out) - cp.multiply(y, out), 1),
    ),
}
"""Each row's loss, in torch and in CVXPY."""
OPERATORS = {
    "none": lambda s, r: (None, lambda w: (0, [])),
    "L1": lambda s, r: (prox.L1(s), lambda w: (s * cp.sum(cp.abs(w)), [])),
    "ElasticNet": lambda s, r: (
        prox.ElasticNet(s, s),
        lambda w: (s * cp.sum(cp.abs(w)) + s / 2 * cp.sum_squares(w), []),
    ),
    "GroupLasso": lambda s, r: (prox.GroupLasso(s, dim=1), lambda w: (s * cp.sum(cp.norm(w, axis=0)), [])),
    "TotalVariation": lambda s, r: (
        prox.TotalVariation(s),
        lambda w: (s * cp.sum(cp.abs(cp.diff(w, axis=1))), []),
    ),
    "L1 + NonNegative": lambda s, r: (prox.L1(s) + prox.NonNegative(), lambda w: (s * cp.sum(w), [w >= 0])),
    "Box": lambda s, r: (prox.Box(-r / 4, r / 2), lambda w: (0, [w >= -r / 4, w <= r / 2])),
    "L1Ball": lambda s, r: (prox.L1Ball(r), lambda w: (0, [cp.sum(cp.abs(w)) <= r])),
    "L2Ball": lambda s, r: (prox.L2Ball(r / 2), lambda w: (0, [cp.norm(w, "fro") <= r / 2])),
}
"""From a strength and a radius to the operator, and its penalty and constraints in CVXPY."""
SHAPES = [(300, 5), (300, 5), (400, 12), (400, 12), (600, 30), (40, 60), (5000, 4), (200, 360)]
"""Rows and columns. With three targets, the last has too many weights for the whole Hessian."""


class Kind(NamedTuple):
    loss: str
    operator: str
    shape: tuple[int, int]
    targets: int
    units: str
    is_sorted: bool
    is_weighted: bool
    dtype: torch.dtype
    form: str


def draw_kind(random: np.random.Generator) -> Kind:
    def pick(*choices: Any) -> Any:
        return choices[random.integers(len(choices))]

    loss = pick(*LOSSES)
    shape = pick(*SHAPES)
    has_few_rows = shape[0] < 10 * shape[1]  # so that only a penalty makes a minimum exist
    return Kind(
        loss,
        pick(*(["L1", "ElasticNet", "GroupLasso"] if has_few_rows else OPERATORS)),
        shape,
        targets=3 if loss == "softmax" else pick(1, 1, 3),
        units=pick("standard", "own", "own, with years", "correlated"),
        is_sorted=pick(False, True),
        is_weighted=pick(False, False, True),
        dtype=pick(torch.float32, torch.float64),
        form=pick("tensors", "tensors", "NumPy", "SciPy", "torch's CSR", "loader", "no data"),
    )


class Problem:
    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.kind = kind = draw_kind(random)
        rows, columns = kind.shape
        x = random.normal(size=kind.shape) * (random.random(kind.shape) < 0.6)
        if kind.units == "correlated":
            x = 0.05 * x + random.normal(size=(rows, 3)) @ random.normal(size=(3, columns)) / 2
        truth = random.normal(size=(columns, kind.targets)) * (np.arange(columns) < 4)[:, None] / 2
        y = self._targets(x @ truth, random)
        if kind.units.startswith("own"):
            x *= 10 ** random.uniform(-2, 3, columns)
        if kind.units.endswith("years"):
            x[:, 0] = 2000 + np.round(5 * x[:, 0] / x[:, 0].std())
        weights = (
            np.where(y[:, 0] > np.quantile(y[:, 0], 0.3), 8.0, 1.0) if kind.is_weighted else np.ones(rows)
        )
        order = y[:, 0].argsort() if kind.is_sorted else np.arange(rows)
        self.columns = tuple(torch.tensor(each[order], dtype=kind.dtype) for each in (x, y, weights))
        self.prox, self._terms = OPERATORS[kind.operator](
            10 ** random.uniform(-2.5, -1), random.uniform(0.5, 2)
        )
        torch.manual_seed(seed)
        self.model = nn.Linear(columns, kind.targets).to(kind.dtype)

    def _targets(self, signal: np.ndarray, random: np.random.Generator) -> np.ndarray:
        if self.kind.loss == "softmax":
            return np.eye(3)[(signal + random.gumbel(size=signal.shape)).argmax(1)]
        if self.kind.loss == "logistic":
            return (signal + random.logistic(size=signal.shape) > 0).astype(float)
        if self.kind.loss == "poisson":
            return random.poisson(np.exp(signal.clip(max=3) + 1.5)).astype(float)
        units = 10 ** random.uniform(0, 2, signal.shape[1]) if self.kind.units.startswith("own") else 1.0
        return (signal + random.standard_t(4, signal.shape) + 3) * units

    def _mean(self, outputs: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        return (LOSSES[self.kind.loss][0](outputs, y) * weights).sum() / weights.sum()

    def fit(self) -> torchprox.FitResult:
        def loss_fn(batch: Any) -> Tensor:
            x, y, weights = batch or self.columns
            return self._mean(self.model(x), y, weights)

        x, *rest = self.columns
        data = {
            "tensors": self.columns,
            "NumPy": tuple(column.numpy() for column in self.columns),
            "SciPy": (scipy.sparse.csr_array(x.numpy()), *rest),
            "torch's CSR": (x.to_sparse_csr(), *rest),
            "loader": DataLoader(TensorDataset(*self.columns), len(x) // 3),
            "no data": None,
        }[self.kind.form]
        needs_rows = self.kind.form == "loader" and self.kind.is_weighted
        rows = (lambda batch: batch[2].sum()) if needs_rows else None
        return torchprox.fit(self.model, data, loss_fn, self.prox, rows=rows)

    @torch.no_grad()
    def gap(self) -> float:
        """Of the model's weights, in float64, to the solver's optimum on standardised columns."""
        x, y, weights = (column.double() for column in self.columns)
        weight, bias = self.model.weight, self.model.bias
        reached = self._mean(F.linear(x, weight.double(), bias.double()), y, weights)
        reached += 0 if self.prox is None else self.prox.value(weight)

        spread = x.std(0).numpy()
        scaled = cp.Variable(weight.shape)
        outputs = ((x - x.mean(0)).numpy() / spread) @ scaled.T + np.ones((len(x), 1)) @ cp.Variable(
            (1, len(bias))
        )
        losses = LOSSES[self.kind.loss][1](outputs, y.numpy())
        penalty, constraints = self._terms(scaled @ np.diag(1 / spread))
        problem = cp.Problem(cp.Minimize(losses @ (weights / weights.sum()).numpy() + penalty), constraints)
        try:
            least = problem.solve(cp.CLARABEL)
        except cp.SolverError:
            least = problem.solve(cp.SCS, eps=1e-7, max_iters=20_000)
        return (float(reached) - least) / abs(least)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.convex", description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 500), metavar=("FIRST", "END"))
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore")
    gaps = collections.defaultdict(list)
    for seed in range(*parser.parse_args().seeds):
        problem = Problem(seed)
        result = problem.fit()
        gap = problem.gap()
        is_false = result.converged and gap > GAP
        gaps["false claim" if is_false else result.reason].append(gap)
        if is_false or not result.converged:
            print(seed, result.reason, f"{gap:.0e}", *problem.kind, flush=True)
    rows = [[reason, len(found), f"{min(found):.0e}", f"{max(found):.0e}"] for reason, found in gaps.items()]
    print_table("Why fit stopped", ["", "problems", "least gap", "greatest gap"], rows)


if __name__ == "__main__":
    main()
