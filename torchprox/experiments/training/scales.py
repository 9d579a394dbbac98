"""The variables that a config's formulas may use."""

from collections.abc import Callable

import numpy as np

from torchprox.experiments.config import formulas, methods
from torchprox.experiments.config.schema import Config
from torchprox.experiments.data import Dataset
from torchprox.experiments.errors import RunError
from torchprox.experiments.training.problems import PROBLEMS


class Scales:
    """The sizes and constants of one run. Each may be a formula over those before it."""

    def __init__(self, config: Config, data: Dataset) -> None:
        self._config, self._data = config, data
        self.rows, features = data.train.features.shape
        self.variables: dict[str, Callable[[], float]] = {"n": lambda: self.rows, "d": lambda: features}
        self.batch_size = min(self.rows, self.count("batch_size", config.batch_size))
        self.variables["b"] = lambda: self.batch_size
        self.steps_per_epoch = self.count("steps_per_epoch", config.steps_per_epoch)
        self.total_steps = config.epochs * self.steps_per_epoch
        self.uses_total_steps = config.schedule != "constant" or config.budget is not None
        self.variables["steps"] = self._steps
        self.prox = methods.build_prox(config, self.variables)
        decay = formulas.resolve(
            "optimizer.weight_decay", config.optimizer.get("weight_decay", 0), self.variables
        )
        coupled = config.optimizer["name"] != "ProxAdamW" and isinstance(decay, int | float)
        self.decay = float(decay) if coupled else 0.0
        """The weight of ½‖x‖² in the smooth term."""
        terms = self.prox.piecewise() if self.prox else None
        self.variables |= {
            "mu": lambda: self.decay + (float(terms.l2) if terms else 0.0),
            "L": lambda: float(self.row_constants().max()),
            "L_full": lambda: self._curvature() * data.top_eigenvalue + self.decay,
        }

    def _steps(self) -> int:
        self.uses_total_steps = True
        return self.total_steps

    def _curvature(self) -> float:
        curvature = PROBLEMS[self._config.problem.name].curvature
        if curvature is None:
            raise RunError(
                "the network has no Lipschitz constants, which L, L_full and importance sampling need"
            )
        return curvature

    def count(self, key: str, value: int | str) -> int:
        return formulas.count(key, value, self.variables)

    def row_constants(self) -> np.ndarray:
        """The Lipschitz constant of each row's gradient."""
        return self._curvature() * self._data.squared_norms + self.decay
