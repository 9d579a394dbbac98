"""The snapshot methods beside full-batch FISTA on `examples/tomography.py`, in CPU seconds on one thread."""

import itertools
import runpy
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

import torchprox
from benchmarks.fista import fista
from benchmarks.timing import cpu_seconds, print_table

tomography = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "examples/tomography.py")))
GAPS = (1e-2, 1e-3)


class Counted(list[Any]):
    """Batches that count how often one is read."""

    reads = 0

    def __getitem__(self, number: Any) -> Any:
        self.reads += 1
        return super().__getitem__(number)

    def __iter__(self) -> Iterator[Any]:
        return (self[number] for number in range(len(self)))


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    batches = tomography.scan(tomography.phantom(64), views=180, subsets=18)

    def loss(image: Tensor) -> Tensor:
        return torch.stack([tomography.misfit(image, batch) for batch in batches]).mean()

    def by_method(method: type) -> Iterator[tuple[Tensor, float]]:
        counted = Counted(batches)
        for image in tomography.reconstruct(counted, tomography.PRIOR, method):
            yield image, counted.reads / len(batches)

    def history(iterates: Iterator[tuple[Tensor, float]]) -> Iterator[tuple[float, float, float]]:
        """The objective, which is not timed, with the passes and the seconds so far."""
        total = 0.0
        while True:
            seconds, (image, passes) = cpu_seconds(partial(next, iterates))
            total += seconds
            yield float(loss(image) + tomography.PRIOR.value(image)), passes, total

    runs = {"FISTA": list(itertools.islice(history(fista(loss, tomography.PRIOR, torch.zeros(64, 64))), 200))}
    for method in (torchprox.GIProxSVRG, torchprox.ProxSVRGPlus):
        runs[method.__name__] = list(itertools.islice(history(by_method(method)), 30))
    least = min(value for run in runs.values() for value, _, _ in run)

    def arrival(run: list[tuple[float, float, float]], gap: float) -> list[float]:
        return next((cost for value, *cost in run if value <= least * (1 + gap)), 2 * [float("nan")])

    rows = [[name, *(figure for gap in GAPS for figure in arrival(run, gap))] for name, run in runs.items()]
    header = [f"{unit} to {gap}" for gap in GAPS for unit in ("passes", "seconds")]
    print_table("Tomography, 64 × 64 from 180 views", ["", *header], rows)


if __name__ == "__main__":
    main()
