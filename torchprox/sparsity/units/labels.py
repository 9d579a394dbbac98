"""Following channels through a forward pass.

Each index along a parameter's axis is a slot, and has a number. An activation carries a label: for each of
its entries, the slot that made it. Slots are joined where their entries meet, and pinned where they reach
something that cannot lose a channel. The sets of joined slots are the units.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

Axis = tuple[Tensor, int]


class Label(NamedTuple):
    """Both tensors are on the CPU, and broadcast to the activation.

    Attributes:
        slots: 0 where no parameter's slot made the entry.
        varies: False where the entry is the same for every input.
        of_vector: Whether this is a bias or a scale, or was computed from those alone.
    """

    slots: Tensor
    varies: Tensor
    of_vector: bool = False


def compact(values: Tensor) -> Tensor:
    """With length 1 in each dimension along which nothing changes."""
    for dim in range(values.dim()):
        if values.shape[dim] > 1 and bool((values == values.narrow(dim, 0, 1)).all()):
            values = values.narrow(dim, 0, 1)
    return values.clone()


def placed(values: Tensor, dim: int, rank: int) -> Tensor:
    """A vector, shaped to run along ``dim`` of a tensor of this rank."""
    return values.cpu().reshape([-1 if d == dim % rank else 1 for d in range(rank)])


@dataclass
class Reading:
    """What a weight's columns were given.

    Attributes:
        constants: For each input channel its value, or NaN if that depends on the input or position.
        absorbs: Where a constant input can go: ``"bias"``, ``"channel"`` (under zero padding), or nowhere.
    """

    constants: Tensor
    absorbs: str | None


@dataclass
class Ledger:
    """All that a trace has found.

    Attributes:
        makes: The axes that hold a layer's outputs, in the order of first use. ``reads`` has those of inputs.
        work: Multiplications, each with the slots of the axes that they are proportional to.
        heads: The slots of attention heads.
        tables: The columns of embeddings. Only those that are biases of attention heads can go.
        blanks: The second axes of fresh zeros, which may stand in for such a bias.
    """

    count: int = 1
    axes: dict[Axis, Tensor] = field(default_factory=dict)
    makes: dict[Axis, None] = field(default_factory=dict)
    reads: dict[Axis, Reading] = field(default_factory=dict)
    work: list[tuple[float, list[Tensor]]] = field(default_factory=list)
    joins: list[Tensor] = field(default_factory=list)
    pins: list[Tensor] = field(default_factory=list)
    outputs: list[Tensor] = field(default_factory=list)
    heads: list[Tensor] = field(default_factory=list)
    tables: list[Tensor] = field(default_factory=list)
    blanks: list[Tensor] = field(default_factory=list)
    pinned_tensors: set[Tensor] = field(default_factory=set)

    def slots(self, tensor: Tensor, dim: int) -> Tensor:
        """The numbers of an axis's slots, which it is given on first use."""
        if (tensor, dim) not in self.axes:
            self.axes[tensor, dim] = torch.arange(
                self.count, self.count + tensor.shape[dim], dtype=torch.int32, device="cpu"
            )
            self.count += tensor.shape[dim]
        return self.axes[tensor, dim]

    def join(self, first: Tensor, second: Tensor) -> None:
        pairs = torch.stack(torch.broadcast_tensors(first, second)).reshape(2, -1)
        self.joins.append(pairs[:, pairs[0] != pairs[1]])

    def mix(self, label: Label, dims: Iterable[int]) -> Label:
        """The label after an operation that combines the entries along these dimensions."""
        slots = label.slots
        varies = label.varies
        for dim in dims:
            if slots.shape[dim] > 1:
                self.join(slots, slots.amax(dim, keepdim=True))
                slots = slots.amax(dim, keepdim=True)
            varies = varies.any(dim, keepdim=True)
        return Label(slots, varies, label.of_vector)


def components(count: int, pairs: Tensor) -> Tensor:
    """For each of ``count`` nodes, the lowest node that the pairs connect it to."""
    root = torch.arange(count, device="cpu")
    while True:
        ends = root[pairs]
        if torch.equal(ends[0], ends[1]):
            return root
        root.scatter_reduce_(0, ends.amax(0), ends.amin(0), "amin")
        while not torch.equal(root, root[root]):
            root = root[root]
