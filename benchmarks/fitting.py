"""`fit` and `fit_path` beside other solvers, in CPU seconds on one thread."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy.optimize import minimize
from sklearn.datasets import load_diabetes, load_svmlight_file
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn
from torchvision.datasets import MNIST

import torchprox
from benchmarks.fista import fista
from benchmarks.memory import peak_allocation
from benchmarks.timing import cpu_seconds, print_table

GAP = 1e-5


class Head:
    """A ten-class elastic-net head on standardised random ReLU features of MNIST, shifted for more rows."""

    def __init__(self, data: Path, rows: int, features: int = 512) -> None:
        torch.manual_seed(0)
        digits = MNIST(str(data))
        shifts = [(0, 0), (1, 0), (0, 1), (-1, 0)]
        images = torch.cat([digits.data.roll(shift, (1, 2)) for shift in shifts])[:rows].flatten(1)
        projection = torch.randn(784, features) / 28
        self.x = torch.cat([((part / 255 - 0.13) @ projection).relu_() for part in images.split(10_000)])
        self.x.sub_(self.x.mean(0)).div_(self.x.std(0).clamp(min=1e-6))
        self.y = digits.targets.repeat(len(shifts))[:rows]
        residuals = F.one_hot(self.y).float()
        l1 = float((self.x.T @ (residuals - residuals.mean(0))).abs().max()) / rows / 100
        self.prox = torchprox.prox.ElasticNet(l1, l1 / 99)

    def objective(self, weight: Tensor, bias: Tensor) -> float:
        weight, bias = weight.detach(), bias.detach()
        losses = F.cross_entropy(F.linear(self.x, weight, bias), self.y, reduction="none")
        return float(losses.double().mean() + self.prox.value(weight.double()))

    def fit(self, **settings: Any) -> tuple[torchprox.FitResult, nn.Linear]:
        head = nn.Linear(self.x.shape[1], 10)
        result = torchprox.fit(
            head,
            (self.x, self.y),
            lambda batch: F.cross_entropy(head(batch[0]), batch[1]),
            self.prox,
            **settings,
        )
        return result, head

    def fista_seconds(self, goal: float) -> tuple[float, float]:
        """Only its own iterations are timed, and not the test of whether it has arrived."""

        def loss(both: Tensor) -> Tensor:
            weight, bias = both[:, 1:].contiguous(), both[:, 0].contiguous()
            batches = zip(self.x.split(2048), self.y.split(2048), strict=True)  # quicker than one product
            return sum(
                F.cross_entropy(F.linear(x, weight, bias), y, reduction="sum") for x, y in batches
            ) / len(self.y)

        def prox(both: Tensor, step: float) -> Tensor:
            return torch.cat([both[:, :1], self.prox(both[:, 1:], step)], 1)

        iterates, total = fista(loss, prox, torch.zeros(10, 1 + self.x.shape[1])), 0.0
        while True:
            seconds, (both, passes) = cpu_seconds(partial(next, iterates))
            total += seconds
            if self.objective(both[:, 1:], both[:, 0]) <= goal:
                return total, passes


def race(data: Path) -> None:
    rows = []
    for size in (20_000, 200_000):
        problem = Head(data, size)
        least = problem.objective(*problem.fit(tol=1e-7)[1].parameters())
        ours, (result, head) = cpu_seconds(partial(problem.fit, tol=GAP))
        gap = problem.objective(*head.parameters()) / least - 1
        theirs, passes = problem.fista_seconds(least * (1 + GAP))
        rows.append([size, ours, result.passes, f"{gap:.0e}", theirs, passes, theirs / ours])
    header = ["rows", "fit, s", "passes", "its gap", "FISTA, s", "passes", "times as fast"]
    print_table(f"The race to a gap of {GAP}", header, rows)


def growth(data: Path) -> None:
    rows = []
    for size, features in [(20_000, 512), (200_000, 512), (20_000, 5120), (60_000, 512)]:
        problem = Head(data, size, features)
        seconds, (result, _) = cpu_seconds(problem.fit)
        rows.append([size, features, seconds, result.passes, peak_allocation(problem.fit) / 2**20])
    print_table(
        "Growth with the data", ["rows", "features", "seconds", "passes", "peak beside the data, MiB"], rows
    )


def path(data: Path) -> None:
    """Twenty points of L1 logistic regression on a9a. The gap is each solver's worst, to the best of all."""
    from skglm import SparseLogisticRegression

    sparse, labels = load_svmlight_file(str(data / "libsvm" / "a9a"))
    sparse.indices, sparse.indptr = sparse.indices.astype(np.int32), sparse.indptr.astype(np.int32)
    x, y = torch.tensor(sparse.toarray()).float(), torch.tensor(labels > 0).float()
    model, scales = nn.Linear(x.shape[1], 1), []

    def loss_fn(batch: tuple[Tensor, Tensor]) -> Tensor:
        return F.binary_cross_entropy_with_logits(model(batch[0])[:, 0], batch[1])

    def ours() -> list[Any]:
        points = []
        for point in torchprox.fit_path(model, (x, y), loss_fn, torchprox.prox.L1(1.0), count=20):
            scales.append(point.scale)
            points.append((model.weight.detach().double().numpy().copy(), model.bias.item()))
        return points

    def theirs(estimator: Any, rows: Any, setting: Callable[[float], dict[str, float]]) -> list[Any]:
        fits = (estimator.set_params(**setting(scale)).fit(rows, labels) for scale in scales)
        return [(fitted.coef_.copy(), float(np.ravel(fitted.intercept_)[0])) for fitted in fits]

    def saga(rows: Any) -> list[Any]:
        estimator = LogisticRegression(solver="saga", l1_ratio=1.0, warm_start=True, max_iter=1000)
        return theirs(estimator, rows, lambda scale: {"C": 1 / (scale * len(y))})

    def skglm() -> list[Any]:
        return theirs(
            SparseLogisticRegression(warm_start=True), sparse.tocsc(), lambda scale: {"alpha": scale}
        )

    found = {"fit_path": cpu_seconds(ours)}
    skglm()  # which compiles it
    found["scikit-learn's SAGA, sparse rows"] = cpu_seconds(partial(saga, sparse))
    found["scikit-learn's SAGA, dense rows"] = cpu_seconds(partial(saga, sparse.toarray()))
    found["skglm, once compiled"] = cpu_seconds(skglm)

    def objective(weight: Any, bias: float, scale: float) -> float:
        return (
            np.logaddexp(0, -labels * (sparse @ weight.ravel() + bias)).mean() + scale * np.abs(weight).sum()
        )

    values = {
        name: np.array([objective(*point, scale) for point, scale in zip(points, scales, strict=True)])
        for name, (_, points) in found.items()
    }
    least = np.min(list(values.values()), axis=0)
    rows = [
        [name, seconds, f"{(values[name] / least - 1).max():.0e}"] for name, (seconds, _) in found.items()
    ]
    print_table("A path of 20 points on a9a", ["", "seconds", "worst gap"], rows)


