"""Compiling a function of vectors with ``torch.compile``.

The code takes a fixed number of flat tensors of any lengths, so one compilation serves a model of any size.
Its numbers arrive in a tensor, so they may change freely.
"""

from __future__ import annotations

import itertools
import types
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprox.core.hosts import internals
from torchprox.core.update.blocks import Row, flatten
from torchprox.core.vectors import Vector

Body = Callable[[Tensor, list[Vector]], None]
"""A function of packed numbers and of vectors, which updates the vectors in place."""

_serial = itertools.count()


class CompiledKernel:
    """``body``, compiled on made-up tensors and checked against itself on others. Making one may raise.

    Args:
        numbers: How many numbers ``body`` takes.
        count: How many vectors it takes.
        width: How many parameters one call of the compiled code updates.
        like: Gives the device and the dtype.
    """

    def __init__(self, body: Body, numbers: int, count: int, width: int, like: Tensor) -> None:
        def kernel(packed: Tensor, *tensors: Tensor) -> None:
            body(packed, [list(tensors[i * width : (i + 1) * width]) for i in range(count)])

        self._width = width
        self._function = compile_kernel(_with_own_code(kernel), like)
        packed = torch.linspace(0.2, 0.8, numbers, dtype=like.dtype, device=like.device)
        length = 1 << 8 if like.is_cpu else 1 << 18  # guides the compiler's choice of loops and blocks
        rows = _made_up(like, count, [length + place for place in range(width)])
        for tensor in itertools.chain(*rows):
            internals.mark_length_dynamic(tensor)
        self._call(packed, rows)()

        self._padding = _made_up(like, count, [2] * width)
        self._check(body, packed, like, count)

    def _check(self, body: Body, packed: Tensor, like: Tensor, count: int) -> None:
        found = _made_up(like, count, [21] * self._width)
        expected = _made_up(like, count, [21] * self._width)
        self._call(packed, found)()
        body(packed, [list(vector) for vector in zip(*expected, strict=True)])
        if not all(map(torch.allclose, itertools.chain(*found), itertools.chain(*expected))):
            raise RuntimeError("the compiled code does not reproduce the update")

    def rehearse(self, packed: Tensor) -> None:
        """Run on scratch tensors, so that a change in torch's global state recompiles before any write."""
        self._call(packed, self._padding)()

    def bind(self, packed: Tensor, rows: list[Row]) -> list[Callable[[], Any]]:
        """The calls that together update these rows from `flat_row`."""
        calls = []
        for start in range(0, len(rows), self._width):
            part = rows[start : start + self._width]
            calls.append(self._call(packed, part + self._padding[len(part) :]))
        return calls

    def _call(self, packed: Tensor, rows: list[Row]) -> Callable[[], Any]:
        by_vector = zip(*rows, strict=True)
        return partial(self._function, packed, *itertools.chain(*by_vector))


def flat_row(row: Row) -> Row | None:
    """One parameter's tensors as the compiled code takes them, or ``None`` if they would need other code."""
    if row[0].numel() < 2:
        return None
    for tensor in row:
        # Autograd's symbolic zeros have no memory, and its lazy negations hold the opposite sign.
        if tensor.is_neg() or tensor.is_inference() or (tensor.is_cpu and not tensor.data_ptr()):
            return None
    flat = flatten(list(row))
    return None if flat is None else tuple(flat)


def compile_kernel(function: Callable[..., None], like: Tensor) -> Callable[..., None]:
    """``torch.compile``, with only the marked lengths left open."""
    # Without dynamic_threads, the made-up lengths would decide which CPU loops ever run in parallel.
    options: Any = {"cpp.dynamic_threads": True} if like.is_cpu else None
    return torch.compile(function, fullgraph=True, dynamic=False, options=options)


def _with_own_code(function: Any) -> Callable[..., None]:
    """``torch.compile`` caches per code object and allows few entries in each, so each kernel has one."""
    code = function.__code__.replace(co_name=f"kernel_{next(_serial)}")
    return types.FunctionType(code, globals(), closure=function.__closure__)


def _made_up(like: Tensor, count: int, lengths: list[int]) -> list[Row]:
    """For each length, a row of ``count`` tensors with positive, varied entries."""
    rows = []
    for place, length in enumerate(lengths):
        row = tuple(like.new_empty(length) for _ in range(count))
        for number, tensor in enumerate(row):
            torch.linspace(1 + number / 3, 9 + place, length, out=tensor)
        rows.append(row)
    return rows
