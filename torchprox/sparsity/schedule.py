"""When a budget cuts, and to what share."""

from __future__ import annotations

import math
from typing import NamedTuple

PROJECTIONS, LONGEST_INTERVAL = 30, 50
"""By default a ramp has at least this many projections, and at most this many steps between two."""


class Ramp(NamedTuple):
    """The share of weights allowed: a cubic from ``first`` at step ``start`` to ``density`` at ``end``."""

    start: int
    end: int
    interval: int
    density: float
    first: float = 1.0

    @classmethod
    def over(cls, start: int, total_steps: int, ramp: float, interval: int | None, density: float) -> Ramp:
        length = max(1, round(ramp * (total_steps - start)))
        return cls(
            start, start + length, interval or min(max(length // PROJECTIONS, 1), LONGEST_INTERVAL), density
        )

    def share(self, step: int) -> float:
        progress = min(max(step - self.start, 0) / (self.end - self.start), 1.0)
        return self.density + (self.first - self.density) * (1 - progress) ** 3

    def projects(self, step: int) -> bool:
        return step == self.end or (self.start < step < self.end and (step - self.start) % self.interval == 0)

    def penalises(self, step: int) -> bool:
        """The penalty ends one step early, so that the last projection ranks even the weights it zeroed."""
        return step < self.end


def whole_count(share: float, entries: float) -> int:
    """A share of some entries, rounded down but not by floating-point error."""
    return math.floor(share * entries + 1e-6)
