"""The Newton solver beside FISTA and ISTA, on the subproblems of real ProxLBFGS runs."""

import statistics
import time
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.timing import print_table
from torchprox.experiments import data
from torchprox.experiments.config import plan
from torchprox.experiments.training.loop import Training
from torchprox.solver import Solution, solve

CONFIG = Path(__file__).parent.parent / "configs" / "lbfgs_synthetic.toml"
SOLVERS = ("ssn", "fista", "ista")


def _sample(label: str, epochs: int, every: int) -> dict[str, list[tuple[float, int]]]:
    """Train briefly, and give every so many subproblems to all the solvers."""
    (run,) = plan.load(CONFIG, [f"epochs={epochs}"]).select([f"ProxLBFGS*{label}"])
    training = Training(run.config, data.load(run.config))
    samples: dict[str, list[tuple[float, int]]] = {name: [] for name in SOLVERS}

    def timed(*arguments: Any, solver: str) -> Solution:
        for name in SOLVERS if training.progress["step"] % every == 0 else ():
            start = time.perf_counter()
            iterations = solve(*arguments, solver=name).iterations
            samples[name].append((time.perf_counter() - start, iterations))
        return solve(*arguments, solver=solver)

    with mock.patch("torchprox.metrics.lbfgs.solve", timed):
        training.advance(training.scales.total_steps)
    return samples


def newton() -> None:
    rows = []
    for label, features, epochs, every in [("dense", "5,000", 2, 5), ("sparse", "1,000,000", 1, 25)]:
        samples = _sample(label, epochs, every)
        seconds = {name: statistics.median(s for s, _ in samples[name]) for name in SOLVERS}
        for name in SOLVERS:
            iterations = statistics.mean(float(count) for _, count in samples[name])
            rows.append(
                [
                    features,
                    name,
                    len(samples[name]),
                    1e3 * seconds[name],
                    iterations,
                    seconds[name] / seconds["fista"],
                ]
            )
    header = ["features", "solver", "subproblems", "median ms", "mean iterations", "÷ FISTA"]
    print_table("Inner solvers, to a residual of 1e-8", header, rows)
