"""Which units of a model do nothing, and what must be kept of those that still emit a constant."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.sparsity.units.graph import UnitGraph
from torchprox.sparsity.units.labels import Axis
from torchprox.sparsity.units.layer_rules import connections
from torchprox.sparsity.units.widths import roundable


class DeadUnits:
    """A unit is dead if no live unit reads it, or if it is a constant that its readers can absorb.

    Attributes:
        dead: For each unit, whether it can go.
        needed: The dead units that stay: a layer's last, one that carries the others' constants, or those
            that round its width.
    """

    def __init__(self, model: nn.Module, graph: UnitGraph) -> None:
        self.graph = graph
        self._owners: dict[Tensor, list[Any]] = defaultdict(list)
        for module in model.modules():
            for param in module.parameters(recurse=False):
                self._owners[param].append(module)
        self._carriers: dict[Axis, Tensor] = {}
        found = self._find()
        self.dead = graph.spare_one(found)
        for axis in graph.makes:
            self._choose_carrier(graph.units[axis])
        self.needed = found & ~self.dead

    def round_up(self) -> None:
        """Let dead channels stay where they bring a convolution to a width that runtimes are quick at."""
        for units, multiple in roundable(self.graph, self.graph.free):
            dead = units[self.dead[units]]
            staying = dead[: len(dead) % multiple]
            self.dead[staying] = False
            self.needed[staying] = True

    def _constants(self, axis: Axis) -> Tensor:
        """One row for each group of a convolution."""
        return self.graph.reads[axis].constants.view(-1, axis[0].shape[axis[1]])

    def _absorbs(self, axis: Axis) -> bool:
        """Whether the weight that reads this axis can take up a constant input."""
        weight, _ = axis
        absorbs = self.graph.reads[axis].absorbs
        if absorbs == "channel":
            return len(self._constants(axis)) == 1
        if absorbs != "bias" or len(self._owners[weight]) != 1:
            return False
        (layer,) = self._owners[weight]
        return getattr(layer, "weight", None) is weight and hasattr(layer, "bias")

    def _read_columns(self, axis: Axis, dead: Tensor) -> Tensor:
        """For each input, whether a live output has a nonzero weight for it."""
        weight, dim = axis
        live_outputs = ~dead[self.graph.units[weight, 1 - dim]]
        return connections(weight, 1 - dim)[live_outputs].any(0)

    def _find(self) -> Tensor:
        """The free units that no reader needs. It sweeps backwards, to follow a chain of them at once."""
        graph = self.graph
        readers = torch.zeros(self.graph.count, dtype=torch.int64, device="cpu")
        matters = {}  # for each input of each weight, whether the weight still needs it
        for axis in graph.reads:
            constants = self._constants(axis)
            needed = constants.isnan() if self._absorbs(axis) else constants != 0
            matters[axis] = needed.any(0)
            readers.index_add_(0, graph.units[axis], matters[axis].long())
        changed = True
        while changed:
            changed = False
            for axis in reversed(graph.reads):
                released = matters[axis] & ~self._read_columns(axis, graph.free & (readers == 0))
                matters[axis] &= ~released
                readers.index_add_(0, graph.units[axis], released.long(), alpha=-1)
                changed |= bool(released.any())
        return graph.free & (readers == 0)

    def _emitting(self, axis: Axis, removed: Tensor) -> Tensor:
        """The columns that go, and whose constant counts."""
        columns = removed[self.graph.units[axis]] & self._constants(axis).nan_to_num(0.0).ne(0).any(0)
        if not columns.any():
            return columns
        weight, dim = axis
        return columns & connections(weight, 1 - dim).any(0)

    def _choose_carrier(self, units: Tensor) -> None:
        """Under zero padding a constant is not a bias. One constant channel stays, to carry them all."""
        graph = self.graph
        own = graph.of([]).index_fill_(0, units, True) & self.dead
        if not own.any():
            return
        padded = [axis for axis, reading in graph.reads.items() if reading.absorbs == "channel"]
        padded = [axis for axis in padded if self._emitting(axis, own).any()]
        # The carrier is the unit whose constant is furthest from zero at the reader where it is nearest.
        weakest = torch.where(own, torch.inf, 0.0).double()
        for axis in padded:
            constants = self._constants(axis)[0].nan_to_num(0.0)
            sizes = torch.zeros_like(weakest).index_copy_(0, graph.units[axis], constants.abs())
            weakest = torch.minimum(weakest, sizes)
        carrier = weakest.argmax()
        for axis in padded:
            columns = self._emitting(axis, own)
            if weakest[carrier] > 0:
                carriers = self._carriers.setdefault(axis, torch.full_like(graph.units[axis], -1))
                carriers[columns] = (graph.units[axis] == carrier).nonzero()[0]
                self.dead[carrier] = False
            else:
                self.dead[graph.units[axis][columns]] = False

    def folded(self, removed: Tensor) -> tuple[dict[Tensor, Tensor], dict[nn.Module, Tensor]]:
        """The tensors that take up the removed units' constants, at full size, and the biases to add."""
        values = {}
        biases = {}
        for axis, reading in self.graph.reads.items():
            weight, dim = axis
            columns = self._emitting(axis, removed)
            if not columns.any() or not self._absorbs(axis):
                continue
            constants = self._constants(axis).nan_to_num(0.0)
            exact = weight.detach().transpose(0, 1 - dim).cpu().double()
            if reading.absorbs == "channel":
                targets = self._carriers[axis][columns]
                ratios = (constants[0, columns] / constants[0, targets]).view(-1, *[1] * (weight.dim() - 2))
                carried = exact.index_add(1, targets, exact[:, columns] * ratios)
                values[weight] = torch.empty_like(weight).copy_(carried)
                continue
            summed = exact.reshape(len(constants), -1, len(columns), exact[0, 0].numel()).sum(3)
            shift = (summed * (constants * columns).unsqueeze(1)).sum(2).flatten()
            layer = self._owners[weight][0]
            if layer.bias is None:
                biases[layer] = shift[~removed[self.graph.units[weight, 1 - dim]]].to(weight)
            else:
                values[layer.bias] = (layer.bias.detach().cpu().double() + shift).to(layer.bias)
        return values, biases