def small_tables(data: Path) -> None:
    x, y = (torch.tensor(part).float() for part in load_diabetes(return_X_y=True, scaled=False))
    model = nn.Linear(10, 1)

    def squares(batch: tuple[Tensor, Tensor]) -> Tensor:
        return F.mse_loss(model(batch[0])[:, 0], batch[1]) / 2

    def gradients() -> None:
        for _ in range(2000):
            torch.autograd.grad(squares((x, y)), list(model.parameters()))

    def lasso_path() -> bool:
        return all(
            point.converged for point in torchprox.fit_path(model, (x, y), squares, torchprox.prox.L1(1.0))
        )

    assert lasso_path()
    point = cpu_seconds(lasso_path)[0] / 100
    gradient = cpu_seconds(gradients)[0] / 2000
    rows = [
        [
            "A point of a lasso path on diabetes, and one gradient",
            1000 * point,
            1000 * gradient,
            point / gradient,
        ]
    ]

    sparse, labels = load_svmlight_file(str(data / "libsvm" / "w8a"))

    def logistic(features: Any) -> float:
        torch.manual_seed(0)
        head = nn.Linear(sparse.shape[1], 1)

        def loss_fn(batch: tuple[Tensor, Tensor]) -> Tensor:
            return F.binary_cross_entropy_with_logits(head(batch[0])[:, 0], batch[1])

        columns = features, torch.tensor(labels > 0).float()
        seconds, result = cpu_seconds(partial(torchprox.fit, head, columns, loss_fn, torchprox.prox.L1(1e-4)))
        assert result.converged
        return seconds

    dense = torch.tensor(sparse.toarray()).float()
    as_sparse, as_dense = (min(logistic(each) for _ in range(3)) for each in (dense.to_sparse_csr(), dense))
    rows.append(
        ["w8a as sparse rows, and its dense copy", 1000 * as_sparse, 1000 * as_dense, as_sparse / as_dense]
    )
    print_table("Small and sparse tables", ["", "ms", "ms", "ratio"], rows)


