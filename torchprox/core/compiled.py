"""Compiling a function of vectors with ``torch.compile``.

A kernel takes a fixed number of flat tensors of any lengths, so one compilation serves a model of any size.
Its numbers arrive in a tensor, so they may change freely.
"""

from __future__ import annotations

import types
import warnings
from array import array
from collections.abc import Callable, Hashable, Iterable
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchprox.core.blocks import Row
from torchprox.core.direct import Body, Code, Recorder, sample
from torchprox.core.vectors import Vector

WIDTH = 8
"""Parameters per call. More would save call overhead, and cost compile time."""

_TYPECODES = {torch.float32: "f", torch.float64: "d"}
_kernels: dict[Hashable, Kernel | None] = {}
_warned = False


def find(key: Hashable, build: Callable[[], Kernel]) -> Kernel | None:
    """The kernel for ``key``, built on first use; ``None``, after one warning, if it does not compile."""
    if key not in _kernels:
        try:
            _kernels[key] = build()
        except CompileError as error:
            give_up(key, error)
    return _kernels[key]


def give_up(key: Hashable, error: CompileError) -> None:
    global _warned
    _kernels[key] = None
    if not _warned:
        _warned = True
        reason = " ".join(str(error).split())[:200]
        warnings.warn(
            f"fused=True could not compile its kernel ({reason}), so the default path is used. "
            "Install a C++ compiler (Triton on a GPU), or pass fused=False.",
            stacklevel=2,
        )


def pack(numbers: Iterable[float], dtype: torch.dtype) -> Tensor:
    """Numbers as a CPU tensor, in a fraction of ``torch.tensor``'s time."""
    return torch.frombuffer(array(_TYPECODES[dtype], numbers), dtype=dtype)


class CompileError(Exception):
    """Raised before anything is written."""


class Kernel:
    """``body(numbers, vectors)``, compiled for ``count`` vectors of ``width`` tensors each.

    Calling it goes through ``torch.compile``'s guards. ``direct`` is the quicker way, where there is one.
    """

    def __init__(self, body: Body, numbers: int, count: int, width: int, like: Tensor) -> None:
        def kernel(packed: Tensor, *tensors: Tensor) -> None:
            body(packed, [list(tensors[index::count]) for index in range(count)])

        def backend(graph: torch.fx.GraphModule, inputs: list[Any]) -> Code:
            return recorder.watch(generate_code(graph, inputs))

        # torch.compile caches per code object and allows few entries in each, so every kernel gets its own.
        code = kernel.__code__.replace(co_name=f"kernel_{len(_kernels)}")
        function, recorder = types.FunctionType(code, globals(), closure=kernel.__closure__), Recorder()
        try:
            self._compiled = compile_kernel(function, backend)
        except RuntimeError as error:  # a platform that torch.compile does not support
            raise CompileError(error) from error
        self._padding = [like.new_ones(2) for _ in range(width * count)]

        # Compile on made-up values, whose lengths guide the compiler's choice of loops and blocks.
        length = 1 << 8 if like.is_cpu else 1 << 18
        packed = like.new_full([numbers], 0.25)
        vectors: list[Vector] = sample(like, count, [(length + index,) for index in range(width)])
        for tensor in chain(*vectors):
            torch._dynamo.mark_dynamic(tensor, 0)
        self(packed, list(zip(*vectors, strict=True)))
        self.direct = recorder.direct_call(body, packed, vectors)

    def __call__(self, packed: Tensor, rows: list[Row]) -> None:
        """Run on the flat tensors of at most ``width`` parameters."""
        tensors = list(chain(*rows))
        try:
            self._compiled(packed, *tensors, *self._padding[len(tensors) :])
        except torch._dynamo.exc.TorchDynamoException as error:
            raise CompileError(error) from error


def compile_kernel(function: Callable[..., None], backend: Callable[..., Any]) -> Callable[..., None]:
    return torch.compile(function, fullgraph=True, dynamic=False, backend=backend)  # but for marked lengths


def generate_code(graph: torch.fx.GraphModule, inputs: list[Any]) -> Code:
    """Inductor, ``torch.compile``'s usual backend."""
    # Without dynamic_threads, the sample's lengths would decide which loops ever run in parallel.
    # Sizes are checked before the code is entered, by the guards or by the direct call.
    return torch._inductor.compile(graph, inputs, {"cpp.dynamic_threads": True, "size_asserts": False})
