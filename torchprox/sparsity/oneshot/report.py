"""What `prune` did to each layer."""

from __future__ import annotations

from dataclasses import dataclass

from torchprox.sparsity.table import Row, density_table, spared_list


@dataclass(frozen=True, repr=False)
class PruneReport:
    """What `prune` returns. It prints as a table by layer, with what was spared and why.

    Attributes:
        names: The covered weights, in the model's order.
        errors: For each one that was refitted, how far its layer's outputs moved on the batches, as a share
            of the norm of its product with the dense weight. The others were cut by magnitude.
        spared: Why each other parameter of two or more dimensions was left alone.
    """

    names: list[str]
    errors: dict[str, float]
    spared: dict[str, str]
    _rows: list[Row]

    def __repr__(self) -> str:
        return density_table(self._rows) + spared_list(self.spared)
