"""Seeing where a forward pass multiplies by a weight, and writing each such product as one of matrices."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchprox.sparsity.oneshot.padding import Padding
from torchprox.sparsity.oneshot.real_rows import change_along, change_of_rows, real_rows
from torchprox.sparsity.units.tracer import Call

CHUNK = 1 << 22
"""A convolution's patches are copied out about this many entries at a time."""


@dataclass
class Product:
    """A linear layer's: ``inputs @ weight.T + bias``.

    Attributes:
        inputs: One tensor, or one for each of the equal parts of the weight's outputs.
        is_transposed: Whether the weight's inputs come first.
    """

    weight: Tensor
    bias: Tensor | None
    inputs: tuple[Tensor, ...]
    is_transposed: bool = False

    @property
    def groups(self) -> int:
        """The parts of the outputs that have inputs of their own."""
        return len(self.inputs)

    def grouped(self, weight: Tensor) -> Tensor:
        """A view of the weight as groups × outputs × kernel positions, if any, × inputs."""
        outputs_first = weight.transpose(0, 1) if self.is_transposed else weight
        return outputs_first.movedim(1, -1).unflatten(0, (self.groups, -1))

    def rows(self, twin: Product | None, padding: Padding) -> Iterator[tuple[slice, Tensor, int]]:
        """Which groups, their real inputs as groups × rows × features, and how many rows are left out.

        ``twin`` is the same product with another filler in the padding.
        """
        for group, x in enumerate(self.inputs):
            change = None if twin is None else change_of_rows(x, twin.inputs[group], padding)
            real = real_rows(padding, tuple(x.shape[:-1]), change)
            rows = x.reshape(1, -1, x.shape[-1])
            kept = rows if real is None else rows[:, real.flatten().to(x.device)]
            yield slice(group, group + 1), kept, rows.shape[1] - kept.shape[1]


