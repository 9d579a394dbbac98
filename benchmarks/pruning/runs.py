"""Training one model, and tuning a method. Finished runs are kept in a folder, and never repeated."""

import itertools
import json
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import nn

import torchprox
from benchmarks.pruning import jobs, units
from benchmarks.pruning.jobs import JOBS
from benchmarks.pruning.methods import METHODS, SHAMPOO, Goal, covered

DECAYS = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
Settings = tuple[float, float]
"""The lr and the weight decay."""


def climb(
    start: Settings, score: Callable[[Settings], float], decays: tuple[float, ...] = DECAYS
) -> Settings:
    """Move to a better neighbour, in lr by twos or along ``decays``, until there is none."""
    best = start
    while True:
        lr, place = best[0], decays.index(best[1])
        around = [
            (2 * lr, best[1]),
            (lr / 2, best[1]),
            *((lr, d) for d in decays[max(place - 1, 0) : place + 2]),
        ]
        better = next((settings for settings in around if score(settings) > score(best)), None)
        if better is None:
            return best
        best = better


class Runs:
    def __init__(self, root: Path, out: Path) -> None:
        self.root, self.out = root, out
        out.mkdir(parents=True, exist_ok=True)

    def tuned(self, job: str, method: str) -> Settings:
        """The best settings on the validation split, with seed 0, for the job's first goal."""
        sign, goal = JOBS[job].data.sign, JOBS[job].goals[0]

        def score(settings: Settings) -> float:
            return sign * self.score(job, method, goal, settings, 0, tuning=True)

        if method == SHAMPOO:  # it starts from AdamW's settings, and keeps the weight decay
            start = self.tuned(job, "sparsify")
            return climb(start, score, decays=start[1:])
        return climb(JOBS[job].first_guess, score)

    def score(self, job: str, method: str, goal: Goal, settings: Settings, seed: int, tuning: bool) -> float:
        name = "_".join(map(str, [job, method, goal, *settings, seed, "validation" if tuning else "test"]))
        path = self.out / f"{name.replace(':', 'of')}.json"
        if not path.exists():
            start = time.perf_counter()
            model = self.train(job, method, goal, settings, seed, tuning).eval()
            if method == "sparsify units":
                model = torchprox.shrink(model, units.example(model))
            with torch.no_grad():
                score = jobs.load(JOBS[job].data, self.root, tuning).score(model)
            weights = covered(model)
            density = sum(int(w.count_nonzero()) for w in weights) / sum(w.numel() for w in weights)
            if JOBS[job].units:
                density = units.arithmetic(model) / units.arithmetic(JOBS[job].model())
            path.write_text(json.dumps({"score": score, "density": density}))
            print(f"{name}: {score:.4f} at {density:.2%}, {time.perf_counter() - start:.0f} s", flush=True)
        return json.loads(path.read_text())["score"]

    def train(
        self, name: str, method: str, goal: Goal, settings: Settings, seed: int, tuning: bool
    ) -> nn.Module:
        job = JOBS[name]
        data = jobs.load(job.data, self.root, tuning)
        torch.manual_seed(seed)
        model = self._trained(job.starts_from, seed, tuning) if job.starts_from else job.model()
        lr, steps, weights = settings[0], data.steps(job.length), dict.fromkeys(covered(model))
        rest = {
            "params": [param for param in model.parameters() if param not in weights],
            "weight_decay": 0.0,
        }
        groups = [group for group in ({"params": list(weights)}, rest) if group["params"]]
        build = torchprox.ProxShampoo if method == SHAMPOO else partial(torch.optim.AdamW, fused=True)
        optimizer = build(groups, lr, weight_decay=settings[1])
        step = METHODS[method](model, optimizer, goal, steps)
        batches = data.batches(torch.Generator().manual_seed(seed + 100 * bool(job.starts_from)))
        for number, batch in enumerate(itertools.islice(batches, steps)):
            for group in optimizer.param_groups:
                group["lr"] = lr * (1 + math.cos(math.pi * number / steps)) / 2
            model.zero_grad()
            jobs.loss(model, batch).backward()
            step()
        return model

    def _trained(self, name: str, seed: int, tuning: bool) -> nn.Module:
        """A job's dense model, at its own tuned settings."""
        job, path = JOBS[name], self.out / f"{name}_{seed}_{tuning}.pt"
        if not path.exists():
            model = self.train(name, "dense", job.goals[0], self.tuned(name, "dense"), seed, tuning)
            torch.save(model.state_dict(), path)
        model = job.model()
        model.load_state_dict(torch.load(path))
        return model
