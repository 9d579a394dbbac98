"""When a budget cuts, and to what share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from torchprox.core import options

PROJECTIONS = 30
"""By default a ramp has at least this many projections, which are choices of the weights to keep."""
LONGEST_INTERVAL = 50
"""By default there are at most this many steps between two projections."""
RULES = {
    "density": options.positive_fraction,
    "total_steps": options.count,
    "ramp": options.positive_fraction,
    "interval": options.count,
}


class Ramp(NamedTuple):
    """The share of weights allowed: a cubic from ``first`` at step ``start`` to ``density`` at ``end``."""

    start: int
    end: int
    interval: int
    density: float
    first: float = 1.0

    def share(self, step: int) -> float:
        progress = min(max(step - self.start, 0) / (self.end - self.start), 1.0)
        return self.density + (self.first - self.density) * (1 - progress) ** 3

    def projects(self, step: int) -> bool:
        """Whether the weights to keep are chosen anew after this step."""
        if self.start < step < self.end:
            return (step - self.start) % self.interval == 0
        return step == self.end

    def penalises(self, step: int) -> bool:
        """The penalty ends one step early, so that the last projection ranks even the weights it zeroed."""
        return step < self.end


@dataclass(frozen=True)
class Settings:
    """What a budget was asked for. `sparsify` describes the fields that it shares with its arguments.

    Attributes:
        hold_only: Whether no density was given, so that the present zeros are only kept.
        first: The share at which the ramp starts, if it follows on from an earlier one.
        normalised_penalty: The factor on the automatic penalty of a layer that a normalisation follows.

    A field's default is what holds for a run that was saved without it.
    """

    density: float
    total_steps: int
    ramp: float
    interval: int | None
    start: int = 0
    keep_zeros: bool = False
    structure: str = "weights"
    hold_only: bool = False
    first: float | None = None
    penalty: float = 1.0
    normalised_penalty: float = 1.0
    round_widths: bool = False

    def ramp_from(self, joined: int = 0) -> Ramp:
        """The ramp of weights that began to train at this step."""
        start = max(joined, self.start)
        length = max(1, round(self.ramp * (self.total_steps - start)))
        interval = self.interval or min(max(length // PROJECTIONS, 1), LONGEST_INTERVAL)
        first = 1.0 if self.first is None or joined > self.start else self.first
        return Ramp(start, start + length, interval, self.density, first)


def whole_count(share: float, entries: float) -> int:
    """A share of some entries, rounded down but not by floating-point error."""
    return math.floor(share * entries + 1e-6)
