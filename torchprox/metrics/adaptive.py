"""What the metrics have in common that scale a step by the gradient's second moments."""

from __future__ import annotations

from typing import Any, ClassVar

from torchprox.core import options
from torchprox.core.step import Group
from torchprox.metrics.scalar import Scalar


class Adaptive(Scalar):
    """A metric that can be chosen by name, and has settings of its own.

    Args:
        offset: As in `Scalar`, which gives the step η.
        decoupled: See `Metric.decoupled`.
    """

    name: ClassVar[str]
    default_lr: ClassVar[float]
    defaults: ClassVar[dict[str, Any]]
    rules: ClassVar[dict[str, options.Rule]] = {
        "betas": options.pair(options.below_one),
        "eps": options.non_negative,
    }
    steps_by_lr = True

    # The first release's pickles have neither attribute.
    offset = 1
    decoupled = True

    def __init__(self, offset: int = 1, *, decoupled: bool = True) -> None:
        super().__init__(offset)
        self.decoupled = decoupled

    def check(self, group: Group) -> None:
        group.update({name: rule(name, group[name]) for name, rule in self.rules.items()})
        if group.get("mirror") is not None:
            raise ValueError(
                f"mirror takes the place of the metric, so it cannot go with metric={self.name!r}"
            )

    def decay(self, group: Group, lr: float) -> float | None:
        """What decoupled weight decay multiplies the weights by, if there is any."""
        if self.decoupled and group["weight_decay"]:
            return float(1 - lr * group["weight_decay"])
        return None
