"""Carrying out a plan: check every run, train each in its folder, then report."""

import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

import torchprox
from torchprox.experiments import data
from torchprox.experiments.config.plan import Plan, Run, naming
from torchprox.experiments.config.schema import Config
from torchprox.experiments.data.images import download_mnist
from torchprox.experiments.errors import Diverged, RunError
from torchprox.experiments.output import plots, resume, storage, tables
from torchprox.experiments.output.results import Result, last_five, summarise, to_target, told_apart
from torchprox.experiments.terminal import say
from torchprox.experiments.training import ranks
from torchprox.experiments.training.loop import Training


def _lock(folder: Path, *, wait: bool = False) -> AbstractContextManager[None]:
    return storage.locked(folder, wait=wait) if ranks.rank() == 0 else nullcontext()


def _on_first_rank(action: Callable[..., object], *arguments: Any) -> None:
    """Change files after every rank has read them, and before any reads them again."""
    ranks.barrier()
    if ranks.rank() == 0:
        action(*arguments)
    ranks.barrier()


@dataclass
class Runner:
    plan: Plan
    root: Path
    out: Path
    resume: bool = False
    overwrite: bool = False
    download: bool = False
    _loaded: tuple[tuple, data.Dataset] | None = None

    def _data(self, config: Config) -> data.Dataset:
        """One data set is kept in memory at a time."""
        key = (config.data, config.problem.name, config.precision)
        if self._loaded is None or self._loaded[0] != key:
            self._loaded = None
            if self.download and config.data.name == "mnist":
                _on_first_rank(download_mnist, self.root)
            self._loaded = key, data.load(config, self.root)
        return self._loaded[1]

    def _open(self, run: Run, *, replace: bool = False) -> tuple[Training, bool]:
        """The run, restored if it is resumed, and whether it is already over."""
        folder = run.inside(self.out)
        if storage.contents(folder) and not (self.resume or replace):
            raise resume.occupied(folder)
        torch.set_num_threads(run.config.threads)
        with naming(run.folder):
            training = Training(run.config, self._data(run.config))
        return training, self.resume and resume.restore(training, folder)

    def check(self, runs: list[Run]) -> None:
        """Raise whatever can be known to go wrong, writing nothing."""
        for folder in (self.out, *self.out.parents):
            if folder.exists() and not folder.is_dir():
                raise RunError(f"--out must be a folder, but {folder} is a file")
        if self.plan.is_comparison and storage.contents(self.out) and not self.overwrite:
            earlier = (storage.read_metrics(self.out) or {}).get("runs")
            strangers = sorted(set(earlier or []) - {run.folder for run in self.plan.runs})
            if earlier is None or strangers:
                raise RunError(
                    f"{self.out} holds results that this config does not make "
                    f"({', '.join(strangers or storage.contents(self.out))}); "
                    "pass --overwrite to replace them, or choose another --out"
                )
        for run in runs:
            self._open(run, replace=self.overwrite)

    def _clear(self, runs: list[Run]) -> None:
        for folder in {self.out, *(run.inside(self.out) for run in runs)}:
            if storage.contents(folder):
                with storage.locked(folder):
                    storage.clear(folder)

    def _train(self, run: Run, training: Training, label: str) -> None:
        folder, writes, failure = run.inside(self.out), ranks.rank() == 0, None
        header = {"config": asdict(run.config), "data": training.data.signature}
        bar = tqdm(
            desc=label,
            total=training.scales.total_steps,
            initial=training.progress["step"],
            unit="step",
            leave=not sys.stderr.isatty(),  # a log cannot erase it
            disable=not writes,
            mininterval=0.1 if sys.stderr.isatty() else 30,
        )
        training.after_step.append(lambda step: bar.update())
        try:
            with bar:
                while not training.finished:
                    training.run_epoch()
                    bar.set_postfix_str(tables.brief(training.history[-1]), refresh=False)
                    if writes:
                        (folder / storage.METRICS).unlink(missing_ok=True)  # left by a shorter run
                        storage.save_checkpoint(folder, header | {"training": training.state_dict()})
        except Diverged as error:
            failure = str(error)
        if writes:
            self._write(run, training, header, failure)

    def _write(self, run: Run, training: Training, header: dict[str, Any], failure: str | None) -> None:
        """The metrics go last, as they mark the run as over."""
        folder, history = run.inside(self.out), training.history
        metrics = {"status": "diverged" if failure else "finished", "message": failure, **header}
        metrics |= {"stopped_by": None if failure else training.progress["stopped"] or "epochs"}
        metrics |= {"optimum": training.optimum, "history": history}
        if not failure:
            metrics["final"] = training.conclude() | to_target(history)
            metrics["last_five"] = last_five(history)
            metrics["layer_density"] = torchprox.layer_density(training.model)
            storage.save(folder / storage.MODEL, {k: v.cpu() for k, v in training.model.state_dict().items()})
            plots.draw(folder / storage.PLOT, self.plan.title, [Result(run, metrics)], self.plan.runs)
        storage.save_metrics(folder, metrics)

    def _results(self, runs: list[Run]) -> list[Result]:
        found = [(run, storage.read_metrics(run.inside(self.out))) for run in runs]
        return [Result(run, metrics) for run, metrics in found if metrics]

    def _compare(self, *, plot: bool) -> str:
        """Write the comparison of the runs that are over, whichever process ran them."""
        with storage.locked(self.out, wait=True):
            results = told_apart(self._results(self.plan.runs))
            rows, table = summarise(results), tables.comparison(results)
            if len(results) < len(self.plan.runs):
                table += f"\n\n{len(results)} of {len(self.plan.runs)} runs are done."
            storage.save_metrics(self.out, {"runs": [result.run.folder for result in results], "rows": rows})
            with storage.replacing(self.out / storage.TABLE) as file:
                file.write(f"# {tables.literal(self.plan.title)}\n\n{table}\n".encode())
            if plot:
                plots.draw(self.out / storage.PLOT, self.plan.title, results, self.plan.runs)
        return table

    def _run_one(self, run: Run, label: str) -> None:
        with _lock(run.inside(self.out)):
            training, over = self._open(run)
            ranks.barrier()
            if not over:
                self._train(run, training, label)
            ranks.barrier()

    def execute(self, runs: list[Run]) -> None:
        """Train the runs and report. A run that diverges does not stop the others, but raises at the end."""
        if self.overwrite:
            _on_first_rank(self._clear, runs)
        next_table = 0.0
        for number, run in enumerate(runs, 1):
            label = f"[{number}/{len(runs)}] {run.folder}" if run.folder else run.series
            self._run_one(run, label)
            if self.plan.is_comparison and ranks.rank() == 0:
                metrics = self._results([run])[0].metrics
                say(f"{label}: {metrics['message'] or tables.brief(metrics['final'])}")
                if (started := time.monotonic()) >= next_table or number == len(runs):
                    table = self._compare(plot=number == len(runs))
                    next_table = started + 20 * (time.monotonic() - started)  # it reads every run's results
        results = self._results(runs)
        failed = [result for result in results if result.diverged]
        if failed and not self.plan.is_comparison:
            raise Diverged(f"the run {failed[0].metrics['message']}")
        if ranks.rank() == 0:
            say(f"\n{table if self.plan.is_comparison else tables.single(results[0])}\n\nSaved in {self.out}")
        if failed:
            names = ", ".join(result.run.folder for result in failed)
            raise Diverged(f"{len(failed)} of {len(runs)} runs diverged ({names}); lower their optimizer.lr")
