"""A linear layer that stores and multiplies only its nonzero weights."""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchprox.core.hosts.internals import parameter_slots, version
from torchprox.roles import is_conv1d
from torchprox.sparsity.export import packing

BUFFERS = ("weight_header", "weight_offsets", "weight_columns")
TILE = 64
"""Long inputs are multiplied this many rows at a time, which stay in the cache."""


def sparse_cost(inputs: int, outputs: int, density: float, rows: int) -> float:
    """The sparse product's time over the dense one's, in float32 on a CPU, fitted on the cautious side."""
    rows = min(rows, TILE)
    per_nonzero = 5.0 if rows == 1 else 2.8 + 16 / rows
    transposing = 12 * (1 / inputs + 1 / outputs)
    calling = 1.2e6 / (inputs * outputs * (rows + 10))
    return density * per_nonzero + transposing + calling


def _contiguous(matrix: Tensor) -> Tensor:
    """torch transposes faster when it is given strips than when it is given a matrix."""
    if matrix.is_contiguous() or matrix.shape[1] % 32:
        return matrix.contiguous()
    return matrix.unflatten(1, (-1, 32)).contiguous().flatten(1)


class SparseLinear(nn.Module):
    """``nn.Linear``, or Transformers' ``Conv1D``, with a fixed support. It keeps the dense layer's hooks.

    Where the dense product is quicker it takes that, and from then on keeps a dense copy of its weight.

    Args:
        dense: The layer to stand in for.
        layout: That of ``weight``, also in the state dict.
        packed: Put the plain tensors of `packing` in the state dict instead.

    Attributes:
        contiguous: If false, a batch's output is left transposed in memory, as the next such layer wants it.
    """

    bias: Tensor | None
    weight_header: Tensor
    weight_offsets: Tensor
    weight_columns: Tensor
    contiguous = True
    _matrix: tuple[int, Tensor] | None = None
    _dense: tuple[Any, Tensor, Tensor, Tensor] | None = None

    def __init__(self, dense: Any, layout: torch.layout = torch.sparse_csr, packed: bool = False) -> None:
        super().__init__()
        hooks = {key: value for key, value in vars(dense).items() if "forward" in key and "hook" in key}
        vars(self).update(hooks)
        self.layout = layout
        self.packed = packed
        self.transposed = is_conv1d(dense)
        self.weight_values = nn.Parameter(dense.weight.new_empty(0), requires_grad=False)
        bias = None if dense.bias is None else nn.Parameter(dense.bias.detach(), requires_grad=False)
        self.register_parameter("bias", bias)
        self._store(dense.weight.detach())

    def _store(self, weight: Tensor) -> None:
        weight = (weight.T if self.transposed else weight).to(self.weight_values)
        self.out_features, self.in_features = weight.shape
        nonzero = weight != 0
        index = torch.int32 if weight.numel() < 2**31 else torch.int64
        self.weight_values.data = weight[nonzero]
        self.register_buffer("weight_header", torch.tensor([1, *weight.shape], device=weight.device))
        self.register_buffer("weight_offsets", F.pad(nonzero.sum(1).cumsum(0), (1, 0)).to(index))
        self.register_buffer("weight_columns", nonzero.nonzero()[:, 1].to(index))
        self._plan()

    def _plan(self) -> None:
        """Settle for which numbers of rows the sparse product is the quicker, and drop what was cached."""
        sizes = max(self.in_features, 1), max(self.out_features, 1)
        density = len(self.weight_values) / (sizes[0] * sizes[1])
        self._is_sparse_quicker = [
            rows > 0 and sparse_cost(*sizes, density, rows) < 1 for rows in range(TILE + 1)
        ]
        self._matrix = self._dense = None

    def _as_csr(self, values: Tensor) -> Tensor:
        """The weight by outputs. It shares the values' memory, so it is made again only when that moves."""
        matrix = self._matrix
        if matrix is None or matrix[0] != values.data_ptr():
            shape = self.out_features, self.in_features
            matrix = (
                values.data_ptr(),
                packing.csr(self.weight_offsets, self.weight_columns, values.detach(), shape),
            )
            self._matrix = matrix
        return matrix[1]

    def _scattered(self, values: Tensor) -> Tensor:
        """The dense weight by outputs, in a form that can be traced and differentiated."""
        row_starts = self.weight_offsets[1:].long()
        marks = row_starts.new_zeros(len(values) + 1).scatter_add(0, row_starts, torch.ones_like(row_starts))
        places = marks.cumsum(0)[:-1] * self.in_features + self.weight_columns
        dense = values.new_zeros(self.out_features * self.in_features).scatter(0, places, values)
        return dense.view(self.out_features, self.in_features)

    def _as_dense(self, values: Tensor) -> Tensor:
        """It is made again when the values change. A write through ``.data`` shows only in the values."""
        key = values.data_ptr(), values.is_inference() or version(values)
        cached = self._dense
        if cached is None or cached[0] != key or (values.is_cpu and not torch.equal(cached[1], cached[2])):
            with torch.inference_mode(False), torch.no_grad():
                sample = values.detach()[:: len(values) // 16 + 1]
                cached = self._dense = key, sample, sample.clone(), self._scattered(values.detach().clone())
        return cached[3]

    @property
    def weight(self) -> Tensor:
        """The weight as a sparse tensor, of the dense layer's shape. Under a compiler it is dense."""
        if torch.compiler.is_compiling():
            dense = self._scattered(self.weight_values)
            return dense.T if self.transposed else dense
        if self.layout == torch.sparse_csr and not self.transposed:
            return self._as_csr(self.weight_values)
        dense = self._as_csr(self.weight_values).to_dense()
        return (dense.T if self.transposed else dense).to_sparse(layout=self.layout)

    def forward(self, x: Tensor) -> Tensor:
        own = parameter_slots(self)  # a module's own look-up would be much of a small layer's time
        values = own["weight_values"]
        bias = own["bias"]
        shape = x.shape
        if shape[-1] != self.in_features:
            raise RuntimeError(
                f"expected {self.in_features} input features, got a tensor of shape {tuple(shape)}"
            )
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return self._traced(x, values, bias)
        if values.requires_grad and torch.is_grad_enabled():
            self._dense = None
            return F.linear(x, self._scattered(values), bias)
        count = x.numel() // (shape[-1] or 1)
        is_quicker = self._is_sparse_quicker[min(count, TILE)] and x.is_cpu and x.dtype is torch.float32
        if not is_quicker or x.requires_grad or torch.is_autocast_enabled("cpu"):
            return F.linear(x, self._as_dense(values), bias)
        if count == 1:
            y = torch.mv(self._as_csr(values), x.ravel())
            return (y if bias is None else y.add_(bias)).view(*shape[:-1], -1)
        rows = x.reshape(count, -1)
        if count < 2 * TILE:
            y = self._bags(_contiguous(rows.T), values, bias)
            y = _contiguous(y) if self.contiguous else y
        else:
            y = x.new_empty(count, self.out_features)
            for start in range(0, count, TILE):
                y[start : start + TILE] = self._bags(_contiguous(rows[start : start + TILE].T), values, bias)
        return y.reshape(*shape[:-1], self.out_features)

    def _bags(self, columns: Tensor, values: Tensor, bias: Tensor | None) -> Tensor:
        """Each output is a weighted bag of the inputs, once the batch runs along those."""
        y = F.embedding_bag(
            self.weight_columns,
            columns,
            self.weight_offsets,
            mode="sum",
            per_sample_weights=values,
            include_last_offset=True,
        )
        return (y if bias is None else y.add_(bias.unsqueeze(1))).T

    def _traced(self, x: Tensor, values: Tensor, bias: Tensor | None) -> Tensor:
        """One product for any batch. An ONNX file holds the nonzeros, and its runtime scatters them once."""
        if torch.onnx.is_in_onnx_export() or not (self._is_sparse_quicker[TILE] and x.is_cpu):
            return F.linear(x, self._scattered(values), bias)
        columns = x.reshape(-1, self.in_features).T.contiguous().to(values.dtype)
        return self._bags(columns, values, bias).contiguous().reshape(*x.shape[:-1], self.out_features)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if self.packed and keep_vars:  # a tracer asks for the tensors that the layer computes with
            super()._save_to_state_dict(destination, prefix, keep_vars)
            return
        if self.packed:
            dense = self._scattered(self.weight_values.detach())
            weight = dense.T if self.transposed else dense
            destination.update(packing.packed(f"{prefix}weight", weight, is_sparse_layer=True))
        else:
            destination[f"{prefix}weight"] = self.weight
        if self.bias is not None:
            destination[f"{prefix}bias"] = self.bias if keep_vars else self.bias.detach()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        """Take any form, with any support."""
        key = f"{prefix}weight"
        packing.unpack(state_dict, key, self.transposed)
        if key in state_dict:
            weight = state_dict.pop(key).to_dense()
            own = (self.out_features, self.in_features)
            if self.transposed:
                own = (self.in_features, self.out_features)
            if weight.shape != own:
                raise ValueError(
                    f"{key} has shape {tuple(weight.shape)}, and this layer has {own}; use load_into"
                )
            self._store(weight)
            state_dict.update({prefix + name: getattr(self, name) for name in (*BUFFERS, "weight_values")})
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_matrix": None, "_dense": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "layout" not in state:  # the first release's, which kept a sparse tensor and the bias as buffers
            dense = nn.Module()
            old = dict(self.named_buffers())
            vars(dense).update(weight=old["weight"].to_dense(), bias=old.get("bias"))
            SparseLinear.__init__(self, dense, old["weight"].layout)
        self._plan()

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, nonzeros={len(self.weight_values)}"
