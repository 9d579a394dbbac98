"""Compiling a function of vectors with ``torch.compile``.

The code takes a fixed number of tensors of any lengths, so one compilation serves a model of any size. Its
numbers arrive in a tensor, so they may change freely.
"""

from __future__ import annotations

import itertools
import types
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprox.core.hosts import internals
from torchprox.core.update.blocks import flatten
from torchprox.core.update.direct import Code, DirectCall
from torchprox.core.vectors import Vector

Body = Callable[[Tensor, list[Vector]], None]
"""A function of packed numbers and of vectors, which updates the vectors in place."""

_serial = itertools.count()


def build(body: Body, numbers: int, count: int, width: int, like: Tensor) -> DirectCall | GuardedCall:
    """Compile ``body`` for ``count`` vectors of ``width`` tensors, or raise. Touches only made-up tensors."""

    def kernel(packed: Tensor, *tensors: Tensor) -> None:
        body(packed, [list(tensors[i * width : (i + 1) * width]) for i in range(count)])

    def watch(code: Code) -> Code:
        def call(*arguments: Any) -> Any:
            calls.append((code, arguments))
            return code(*arguments)

        return call

    calls: list[tuple[Code, Sequence[Any]]] = []
    packed = torch.linspace(0.2, 0.8, numbers, dtype=like.dtype, device=like.device)
    length = 1 << 8 if like.is_cpu else 1 << 18  # guides the compiler's choice of loops and blocks
    vectors = _sample(like, count, [(length + index,) for index in range(width)])
    for tensor in itertools.chain(*vectors):
        internals.mark_length_dynamic(tensor)
    # torch.compile caches per code object and allows few entries in each, so every kernel gets its own.
    own = kernel.__code__.replace(co_name=f"kernel_{next(_serial)}")
    function = types.FunctionType(own, globals(), closure=kernel.__closure__)
    guarded = (
        compile_watched(function, watch)
        if like.is_cpu
        else torch.compile(function, fullgraph=True, dynamic=False)
    )
    guarded(packed, *itertools.chain(*vectors))
    if like.is_cpu and not calls:
        raise RuntimeError("torch.compile is switched off")

    caller = DirectCall(*calls[0], packed, vectors) if like.is_cpu else GuardedCall(guarded, width)
    for shape in [() if like.is_cpu else (2,), (3, 7)]:
        found, expected = (_sample(like, count, [shape] * width) for _ in range(2))
        for call in caller.bind(packed, found):
            call()
        body(packed, expected)
        if not all(map(torch.allclose, itertools.chain(*found), itertools.chain(*expected))):
            raise RuntimeError("the compiled code does not reproduce the update")
    return caller


class GuardedCall:
    """The compiled function, called the ordinary way on flat views.

    Called directly, an accelerator's code may copy a misaligned tensor and never write it back.
    """

    def __init__(self, function: Code, width: int) -> None:
        self._function, self._width = function, width

    def takes(self, vectors: list[Vector]) -> bool:
        """Lengths of 0 and 1 would be compiled anew."""
        return all(row[0].numel() > 1 and flatten(list(row)) for row in zip(*vectors, strict=True))

    def bind(self, numbers: Tensor, vectors: list[Vector]) -> list[Callable[[], Any]]:
        rows = [flatten(list(row)) or [] for row in zip(*vectors, strict=True)]
        rows += [[numbers.new_ones(2) for _ in vectors] for _ in range(-len(rows) % self._width)]
        parts = (
            zip(*rows[start : start + self._width], strict=True) for start in range(0, len(rows), self._width)
        )
        return [partial(self._function, numbers, *itertools.chain(*part)) for part in parts]


def compile_watched(function: Code, watch: Callable[[Code], Code]) -> Code:
    """``torch.compile``, with ``watch`` wrapped round the code that it makes."""

    def backend(graph: torch.fx.GraphModule, inputs: list[Any]) -> Code:
        return watch(generate_code(graph, inputs))

    return torch.compile(function, fullgraph=True, dynamic=False, backend=backend)  # but for marked lengths


def generate_code(graph: torch.fx.GraphModule, inputs: list[Any]) -> Code:
    """Inductor, ``torch.compile``'s usual backend."""
    # Without dynamic_threads, the sample's lengths would decide which loops ever run in parallel.
    # `DirectCall.takes` checks the sizes.
    return internals.inductor(graph, inputs, {"cpp.dynamic_threads": True, "size_asserts": False})


def _sample(like: Tensor, count: int, shapes: Sequence[tuple[int, ...]]) -> list[Vector]:
    """``count`` vectors with tensors of these shapes, and positive, varied entries."""

    def tensor(i: int, j: int) -> Tensor:
        empty = like.new_empty(shapes[j])
        torch.linspace(1 + i / 3, 9 + j, empty.numel(), out=empty.view(-1))
        return empty

    return [[tensor(i, j) for j in range(len(shapes))] for i in range(count)]
