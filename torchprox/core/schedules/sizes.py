"""Settings that follow from the size of the data, where they were left out."""

from __future__ import annotations

import math
from typing import Any, ClassVar

from torchprox.core.parts import Part
from torchprox.core.step import Step

_EXAMPLES = {
    "epoch_length": "the minibatches in one pass over the data",
    "refresh_prob": "one over the minibatches in one pass over the data",
    "batch_size": "the rows in a minibatch, over all ranks",
}


def _setting(name: str, batches: float, rows: float) -> float:
    return {"epoch_length": math.ceil(batches), "refresh_prob": 1 / batches, "batch_size": round(rows)}[name]


def _sizes(full_closure: Any) -> tuple[int, int]:
    """The batches in a pass, and the rows in a batch, as `full_pass` tells them. Each is 0 if unknown."""
    return full_closure.sizes() if hasattr(full_closure, "sizes") else (0, 0)


def from_loader(method: str, full_closure: Any, **given: Any) -> dict[str, Any]:
    """The ``given`` settings, with those that are ``None`` filled in and listed."""
    missing = [name for name, value in given.items() if value is None]
    batches, rows = _sizes(full_closure) if missing else (0, 0)
    for name in missing:
        if not (rows if name == "batch_size" else batches):
            raise TypeError(
                f"{method} needs the argument {name} ({_EXAMPLES[name]}), unless full_closure comes from "
                "torchprox.full_pass with a loader that has a length and a batch size"
            )
        given[name] = _setting(name, batches or 1, rows)
    return given | ({"from_loader": " ".join(missing)} if missing else {})


class AgreedSizes(Part):
    """Makes those settings equal on all ranks, whose shards may differ in length."""

    optional_counters: ClassVar[dict[str, Any]] = {"from_loader": ""}

    def prepare(self, step: Step) -> None:
        ranks = step.evaluator.ranks
        if step.restarted and ranks.groups and step.counters.get("from_loader"):
            batches, rows = ranks.sum(*_sizes(step.inputs["full_closure"]))
            names = step.counters["from_loader"].split() if batches else ()
            for group in step.groups:
                group.update({name: _setting(name, batches / ranks.size, rows) for name in names})
