"""What `prune` did to each layer."""

from __future__ import annotations

from torchprox.sparsity.table import Row, density_table, spared_list


class PruneReport:
    """What `prune` returns. It prints as a table by layer, with what was spared and why.

    Attributes:
        names: The covered weights, in the model's order.
        errors: For each one that was refitted, how far its layer's outputs moved on the batches, as a share
            of the norm of its product with the dense weight. The others were cut by magnitude.
        spared: Why each other parameter of two or more dimensions was left alone.
    """

    def __init__(self, rows: list[Row], errors: dict[str, float], spared: dict[str, str]) -> None:
        self.names = [row.name for row in rows]
        self.errors = errors
        self.spared = spared
        self._rows = rows

    def __repr__(self) -> str:
        return density_table(self._rows) + spared_list(self.spared)
