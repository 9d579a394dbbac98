"""The training loop. It reads and writes no file."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

import torchprox
from torchprox.experiments.config import methods
from torchprox.experiments.config.schema import Config
from torchprox.experiments.data import Dataset
from torchprox.experiments.errors import Diverged, RunError
from torchprox.experiments.training import ranks, reference
from torchprox.experiments.training.batches import Examples, Minibatches
from torchprox.experiments.training.measures import Record, fit
from torchprox.experiments.training.oracle import Oracle, Snapshot
from torchprox.experiments.training.problems import PROBLEMS, build_model
from torchprox.experiments.training.scales import Scales
from torchprox.solver import ConvergenceError

_BLOW_UP = 1e4
"""An objective this many times its first value counts as divergence: saturating losses never reach NaN."""


class Training:
    """One run: its model, optimizer and batches, and the measurements so far.

    Args:
        config: The run's settings.
        data: From `torchprox.experiments.data.load`.
        optimizer: Builds any ``torch.optim`` optimizer from the model, in place of the config's.
            The starting point, split and batches stay the same.

    Functions in ``after_step`` are called with the number of steps taken.
    """

    def __init__(
        self,
        config: Config,
        data: Dataset,
        optimizer: Callable[[nn.Module], torch.optim.Optimizer] | None = None,
    ) -> None:
        self.config, self.data, self.problem = config, data, PROBLEMS[config.problem.name]
        self.scales = scales = Scales(config, data)
        device = ranks.device(config.device, config.precision)
        self.model = build_model(config, data).to(device)
        self.examples = {"train": Examples(data.train, device)}
        if data.held_out:
            self.examples[data.held_out_name] = Examples(data.held_out, device)
        self.oracle = Oracle(self.model, self.problem, self.examples["train"], config.seed)
        self._is_ours = optimizer is None
        self._is_saga = self._is_ours and config.optimizer.get("estimator") == "saga"
        self.batches, self._second_batches = self._minibatches("first"), self._minibatches("second")
        self.optimizer: Any = optimizer(self.model) if optimizer else self._build_optimizer()
        self.budget = (
            methods.build_budget(config, self.optimizer, scales.variables) if self._is_ours else None
        )
        self._rates = [group["lr"] for group in self.optimizer.param_groups]
        self._find_optimum = (
            reference.finder(config, data, scales.prox, scales.decay) if self._is_ours else None
        )
        if config.stop.gap and not self._find_optimum:
            raise RunError("stop.gap needs the optimal value, which is unknown here; give problem.optimum")
        self.after_step: list[Callable[[int], object]] = []
        self.history: list[Record] = []
        self.progress: dict[str, Any] = {
            "step": 0,
            "seconds": 0.0,
            "solves": 0,
            "iterations": 0,
            "stopped": "",
        }

    def _minibatches(self, stream: str) -> Minibatches:
        order, scales, scores = self.config.sampling.order, self.scales, None
        if order == "importance":
            if self._is_saga:
                raise RunError(
                    "sampling.order = 'importance' cannot be used with SAGA, whose batches are fixed"
                )
            scores = torch.from_numpy(scales.row_constants())
        seed = self.config.seed
        return Minibatches(
            scales.rows, scales.batch_size, order, seed, stream, scores=scores, fixed=self._is_saga
        )

    def _build_optimizer(self) -> torch.optim.Optimizer:
        config, scales = self.config, self.scales
        offered: dict[str, Any] = {"seed": config.seed, "batch_size": scales.batch_size}
        size = scales.count("sampling.snapshot_size", config.sampling.snapshot_size)
        if config.optimizer.get("estimator") not in ("minibatch", "saga", "sega"):
            offered["full_closure"] = Snapshot(self.oracle, size, scales.batch_size)
        if config.sampling.hessian_size:
            size = scales.count("sampling.hessian_size", config.sampling.hessian_size)
            offered["hessian_loss"] = partial(self.oracle.hessian_loss, size)
        if self._is_saga:
            offered["num_batches"] = self.batches.per_sweep
        return methods.build_optimizer(config, self.model, scales.prox, scales.variables, **offered)

    @property
    def optimum(self) -> float | None:
        """The reference value. It goes into checkpoints, as it can cost more than an epoch."""
        if self._find_optimum and "optimum" not in self.progress:
            self.progress["optimum"] = self._find_optimum()
        return self.progress.get("optimum")

    @property
    def passes(self) -> float:
        """Rows evaluated for the optimizer, over n."""
        return self.oracle.counts["rows"] / self.scales.rows

    @property
    def finished(self) -> bool:
        return bool(self.progress["stopped"]) or self.progress["step"] >= self.scales.total_steps

    def _weights(self) -> torch.Tensor:
        return parameters_to_vector(parameter.detach() for parameter in self.model.parameters())

    def _step(self) -> None:
        progress, stop, step = self.progress, self.config.stop, self.progress["step"]
        if self.config.schedule == "cosine":
            for group, rate in zip(self.optimizer.param_groups, self._rates, strict=True):
                group["lr"] = rate * (1 + math.cos(math.pi * step / self.scales.total_steps)) / 2
        before = self._weights() if stop.step else None
        draw = self.batches[step]
        arguments: list[Any] = [self.oracle.closure(draw)]
        if self._is_saga:
            arguments.append(draw.number)
        elif self._is_ours and self.config.optimizer["name"] == "HybridSGD":
            arguments.append(self.oracle.closure(self._second_batches[step]))
        self.optimizer.step(*arguments)
        if self.budget is not None:
            self.budget.step()
        progress["step"] += 1
        if (solution := getattr(self.optimizer, "last_solution", None)) is not None:
            progress["solves"] += 1
            progress["iterations"] += int(solution.iterations)
        for callback in self.after_step:
            callback(step + 1)
        if (
            stop.step
            and before is not None
            and (self._weights() - before).norm() < stop.step * max(before.norm(), 1)
        ):
            progress["stopped"] = "step"
        elif stop.passes and self.passes >= stop.passes:
            progress["stopped"] = "passes"

    def _measure(self) -> Record:
        progress = self.progress
        record: Record = {"epoch": progress["step"] / self.scales.steps_per_epoch, "step": progress["step"]}
        record |= {"passes": self.passes, "seconds": progress["seconds"]}
        for name, examples in self.examples.items():
            record |= fit(self.model, self.problem, examples, name)
        weights = self._weights()
        record |= {"density": torchprox.density(self.model), "nonzeros": int(weights.count_nonzero())}
        record["objective"] = record["train_loss"]
        if self._is_ours:
            record["objective"] += self.scales.decay / 2 * float(weights.double().square().sum())
            penalty = torchprox.regularizer_value(self.optimizer)
            record["objective"] += 0.0 if penalty == math.inf and weights.isfinite().all() else penalty
        limit = _BLOW_UP * max(1.0, abs(self.history[0]["objective"])) if self.history else math.inf
        if not abs(record["objective"]) < limit:
            raise FloatingPointError(f"the objective is {record['objective']:.3g}")
        if self._is_ours and self.config.measure.stationarity:
            record["stationarity"] = torchprox.stationarity(self.optimizer, self.oracle.exact_gradient)
        if progress["solves"]:
            record["inner_iterations"] = progress["iterations"] / progress["solves"]
        if self.optimum is not None:
            record["gap"] = (record["objective"] - self.optimum) / abs(self.optimum)
        return record

    def advance(self, until: int) -> None:
        """Train, without measuring, until this many steps have been taken."""
        start = time.perf_counter()
        while self.progress["step"] < until and not self.finished:
            self._step()
        next(self.model.parameters()).flatten()[0].item()  # wait for the device
        self.progress["seconds"] += time.perf_counter() - start

    def _advance_and_measure(self, until: int) -> None:
        self.advance(until)
        self.history.append(self._measure())
        if self.config.stop.gap and self.history[-1]["gap"] <= self.config.stop.gap:
            self.progress["stopped"] = "gap"

    def run_epoch(self) -> None:
        """Train to the end of the next epoch, or until a rule of ``[stop]`` holds."""
        first, length, parts = (
            self.progress["step"],
            self.scales.steps_per_epoch,
            min(self.config.measure.per_epoch, self.scales.steps_per_epoch),
        )
        try:
            if not self.history:
                self.history.append(self._measure())
            for offset in sorted({math.ceil(length * (part + 1) / parts) for part in range(parts)}):
                if not self.finished:
                    self._advance_and_measure(first + offset)
        except (FloatingPointError, ConvergenceError) as error:
            reason = str(error).rstrip(".")
            raise Diverged(
                f"diverged in epoch {first // length + 1} ({reason}); lower optimizer.lr"
            ) from error

    def run(self) -> list[Record]:
        """Train to the end, and return the measurements."""
        while not self.finished:
            self.run_epoch()
        return self.history

    def conclude(self) -> Record:
        """Leave the method's output in the model, the last iterate or a drawn one, and return its figures."""
        if not self._is_ours or self.config.optimizer.get("output", "last") == "last":
            return self.history[-1]
        self.optimizer.load_drawn_iterate()
        return self._measure()

    def state_dict(self) -> dict[str, Any]:
        return {
            "model": self.model.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "budget": None if self.budget is None else self.budget.state_dict(),
            "counts": dict(self.oracle.counts),
            "progress": dict(self.progress),
            "history": list(self.history),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["model"])
        self.optimizer.load_state_dict(state["optimizer"])
        if self.budget is not None:
            self.budget.load_state_dict(state["budget"])
        self.oracle.counts.update(state["counts"])
        self.progress.update(state["progress"])
        self.history = list(state["history"])
