"""Quality against density: sparsify beside gradual magnitude pruning and torchao's PAT.

Every method takes the same batches and steps of AdamW with cosine decay. Its lr and weight decay are tuned on
a validation split. It then runs on all the training data with three seeds, and is scored on the test set.
Finished runs are kept in --out, so the command can be stopped and started again.
"""

import argparse
import statistics
from pathlib import Path

import torch

from benchmarks.pruning.jobs import JOBS
from benchmarks.pruning.methods import METHODS, Goal
from benchmarks.pruning.runs import Runs
from benchmarks.timing import print_table

SEEDS = (0, 1, 2)
Scores = dict[str, dict[Goal, list[float]]]
"""By method and goal, one for each seed."""


def compare(runs: Runs, name: str, methods: list[str]) -> Scores:
    job, scores, rows = JOBS[name], Scores(), []
    for method in (each for each in job.methods if each in methods):
        settings, goals = runs.tuned(name, method), job.goals[:1] if method == "dense" else job.goals
        scores[method] = {g: [runs.score(name, method, g, settings, s, False) for s in SEEDS] for g in goals}
        digits = 2 if job.data.sign > 0 else 3
        cells = [
            f"{statistics.mean(seeds):.{digits}f} ± {statistics.stdev(seeds):.{digits}f}"
            for seeds in scores[method].values()
        ]
        rows.append([method, *map(str, settings), *cells])
    print_table(f"{job.title}: {job.data.measure}", ["", "lr", "weight decay", *map(str, job.goals)], rows)
    return scores


def plot(results: dict[str, Scores], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.3 * -(-len(results) // 3)), layout="constrained")
    for place, (name, scores) in enumerate(results.items(), 1):
        axes, job = figure.add_subplot(-(-len(results) // 3), 3, place), JOBS[name]
        percent = {goal: 50 if isinstance(goal, str) else 100 * goal for goal in job.goals}
        for number, (method, by_goal) in enumerate(scores.items()):
            goals = sorted(by_goal, key=percent.__getitem__)
            mean, low, high = (
                torch.tensor([f(by_goal[g]) for g in goals]) for f in (statistics.mean, min, max)
            )
            if method == "dense":
                axes.axhline(mean.item(), color="grey", linestyle=":", label=method)
            else:
                x = [percent[goal] for goal in goals]
                axes.errorbar(
                    x, mean, [mean - low, high - mean], fmt=f"{'os^'[number % 3]}-", capsize=3, label=method
                )
        axes.set(xscale="log", xlabel="density (%)", ylabel=job.data.measure, title=job.title)
        axes.set_xticks(list(percent.values()), [f"{value:g}" for value in percent.values()])
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.pruning", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds MNIST/raw and text/")
    parser.add_argument("--out", type=Path, default=Path("runs/pruning"))
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # the moments of idle weights decay into numbers that a CPU is slow on
    runs = Runs(arguments.data, arguments.out)
    results = {name: compare(runs, name, arguments.methods) for name in arguments.jobs}
    if by_density := {name: scores for name, scores in results.items() if not JOBS[name].units}:
        plot(by_density, arguments.out / "quality-density.png")


if __name__ == "__main__":
    main()
