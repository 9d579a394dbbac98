"""Calling compiled CPU code without ``torch.compile``'s guards and without flat views.

Those two cost more than a small model's whole update. The code needs only addresses and lengths, so
`DirectCall` checks what makes those safe, for all tensors at once, and hands the tensors over as they are.
It is used only after it has reproduced the uncompiled function.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import chain
from operator import attrgetter, itemgetter
from typing import Any

import torch
from torch import Tensor

from torchprox.core.blocks import Row
from torchprox.core.vectors import Vector

Body = Callable[[Tensor, list[Vector]], None]
"""A function of packed numbers and of vectors, which updates the vectors in place."""
Code = Callable[..., Any]
"""What the compiler makes of one. It takes tensors and lengths, in an order of its own."""

_kind = attrgetter("__class__", "dtype", "is_cpu")


def sample(like: Tensor, count: int, shapes: Sequence[tuple[int, ...]]) -> list[Vector]:
    """``count`` vectors with tensors of these shapes, and positive, varied entries."""

    def tensor(i: int, j: int) -> Tensor:
        values = torch.linspace(1 + i / 3, 9 + j, math.prod(shapes[j]), dtype=like.dtype, device=like.device)
        return values.view(shapes[j]).clone()

    return [[tensor(i, j) for j in range(len(shapes))] for i in range(count)]


class Recorder:
    """Notes how the compiler's code is first called."""

    def __init__(self) -> None:
        self._calls: list[tuple[Code, list[Any]]] | None = []

    def watch(self, code: Code) -> Code:
        def call(*arguments: Any) -> Any:
            if self._calls is not None:
                self._calls.append((code, list(arguments)))
            return code(*arguments)

        return call

    def direct_call(self, body: Body, numbers: Tensor, vectors: list[Vector]) -> DirectCall | None:
        """End the recording of ``body(numbers, vectors)``, and return a direct call if one works."""
        calls, self._calls = self._calls, None
        if not calls or not numbers.is_cpu:
            return None
        try:
            direct = DirectCall(*calls[0], numbers, vectors)
            return direct if _reproduces(direct, body, numbers, len(vectors), len(vectors[0])) else None
        except (ValueError, RuntimeError, AssertionError):  # this code minds more than addresses
            return None


class DirectCall:
    """Compiled code, for any number of parameters.

    Args:
        code: What the compiler made.
        arguments: What ``code`` received in one guarded call.
        numbers: The numbers of that call.
        vectors: The vectors of that call, in which no two parameters had the same length.

    Raises:
        ValueError: If ``code`` takes anything but these tensors and their lengths.
    """

    def __init__(self, code: Code, arguments: list[Any], numbers: Tensor, vectors: list[Vector]) -> None:
        offered = [_name(each) for each in (numbers, *map(len, vectors[0]), *chain(*vectors))]
        self._pick = itemgetter(*(offered.index(_name(argument)) for argument in arguments))
        self._code, self._width = code, len(vectors[0])
        self._kinds = {(kind, numbers.dtype, True) for kind in (Tensor, torch.nn.Parameter)}
        self._padding = [[numbers.new_ones(2) for _ in vector] for vector in vectors]

    def __call__(self, numbers: Tensor, vectors: list[Vector]) -> bool:
        """Run over all the parameters, or return False having done nothing."""
        tensors, lengths = list(chain(*vectors)), list(map(Tensor.numel, vectors[0]))
        if not (
            self._kinds.issuperset(map(_kind, tensors))
            and list(map(Tensor.numel, tensors)) == lengths * len(vectors)
            and (all(map(Tensor.is_contiguous, tensors)) or all(map(_one_format, zip(*vectors, strict=True))))
            and all(map(Tensor.data_ptr, tensors))  # autograd's symbolic zeros have no memory
        ):
            return False
        width = self._width
        if missing := -len(lengths) % width:
            vectors = [own + extra[:missing] for own, extra in zip(vectors, self._padding, strict=True)]
            lengths += [2] * missing
        for start in range(0, len(lengths), width):
            part = itemgetter(slice(start, start + width))
            self._code(*self._pick([numbers, *part(lengths), *chain(*map(part, vectors))]))
        return True


def _name(argument: Any) -> tuple[str, Any]:
    return ("tensor", id(argument)) if isinstance(argument, Tensor) else ("length", argument)


def _one_format(tensors: Row) -> bool:
    """Whether these are unbroken runs of memory in which positions correspond."""
    formats = (torch.contiguous_format, torch.channels_last, torch.channels_last_3d)
    return any(all(tensor.is_contiguous(memory_format=each) for tensor in tensors) for each in formats)


def _reproduces(direct: DirectCall, body: Body, numbers: Tensor, count: int, width: int) -> bool:
    for shape in [(), (3, 7)]:
        found, expected = (sample(numbers, count, [shape] * width) for _ in range(2))
        body(numbers, expected)
        if not direct(numbers, found) or not all(map(torch.allclose, chain(*found), chain(*expected))):
            return False
    return True