def _valley(v: Tensor) -> Tensor:
    return (100 * (v[1:] - v[:-1] ** 2) ** 2 + (1 - v[:-1]) ** 2).sum()


def _losses(
    build: Callable[[list[Tensor]], Any], params: list[Tensor], loss: Callable[[], Tensor], calls: int
) -> list[float]:
    optimizer, losses = build(params), []

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        losses.append(value.item())
        return value

    while len(losses) < calls:
        optimizer.step(closure)
    return losses[:calls]


def _poisson_equation(build: Callable[[list[Tensor]], Any]) -> float:
    """The least loss of a physics-informed network for u'' = −π² sin πt, in 1,000 evaluations."""
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(1, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)).double()
    t = torch.linspace(-1, 1, 64, dtype=torch.float64)[:, None].requires_grad_()

    def loss() -> Tensor:
        u = net(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), t, create_graph=True)
        return (bend + torch.pi**2 * (torch.pi * t).sin()).square().mean() + u[[0, -1]].square().sum()

    return min(_losses(build, list(net.parameters()), loss, 1000))


def exact(_: Path) -> None:
    """`ProxLBFGS` on exact gradients."""
    ours = partial(torchprox.ProxLBFGS, estimator="exact")
    torchs = partial(torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_change=0, tolerance_grad=0)

    def on_valley(build: Callable[[list[Tensor]], Any], size: int) -> list[float]:
        x = torch.full((size,), -1.0, dtype=torch.float64, requires_grad=True)
        return _losses(build, [x], lambda: _valley(x), 40 * size)

    def first_below(losses: list[float], goal: float) -> int:
        return next(number for number, loss in enumerate(losses, 1) if loss <= goal)

    def with_gradient(values: Any) -> tuple[float, Any]:
        x = torch.tensor(values, requires_grad=True)
        loss = _valley(x)
        loss.backward()
        scipys.append(loss.item())
        return loss.item(), x.grad.numpy()

    rows = []
    for size in (10, 50):
        counts = [first_below(on_valley(build, size), 1e-8) for build in (ours, torchs)]
        rows.append([f"Rosenbrock in {size} dimensions: evaluations to 1e-8", *counts, ""])
        scipys: list[float] = []
        goal = minimize(with_gradient, -np.ones(size), jac=True, bounds=[(-2, 0.8)] * size).fun * (1 + 1e-6)
        boxed = on_valley(partial(ours, prox=torchprox.prox.Box(-2, 0.8)), size)
        rows.append(
            ["The same in a box, to a gap of 1e-6", first_below(boxed, goal), "", first_below(scipys, goal)]
        )
    losses = [f"{_poisson_equation(build):.0e}" for build in (ours, torchs)]
    rows.append(["A physics-informed network: loss after 1,000 evaluations", *losses, ""])
    print_table("Exact gradients", ["", "ProxLBFGS", "torch.optim.LBFGS", "L-BFGS-B"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (race, growth, path, small_tables, exact)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fitting", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds MNIST/raw and libsvm/")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # tiny probabilities would slow whichever solver meets them
    warnings.filterwarnings("ignore")
    for name in arguments.only:
        parts[name](arguments.data)


if __name__ == "__main__":
    main()
