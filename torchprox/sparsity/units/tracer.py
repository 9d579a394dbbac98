"""Watching the torch functions that a forward pass calls, and labelling their results."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torchprox.sparsity.units.examples import tensors_in
from torchprox.sparsity.units.labels import Label, Ledger, placed


class Call:
    """One call of a torch function, with its result."""

    def __init__(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any) -> None:
        self.function = function
        self.args = args
        self.kwargs = kwargs
        self.result = result
        name = getattr(function, "__name__", "")
        if name == "__get__":  # a property, such as x.T
            name = function.__self__.__name__
        self.name: str = name.strip("_")

    def get(self, place: int, name: str, default: Any = None) -> Any:
        return self.args[place] if place < len(self.args) else self.kwargs.get(name, default)

    @property
    def x(self) -> Any:
        return self.get(0, "input", self.kwargs.get("tensors"))

    @property
    def tensors(self) -> list[Tensor]:
        return list(tensors_in([self.args, self.kwargs]))


class Tracer(TorchFunctionMode):
    """Applies a rule to each call. A function with no rule pins all that it is given, so nothing is guessed.

    Args:
        rules: By a function's name, what labels its result. One that returns false does not apply.
        training: Whether this is a second pass, which only adds the branches that training runs.
    """

    def __init__(self, model: nn.Module, ledger: Ledger, rules: Any, training: bool) -> None:
        super().__init__()
        self.ledger = ledger
        self.rules = rules
        self.training = training
        self.stored = {*model.parameters(), *model.buffers()}
        self.read_before = set(ledger.reads)
        self.transposes: Any = WeakIdKeyDictionary()
        self._labels: Any = WeakIdKeyDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = Call(func, args, kwargs or {}, func(*args, **(kwargs or {})))
        rule = self.rules(call)
        if rule is None or not rule(self, call):
            for tensor in call.tensors:
                self.pin(tensor)
        return call.result

    def known(self, tensor: Tensor) -> Label | None:
        """An activation's label, or that of a parameter or buffer with one long axis."""
        if tensor in self.stored:
            long = [dim for dim, size in enumerate(tensor.shape) if size > 1]
            if len(long) != 1 or not tensor.is_floating_point():
                return None
            slots = placed(self.ledger.slots(tensor, long[0]), long[0], tensor.dim())
            return Label(slots, self.flag(False, tensor.dim()), of_vector=True)
        label: Label | None = self._labels.get(tensor)
        return label if label is None or label.slots.dim() == tensor.dim() else None

    def label(self, tensor: Tensor) -> Label:
        """As `known`, or else a label that pins what it is joined to."""
        if (label := self.known(tensor)) is not None:
            return label
        self.pin(tensor)
        return Label(self.flag(False, tensor.dim()).int(), self.flag(tensor not in self.stored, tensor.dim()))

    def set(self, tensor: Tensor, label: Label) -> bool:
        """Label a result. It returns true, which a rule passes on to say that it applied."""
        self._labels[tensor] = label
        return True

    def pin(self, tensor: Tensor) -> None:
        """Forbid removing any unit that this tensor holds."""
        tensor = self.transposes.get(tensor, tensor)
        if tensor in self.stored:
            self.ledger.pinned_tensors.add(tensor)
        elif (label := self.known(tensor)) is not None:
            self.ledger.pins.append(label.slots.flatten())

    def count_work(self, multiplications: float, *slots: Tensor) -> None:
        if not self.training:
            self.ledger.work.append((multiplications, [each.flatten() for each in slots]))

    @staticmethod
    def flag(value: bool, rank: int) -> Tensor:
        return torch.full([1] * rank, value, device="cpu")
