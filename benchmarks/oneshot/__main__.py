"""`prune` beside SparseGPT and Wanda, on downloaded checkpoints. Times are one thread's CPU seconds."""

import argparse
import copy
from functools import partial
from pathlib import Path

import torch

from benchmarks.oneshot import depth, recovery
from benchmarks.oneshot.jobs import Embedder, LanguageModel
from benchmarks.oneshot.rivals import METHODS
from benchmarks.timing import cpu_seconds, print_table

JOBS = {
    "minilm": (Embedder, 0.2),
    "distilgpt2": (LanguageModel, 0.3),
    "distilgpt2-2:4": (LanguageModel, "2:4"),
}
OTHERS = ("depth", "recovery")


def compare(name: str, root: Path, methods: list[str], split: str) -> None:
    kind, goal = JOBS[name]
    job = kind(root)
    held_out = getattr(job.text, split)
    rows = []
    for method in methods:
        model = copy.deepcopy(job.dense)
        seconds, _ = cpu_seconds(partial(METHODS[method], model, job.text.calibration, goal))
        row = [method, round(seconds), f"{job.score(model, held_out):.3f}"]
        rows.append(row)
        print(row, flush=True)
    measure = "cosine" if isinstance(job, Embedder) else "rise in loss"
    print_table(f"{job.checkpoint} at {goal}, on the {split} text", ["", "seconds", measure], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.oneshot", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds text/wikitext-2")
    parser.add_argument("--jobs", nargs="+", choices=[*JOBS, *OTHERS], default=[*JOBS, *OTHERS])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--split", choices=["validation", "test"], default="test")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in arguments.jobs:
        if name == "depth":
            depth.compare(arguments.data, arguments.methods)
        elif name == "recovery":
            recovery.compare(arguments.data)
        else:
            compare(name, arguments.data, arguments.methods, arguments.split)


if __name__ == "__main__":
    main()
