"""The models and their losses."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchprox.experiments import limits
from torchprox.experiments.config.schema import Config
from torchprox.experiments.data import Dataset
from torchprox.experiments.training.sparse import product


class Problem(NamedTuple):
    losses: Callable[[Tensor, Tensor], Tensor]
    """The loss of each row, from the model's outputs and the labels."""
    correct: Callable[[Tensor, Tensor], Tensor] | None
    curvature: float | None
    """A bound on the loss's second derivative in aᵀx, so that row a has the constant curvature·‖a‖²."""


def _same_sign(outputs: Tensor, labels: Tensor) -> Tensor:
    return (outputs > 0) == (labels > 0)


PROBLEMS = {
    "mlp": Problem(lambda z, y: F.cross_entropy(z, y, reduction="none"), lambda z, y: z.argmax(1) == y, None),
    "logistic": Problem(lambda z, y: F.softplus(-y * z, threshold=40), _same_sign, 1 / 4),
    "sigmoid_svm": Problem(lambda z, y: 1 - torch.tanh(y * z), _same_sign, 4 / 27**0.5),
    "sigmoid_regression": Problem(lambda z, y: torch.sigmoid(-y * z), _same_sign, 1 / 108**0.5),
    "nnpca": Problem(lambda z, y: -0.5 * z * z, None, 1.0),
}


class LinearModel(nn.Module):
    """aᵀx for each row a of a dense or sparse matrix, with no intercept."""

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(start)

    def forward(self, features: Any) -> Tensor:
        return product(features, self.weight)


def _network(widths: list[int]) -> nn.Module:
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(widths):
        layers += [nn.Linear(inputs, outputs, bias=False), nn.Tanh()]
    return nn.Sequential(*layers[:-1])


def _require_memory(config: Config, widths: list[int], rows: int, itemsize: int) -> None:
    """For the weights, gradients and state, and the activations of a chunk of rows."""
    weights, history = (
        sum(m * n for m, n in itertools.pairwise(widths)),
        config.optimizer.get("history_size", 10),
    )
    copies = 8 + (4 * history if config.optimizer["name"] == "ProxLBFGS" and isinstance(history, int) else 0)
    size = itemsize * (copies * weights + 2 * min(rows, 1000) * sum(widths[1:]))
    remedy = "lower problem.hidden" if config.is_network else "use fewer features"
    limits.require_memory(
        size, f"training {weights:,} weights", remedy + ", or optimizer.history_size" * (copies > 8)
    )


def build_model(config: Config, data: Dataset) -> nn.Module:
    """The model at its starting point, which depends on the seed and not on the device."""
    problem, width, dtype = config.problem, data.train.features.shape[1], getattr(torch, config.precision)
    widths = [width, *problem.hidden, int(data.train.labels.max()) + 1] if config.is_network else [width, 1]
    _require_memory(config, widths, len(data.train.labels), dtype.itemsize)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        if config.is_network:
            return _network(widths).to(dtype)
        if problem.name == "nnpca" and problem.start is None:  # zero is stationary
            return LinearModel(F.normalize(torch.rand(width, dtype=dtype), dim=0))
    return LinearModel(torch.full((width,), problem.start or 0.0, dtype=dtype))
