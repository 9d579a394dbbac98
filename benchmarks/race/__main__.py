"""ProxShampoo beside AdamW, SOAP and Muon: held-out scores at equal steps, and against time.

Every entry's lr is tuned on a validation split. It then runs on all the training data with three seeds, and
is scored on the test set. Finished runs are kept in --out. The steps are timed afresh, so leave the machine
idle at the end.
"""

import argparse
import itertools
from functools import partial
from pathlib import Path

import torch

from benchmarks.race.runs import JOBS, POINTS, Entry, Runs, training
from benchmarks.timing import print_table, seconds

DENSE = ("AdamW", "SOAP", "Muon", "ProxShampoo")
SPARSE = {"AdamW": "sparsify", "SOAP": "gradual pruning", "ProxShampoo": "sparsify"}
ENTRIES = {
    "transformer": [
        *(Entry("transformer", name) for name in DENSE),
        Entry("transformer", "PStorm in Shampoo's metric", share=0.5),
        Entry("transformer", "ProxShampoo", "sparsify", 0.25),
        *(Entry("transformer", name, method, 0.1) for name, method in SPARSE.items()),
    ],
    "small_batches": [Entry("small_batches", name) for name in ("AdamW", "ProxShampoo")],
    "resnet": [Entry("resnet", name) for name in ("AdamW", "ProxShampoo")],
}
BURST = 20
TURNS = 6


def step_times(runs: Runs, entries: list[Entry]) -> dict[Entry, float]:
    """Mean seconds for a whole step, in turns that each hold the occasional costly steps."""
    steps = {entry: training(entry, 0.02, 0, runs.data(entry, tuning=True)) for entry in entries}
    totals = dict.fromkeys(entries, 0.0)
    for turn in range(TURNS + 1):
        for entry, run in steps.items():
            taken = seconds(partial(list, itertools.islice(run, BURST)))
            totals[entry] += taken if turn else 0.0  # the first is a warm-up
    return {entry: total / (TURNS * BURST) for entry, total in totals.items()}


def share_to_match(runs: Runs, ours: Entry, rival: Entry) -> float:
    """The least share of the steps, in twentieths, in which a run, tuned anew, matches the rival."""
    sign = JOBS[ours.job].data.sign
    goal = sign * runs.test_curves(rival)[:, -1].mean()

    def matches(twentieths: int) -> bool:
        curves = runs.test_curves(ours._replace(share=twentieths / 20))
        return bool(sign * curves[:, -1].mean() >= goal)

    twentieths = 11
    while twentieths < 20 and not matches(twentieths):
        twentieths += 1
    while twentieths > 1 and matches(twentieths - 1):
        twentieths -= 1
    return twentieths / 20


def report(runs: Runs, job: str) -> dict[Entry, float]:
    entries = ENTRIES[job]
    finals = {entry: runs.test_curves(entry)[:, -1] for entry in entries}
    adamw, ours = Entry(job, "AdamW"), Entry(job, "ProxShampoo")
    share = share_to_match(runs, ours, adamw) if job == "transformer" else None
    times = step_times(runs, entries)
    rows = []
    for entry, scores in finals.items():
        score = f"{scores.mean():.3f} ± {scores.std():.3f}"
        settings = [entry.optimizer, entry.method, entry.density, entry.steps, str(runs.tuned_lr(entry))]
        rows.append([*settings, score, 1000 * times[entry], times[entry] / times[adamw]])
    header = ["", "", "density", "steps", "lr", JOBS[job].data.measure, "ms a step", "÷ AdamW's"]
    print_table(JOBS[job].title, header, rows)
    if share is not None:
        time = share * times[ours] / times[adamw]
        print(
            f"\nProxShampoo reaches AdamW's final loss in {share:.2f} of the steps and {time:.2f} of the time"
        )
    return times


def plot(runs: Runs, times: dict[Entry, float], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    dense, sparse = figure.subplots(1, 2, sharex=True, sharey=True)
    for name, method in SPARSE.items():
        for axes, entry in (
            (dense, Entry("transformer", name)),
            (sparse, Entry("transformer", name, method, 0.1)),
        ):
            curves = runs.test_curves(entry)
            elapsed = torch.arange(1, POINTS + 1) * entry.steps / POINTS * times[entry]
            label = name if axes is dense else f"{name} + {method}"
            axes.plot(elapsed, curves.mean(0), "o-", markersize=3, label=label)
            axes.fill_between(elapsed, curves.amin(0), curves.amax(0), alpha=0.2)
    dense.set(title="Dense", ylabel="held-out loss", ylim=(1.7, 2.35))
    sparse.set(title="Trained to 10% of the weights")
    for axes in (dense, sparse):
        axes.set(xlabel="seconds on one CPU thread")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower left")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.race", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds MNIST/raw and text/")
    parser.add_argument("--out", type=Path, default=Path("runs/race"))
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    runs = Runs(arguments.data, arguments.out)
    for job in arguments.jobs:
        times = report(runs, job)
        if job == "transformer":
            plot(runs, times, arguments.out / "race.png")


if __name__ == "__main__":
    main()