@dataclass
class Convolution(Product):
    """Each patch of the input is a row."""

    call: Any = None

    @property
    def groups(self) -> int:
        return int(self.call.get(6, "groups", 1))

    @property
    def samples(self) -> Tensor:
        x = self.inputs[0]
        return x if x.dim() == self.weight.dim() else x.unsqueeze(0)

    def rows(self, twin: Product | None, padding: Padding) -> Iterator[tuple[slice, Tensor, int]]:
        rank = self.weight.dim() - 2
        x = self.samples
        patches = self._patches(x)  # samples × channels × positions × kernel
        patches = patches.unflatten(1, (self.groups, -1)).movedim(2, -1)
        change = None
        if isinstance(twin, Convolution) and twin.samples.shape == x.shape:
            by_position = change_along(x, twin.samples, 1).unsqueeze(1)
            change = self._patches(by_position).flatten(-rank).amax(-1).squeeze(1)
        real = real_rows(padding, (len(x), *patches.shape[2 : 2 + rank]), change)
        samples = max(1, CHUNK // max(math.prod(patches.shape[1:]), 1))
        for start in range(0, len(x), samples):
            chunk = patches[start : start + samples].transpose(0, 1)
            rows = chunk.flatten(2 + rank).flatten(1, 1 + rank)
            kept = rows if real is None else rows[:, real[start : start + samples].flatten().to(x.device)]
            yield slice(None), kept, rows.shape[1] - kept.shape[1]

    def _patches(self, x: Tensor) -> Tensor:
        strides = self._setting(3, "stride", 1)
        dilations = self._setting(7 if self.is_transposed else 5, "dilation", 1)
        spans = [d * (size - 1) + 1 for d, size in zip(dilations, self.weight.shape[2:], strict=True)]
        if self.is_transposed:  # it is a plain one with the kernel reversed, on an input with gaps
            x = _with_gaps(x, strides)
            strides = [1] * len(strides)
        x = F.pad(x, [amount for pair in reversed(self._margins(spans)) for amount in pair])
        for dim, (span, stride, dilation) in enumerate(zip(spans, strides, dilations, strict=True), 2):
            x = x.unfold(dim, span, stride)[..., ::dilation]
            if self.is_transposed:
                x = x.flip(-1)
        return x

    def _margins(self, spans: list[int]) -> list[tuple[int, int]]:
        """The zeros before and after the input, along each dimension."""
        padding = self.call.get(4, "padding", 0)
        if padding == "valid":
            return [(0, 0) for _ in spans]
        if padding == "same":
            return [((span - 1) // 2, span // 2) for span in spans]
        amounts = self._setting(4, "padding", 0)
        if not self.is_transposed:
            return [(amount, amount) for amount in amounts]
        before = [span - 1 - amount for span, amount in zip(spans, amounts, strict=True)]
        extra = self._setting(5, "output_padding", 0)
        return [(amount, amount + more) for amount, more in zip(before, extra, strict=True)]

    def _setting(self, place: int, name: str, default: int) -> list[int]:
        """One of the call's arguments, with a value for each dimension of the kernel."""
        value = self.call.get(place, name, default)
        values = list(value) if isinstance(value, Iterable) else [value]
        return values * (self.weight.dim() - 2) if len(values) == 1 else values


def _with_gaps(x: Tensor, strides: list[int]) -> Tensor:
    sizes = [stride * (size - 1) + 1 for stride, size in zip(strides, x.shape[2:], strict=True)]
    spread = x.new_zeros(*x.shape[:2], *sizes)
    places = [slice(None, None, step) for step in (1, 1, *strides)]
    spread[tuple(places)] = x
    return spread


class Watcher(TorchFunctionMode):
    """Calls ``report`` just before each product with one of the weights.

    It watches torch's functions and not modules, as a parent often multiplies by its child's weight itself.
    """

    def __init__(self, weights: Iterable[Tensor], report: Callable[[Product], None]) -> None:
        super().__init__()
        self._weights = {id(weight): weight for weight in weights}
        self._transposes = {
            _place(weight.T): weight for weight in self._weights.values() if weight.dim() == 2
        }
        self._report = report

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = Call(func, args, kwargs or {}, None)
        if func is F.multi_head_attention_forward:
            return self._attention(call)
        product = self._product(call)
        if product is not None:
            self._report(product)
        return func(*args, **call.kwargs)

    def _product(self, call: Call) -> Product | None:
        if call.name == "linear":
            return self._linear(call.x, call.get(1, "weight"), call.get(2, "bias"), is_transposed=False)
        if call.name == "matmul":
            return self._linear(call.x, call.get(1, "other"), None, is_transposed=True)
        if call.name == "addmm" and not call.kwargs:
            return self._linear(call.args[1], call.args[2], call.args[0], is_transposed=True)
        if call.name.startswith(("conv1d", "conv2d", "conv3d", "conv_transpose")):
            weight = call.get(1, "weight")
            product = Convolution(weight, call.get(2, "bias"), (call.x,), "transpose" in call.name, call)
            has_matrix_view = product.groups == 1 or not product.is_transposed
            return product if id(weight) in self._weights and has_matrix_view else None
        return None

    def _linear(self, x: Tensor, matrix: Any, bias: Tensor | None, is_transposed: bool) -> Product | None:
        if type(matrix) not in (Tensor, torch.nn.Parameter) or matrix.dim() != 2:
            return None
        if x.is_nested or x.layout != torch.strided or matrix.layout != torch.strided:
            return None
        if id(matrix) in self._weights:
            return Product(matrix, bias, (x,), is_transposed)
        if _place(matrix) in self._transposes:
            return Product(self._transposes[_place(matrix)], bias, (x,), not is_transposed)
        return None

    def _attention(self, call: Call) -> Tensor | tuple[Tensor, ...]:
        """``nn.MultiheadAttention`` is one function. Its last product is taken out of it, to be seen."""
        bound = inspect.signature(call.function).bind(*call.args, **call.kwargs).arguments
        inputs = tuple(_batch_first(bound[name]) for name in ("query", "key", "value"))
        if bound.get("use_separate_proj_weight"):
            for x, name in zip(inputs, "qkv", strict=True):
                self._report_if_watched(Product(bound[f"{name}_proj_weight"], None, (x,)))
        else:
            self._report_if_watched(Product(bound["in_proj_weight"], bound["in_proj_bias"], inputs))

        weight = bound["out_proj_weight"]
        bias = bound["out_proj_bias"]
        identity = torch.eye(weight.shape[1], dtype=weight.dtype, device=weight.device)
        heads, attention = call.function(**bound | {"out_proj_weight": identity, "out_proj_bias": None})
        self._report_if_watched(Product(weight, bias, (_batch_first(heads),)))
        return F.linear(heads, weight, bias), attention

    def _report_if_watched(self, product: Product) -> None:
        if id(product.weight) in self._weights:
            self._report(product)


def _place(matrix: Tensor) -> tuple[Any, ...]:
    """The same for two views just if they show the same entries in the same order."""
    return matrix.data_ptr(), matrix.shape, matrix.stride()


def _batch_first(x: Tensor) -> Tensor:
    return x.transpose(0, 1) if x.dim() == 3 else x
