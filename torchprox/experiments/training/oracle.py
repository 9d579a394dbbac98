"""The closures that an optimizer calls, each counting the rows it evaluates."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

import torchprox
from torchprox.experiments.training import ranks
from torchprox.experiments.training.batches import Batch, Draw, Examples, sample
from torchprox.experiments.training.problems import Problem

Closure = Callable[[], Tensor]


class Oracle:
    """Losses and gradients of a model on its training set. Each rank takes a share of the rows."""

    def __init__(self, model: nn.Module, problem: Problem, examples: Examples, seed: int) -> None:
        self.model, self.problem, self.examples, self.seed = model, problem, examples, seed
        self.rank, self.ranks = ranks.rank(), ranks.size()
        self.replica = DistributedDataParallel(model) if self.ranks > 1 else model
        self.counts = {"rows": 0, "snapshot": 0, "hessian": 0}
        self.penalty: Callable[[nn.Module], Tensor] | None = None
        """Added to each minibatch's loss."""
        self.exact_gradient = self._full_pass(examples.chunks(self.rank, self.ranks))
        """The closure over all rows, uncounted."""
        self._parameters = list(model.parameters())

    def _full_pass(self, batches: list[Batch]) -> Closure:
        def loss(batch: Batch) -> Tensor:
            return self.problem.losses(self.replica(batch.features), batch.labels).mean()

        return torchprox.full_pass(batches, loss, progress=False, rows=lambda batch: len(batch.labels))

    def _mean_loss(self, model: nn.Module, draw: Draw) -> Closure:
        """This rank's loss, scaled so that the mean over the ranks is the mean over the draw."""
        rows, weights, total = draw.rows, draw.weights, len(draw.rows)
        if self.ranks > 1:
            share = slice(self.rank, None, self.ranks)
            rows, weights = rows[share], None if weights is None else weights[share]
        if draw.is_everything and self.ranks == 1:  # spare the copy
            features, labels = self.examples.features, self.examples.labels
        else:
            features, labels = self.examples.take(rows)
        if weights is not None:
            weights = weights.to(self._parameters[0].dtype).to(labels.device)

        def loss() -> Tensor:
            self.counts["rows"] += total
            losses = self.problem.losses(model(features), labels)
            if weights is not None:
                losses = losses * weights
            return losses.mean() if self.ranks == 1 else losses.sum() * (self.ranks / total)

        return loss

    def closure(self, draw: Draw) -> Closure:
        mean_loss = self._mean_loss(self.replica, draw)

        def closure() -> Tensor:
            for parameter in self._parameters:
                parameter.grad = None
            loss = mean_loss() if self.penalty is None else mean_loss() + self.penalty(self.model)
            loss.backward()
            return loss

        return closure

    def _sample(self, stream: str, size: int) -> Draw:
        self.counts[stream] += 1
        return Draw(sample(len(self.examples), size, self.seed, stream, self.counts[stream]))

    def snapshot(self, size: int) -> Tensor:
        """The optimizers' ``full_closure``, over ``size`` rows."""
        if size < len(self.examples):
            return self.closure(self._sample("snapshot", size))()
        self.counts["rows"] += len(self.examples)
        return self.exact_gradient()

    def hessian_loss(self, size: int) -> Tensor:
        return self._mean_loss(self.model, self._sample("hessian", size))()


class Snapshot(NamedTuple):
    """A ``full_closure`` over some rows, which tells its sizes as `torchprox.full_pass` does."""

    oracle: Oracle
    rows: int
    batch_size: int

    def __call__(self) -> Tensor:
        return self.oracle.snapshot(self.rows)

    def sizes(self) -> tuple[int, int]:
        return math.ceil(min(self.rows, len(self.oracle.examples)) / self.batch_size), self.batch_size
