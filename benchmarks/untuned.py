"""The snapshot methods with no setting given, on elastic-net logistic regression, beside scikit-learn's SAGA.

It counts the passes over the data to a relative gap of 1e-6 at batch 128, all evaluations included.
"""

import argparse
import math
import statistics
import warnings
from pathlib import Path

import torch
import torch.nn.functional as F
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression
from torch import Tensor

import torchprox
from benchmarks.timing import print_table

METHODS = ("ProxSVRGPlus", "ProxLSVRG", "VMSVRG", "GIProxSVRG", "ProxLBFGS")
WEIGHT, BATCH, GAP, LIMIT = 1e-3, 128, 1e-6, 150


class Problem:
    def __init__(self, path: Path, spread: float) -> None:
        """``spread`` rescales the features, by factors from its inverse up to itself."""
        rows, labels = load_svmlight_file(str(path))
        self.x = torch.tensor(rows.toarray())
        self.x *= spread ** torch.linspace(-1, 1, self.x.shape[1], dtype=torch.float64)
        self.y = torch.tensor(labels == labels.max()).double()
        self.sparse = self.x.to_sparse_csr()
        self.optimum = self.objective(self.saga(300, 0)) if spread == 1 else None

    def objective(self, w: Tensor) -> float:
        loss = F.binary_cross_entropy_with_logits(self.sparse @ w, self.y)
        return float(loss + WEIGHT * (w.abs().sum() + w.square().sum() / 2))

    def saga(self, passes: int, seed: int) -> Tensor:
        from scipy.sparse import csr_matrix

        strength = 1 / (2 * WEIGHT * len(self.y))
        settings = dict(solver="saga", l1_ratio=0.5, fit_intercept=False, tol=1e-14)
        fitted = LogisticRegression(C=strength, max_iter=passes, random_state=seed, **settings)
        return torch.tensor(fitted.fit(csr_matrix(self.x.numpy()), self.y.numpy()).coef_[0])

    def is_solved(self, w: Tensor) -> bool:
        return self.optimum is not None and self.objective(w) <= self.optimum * (1 + GAP)

    def run(self, method: str, seed: int, scale: float, limit: float) -> tuple[float, float]:
        """The passes taken, infinite if the gap was not reached, and the last objective."""
        w, rows = torch.zeros(self.x.shape[1], dtype=torch.float64, requires_grad=True), 0

        def loss_fn(batch: tuple[Tensor, Tensor]) -> Tensor:
            nonlocal rows
            rows += len(batch[1])
            return scale * F.binary_cross_entropy_with_logits(batch[0] @ w, batch[1])

        full = torchprox.full_pass(list(zip(self.x.split(BATCH), self.y.split(BATCH), strict=True)), loss_fn)
        prox = torchprox.prox.ElasticNet(scale * WEIGHT, scale * WEIGHT)
        optimizer = getattr(torchprox, method)([w], prox=prox, full_closure=full, seed=seed)
        generator = torch.Generator().manual_seed(seed)
        while rows < limit * len(self.y):
            batches = torch.randperm(len(self.y), generator=generator).split(BATCH)
            for number, chosen in enumerate(batches):
                batch = self.x[chosen], self.y[chosen]

                def closure(batch: tuple[Tensor, Tensor] = batch) -> Tensor:
                    loss = loss_fn(batch)
                    loss.backward()
                    return loss

                optimizer.step(closure)
                if number % (len(batches) // 8) == 0 and self.is_solved(w.detach()):
                    return rows / len(self.y), self.objective(w.detach())
        return math.inf, self.objective(w.detach())


def _cell(values: list[float], digits: int = 1) -> str:
    return f"{statistics.mean(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.untuned", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds libsvm/")
    parser.add_argument("--files", nargs="+", default=["a9a", "w8a", "mushrooms"])
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, "SAGA"], default=[*METHODS, "SAGA"])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the loss and the penalty")
    parser.add_argument("--spread", type=float, default=1.0, help="scale the features badly; run 20 passes")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", message=".*(max_iter|beta state|invariant)")
    problems = [Problem(arguments.data / "libsvm" / name, arguments.spread) for name in arguments.files]
    seeds, plain, rows = range(arguments.seeds), arguments.spread == 1, []
    for method in arguments.methods:
        rows.append([method])
        for problem in problems:
            if method != "SAGA":
                runs = [problem.run(method, seed, arguments.scale, LIMIT if plain else 20) for seed in seeds]
                rows[-1].append(_cell([run[not plain] for run in runs], 1 if plain else 3))
            elif plain:
                counts = [
                    next(n for n in range(5, LIMIT) if problem.is_solved(problem.saga(n, s)))
                    for s in seeds[:3]
                ]
                rows[-1].append(_cell(counts))
    title = "Passes to a gap of 1e-6" if plain else f"The objective after 20 passes, from {math.log(2):.3f}"
    print_table(f"{title}: mean and range", ["", *arguments.files], rows)


if __name__ == "__main__":
    main()
