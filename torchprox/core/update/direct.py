"""Calling compiled CPU code without ``torch.compile``'s guards and without flat views.

Those two add a fifth to a fused step on ResNet-18, and a guard that fails compiles again, with the weights
half written. The code needs only addresses and lengths, so we check what makes those safe.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from operator import attrgetter, itemgetter
from typing import Any

import torch
from torch import Tensor

from torchprox.core.update.blocks import Row
from torchprox.core.vectors import Vector

Code = Callable[..., Any]
"""What the compiler makes. It takes tensors and lengths, in an order of its own."""


class DirectCall:
    """Compiled code, for any number of parameters.

    Args:
        code: What the compiler made.
        arguments: What ``code`` received in one guarded call.
        numbers: The numbers of that call.
        vectors: The vectors of that call, for two parameters or more, all of different lengths.

    Raises:
        ValueError: If ``code`` takes anything but these tensors and their lengths.
    """

    def __init__(self, code: Code, arguments: Sequence[Any], numbers: Tensor, vectors: list[Vector]) -> None:
        offered = [_name(each) for each in (numbers, *map(len, vectors[0]), *chain(*vectors))]
        self._pick = itemgetter(*(offered.index(_name(argument)) for argument in arguments))
        self._code, self._width = code, len(vectors[0])
        self._kind = attrgetter("__class__", "dtype", "is_cpu")
        self._kinds = {self._kind(numbers), self._kind(torch.nn.Parameter(numbers))}
        self._padding = [[numbers.new_ones(2) for _ in vector] for vector in vectors]

    def takes(self, vectors: list[Vector]) -> bool:
        """Whether each parameter's tensors are plain, unbroken runs of memory whose positions correspond."""
        tensors, lengths = list(chain(*vectors)), list(map(Tensor.numel, vectors[0]))
        return (
            self._kinds.issuperset(map(self._kind, tensors))
            and list(map(Tensor.numel, tensors)) == lengths * len(vectors)
            and (all(map(Tensor.is_contiguous, tensors)) or all(map(_one_format, zip(*vectors, strict=True))))
            and all(map(Tensor.data_ptr, tensors))  # autograd's symbolic zeros have no memory
            and not any(map(Tensor.is_neg, tensors))  # its lazy negations hold the opposite sign
        )

    def bind(self, numbers: Tensor, vectors: list[Vector]) -> list[Callable[[], Any]]:
        """The calls that together update vectors which it `takes`."""
        width = self._width
        if missing := -len(vectors[0]) % width:
            vectors = [own + extra[:missing] for own, extra in zip(vectors, self._padding, strict=True)]
        lengths = list(map(Tensor.numel, vectors[0]))
        # Long tensors push the interpreter out of the cache, so they come last and together.
        order = sorted(range(len(lengths)), key=lengths.__getitem__)
        parts = [itemgetter(*order[start : start + width]) for start in range(0, len(order), width)]
        offers = ([numbers, *part(lengths), *chain(*map(part, vectors))] for part in parts)
        return [partial(self._code, *self._pick(offered)) for offered in offers]


def _name(argument: Any) -> tuple[str, Any]:
    return ("tensor", id(argument)) if isinstance(argument, Tensor) else ("length", argument)


def _one_format(tensors: Row) -> bool:
    formats = (torch.contiguous_format, torch.channels_last, torch.channels_last_3d)
    return any(all(tensor.is_contiguous(memory_format=each) for tensor in tensors) for each in formats)
