"""Settings that follow from the size of the data, where they were left out."""

from __future__ import annotations

import math
from typing import Any

from torchprox.core import options
from torchprox.core.parts import Part
from torchprox.core.step import Step

_EXAMPLES = {
    "epoch_length": "the minibatches in one pass over the data",
    "refresh_prob": "one over the minibatches in one pass over the data",
    "batch_size": "the rows in a minibatch, over all ranks",
}


def _setting(name: str, batches: float, rows: float) -> float:
    if name == "epoch_length":
        return math.ceil(batches)
    if name == "refresh_prob":
        return 1 / batches
    return round(rows)


def _sizes(full_closure: Any) -> tuple[int, int]:
    """The batches in a pass, and the rows in a batch, as `full_pass` tells them. Each is 0 if unknown."""
    return full_closure.sizes() if hasattr(full_closure, "sizes") else (0, 0)


def from_loader(method: str, full_closure: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """The settings of these names, as they follow from the loader of ``full_closure``."""
    if not names:
        return {}
    batches, rows = _sizes(options.closure("full_closure", full_closure))
    for name in names:
        known = rows if name == "batch_size" else batches
        if not known:
            raise TypeError(
                f"{method} needs the argument {name} ({_EXAMPLES[name]}), unless full_closure comes from "
                "torchprox.full_pass with a loader that has a length and a batch size"
            )
    return {name: _setting(name, batches, rows) for name in names}


def is_sampled(step: Step) -> bool:
    """Whether ``full_closure`` is known to take a sample of the data."""
    return getattr(step.inputs["full_closure"], "max_samples", None) is not None


def is_single_batch(step: Step) -> bool:
    """Whether a snapshot is due in every step because all the data, and no mere sample, are one batch."""
    return not is_sampled(step) and step.mode.has_one_batch(step.settings)


class AgreedSizes(Part):
    """Makes the settings from the loader equal on all ranks, whose shards may differ in length.

    It writes to the groups at once, as a retry of the step would find the same values.
    """

    def prepare(self, step: Step) -> None:
        ranks = step.evaluator.ranks
        if not (step.restarted and step.mode.from_loader and ranks.groups):
            return
        batches, rows = ranks.sum(*_sizes(step.inputs["full_closure"]))
        if batches:
            agreed = {name: _setting(name, batches / ranks.size, rows) for name in step.mode.from_loader}
            for group in step.groups:
                group.update(agreed)
