"""A model's units: which rows, columns and entries of its tensors can only go together."""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchprox import layers
from torchprox.sparsity.units import examples
from torchprox.sparsity.units.labels import Axis, Ledger, components
from torchprox.sparsity.units.rules import rule_for
from torchprox.sparsity.units.tracer import Tracer


class UnitGraph:
    """Found by tracing the example in eval mode, and in training mode for branches that only run there.

    Attributes:
        units: For each axis, the unit of each index.
        makes: The axes of layers' outputs; ``reads`` has those of their inputs.
        free: For each unit, whether a layer reads it and nothing pins it.
        is_output: For each unit, whether it reaches the model's outputs.
        work: Multiplications, each with the units of the axes that they are proportional to.
        unreached: The names of the weights that the example does not run.
        modes: The values of ``training`` in which the example runs.
    """

    def __init__(self, model: nn.Module, example: Any, modes: list[bool] | None = None) -> None:
        ledger = Ledger()
        self.modes = modes or [False]
        if modes is None:
            with suppress(Exception):  # training may need targets that the example does not have
                examples.run(model, example, training=True)
                self.modes.append(True)
        saved = {id(value) for value in model.state_dict(keep_vars=True).values()}
        ledger.pinned_tensors |= {each for each in model.buffers() if id(each) not in saved}  # for load_into
        for training in self.modes:
            self._trace(model, example, ledger, training)
        self.makes = list(ledger.makes)
        self.reads = ledger.reads
        reached = ledger.pinned_tensors | {tensor for tensor, _ in ledger.axes}
        self.unreached = [
            role.name
            for param, role in layers.roles(model).items()
            if role.kind == "weight" and not role.form and param not in reached
        ]
        self._form_units(ledger)

    def _form_units(self, ledger: Ledger) -> None:
        """Number the sets of joined slots, and find those that can go."""
        layer_slots = [ledger.axes[axis] for axis in (*self.makes, *self.reads)]
        is_layer = _marked(ledger.count, layer_slots + ledger.tables + ledger.blanks)
        pairs = torch.cat([torch.zeros(2, 0, dtype=torch.int64, device="cpu"), *ledger.joins], 1)
        meets_unknown = pairs.amin(0) == 0  # slot 0 stands for entries that no parameter made
        pins = [*ledger.pins, pairs[:, meets_unknown].flatten()]
        pins += [slots for (tensor, _), slots in ledger.axes.items() if tensor in ledger.pinned_tensors]
        root = _roots(pairs[:, ~meets_unknown], is_layer)
        numbers, unit = root.unique(return_inverse=True)
        self.count = len(numbers)
        self.units: dict[Axis, Tensor] = {axis: unit[slots] for axis, slots in ledger.axes.items()}
        self.is_output = _marked(self.count, [unit[slots] for slots in ledger.outputs])
        is_read = _marked(self.count, [self.units[axis] for axis in self.reads])
        is_pinned = _marked(self.count, [unit[slots] for slots in pins])
        is_head = _marked(self.count, [unit[slots] for slots in ledger.heads])
        is_pinned |= _marked(self.count, [unit[slots] for slots in ledger.tables]) & ~is_head
        self.free = is_read & ~self.is_output & ~is_pinned
        self.work = [(amount, [unit[each] for each in slots]) for amount, slots in ledger.work]
        for axis in self.makes:  # a layer that is one unit, as under LayerNorm, has none to spare
            if len(self.units[axis].unique()) == 1:
                self.free[self.units[axis]] = False

    @staticmethod
    def _trace(model: nn.Module, example: Any, ledger: Ledger, training: bool) -> None:
        tracer = Tracer(model, ledger, rule_for, training)
        outputs = examples.run(model, example, training, within=tracer)
        if not outputs:
            raise ValueError(
                "the model's output holds no tensor; return one, or a tuple, list or dict of them"
            )
        ledger.outputs += [tracer.label(output).slots.flatten() for output in outputs]

    def warn_of_unreached(self, stacklevel: int) -> None:
        if self.unreached:
            warnings.warn(
                f"the example does not run {', '.join(self.unreached[:5])}, so these keep their shapes and "
                "may not fit the shrunk layers. If they are ever used, pass an example that runs them.",
                stacklevel=stacklevel + 1,
            )

    def of(self, axes: list[Axis]) -> Tensor:
        """For each unit, whether it is on one of these axes."""
        return _marked(self.count, [self.units[axis] for axis in axes])

    def spare_one(self, removed: Tensor) -> Tensor:
        """The same units, but for one of each layer that would be left with none."""
        removed = removed.clone()
        for axis in self.makes:
            if removed[self.units[axis]].all():
                removed[self.units[axis][0]] = False
        return removed


def _marked(count: int, indices: list[Tensor]) -> Tensor:
    marks = torch.zeros(count, dtype=torch.bool, device="cpu")
    for each in indices:
        marks[each] = True
    return marks


def _roots(pairs: Tensor, is_layer: Tensor) -> Tensor:
    """Each slot's unit. A vector's entry that serves several, as in a norm shared by heads, joins none."""
    alike = is_layer[pairs[0]] == is_layer[pairs[1]]
    root = components(len(is_layer), pairs[:, alike])
    across = pairs[:, ~alike]
    vector_first = torch.where(is_layer[across[0]], across.flip(0), across)
    vector, layer = root[vector_first]
    lowest = root.scatter_reduce(0, vector, layer, "amin", include_self=False)
    highest = root.scatter_reduce(0, vector, layer, "amax", include_self=False)
    serves_one_unit = lowest == highest
    return torch.where(serves_one_unit, lowest, root)[root]
