"""A linear layer that stores and multiplies only its nonzero weights."""

from __future__ import annotations

import warnings
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchprox.core.hosts.internals import parameter_slots
from torchprox.roles import is_conv1d

FORMAT = 1
PACKED = ("weight_header", "weight_offsets", "weight_columns", "weight_values")
"""A packed weight's keys. The header holds the format and the dense shape; the rest are CSR, by output."""


def _csr(
    offsets: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int], check: bool = False
) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sparse .* (beta state|invariant checks)")
        return torch.sparse_csr_tensor(offsets, columns, values, shape, check_invariants=check)


def _contiguous(matrix: Tensor) -> Tensor:
    """torch transposes faster when it is given strips than when it is given a matrix."""
    if matrix.is_contiguous() or matrix.shape[1] % 32:
        return matrix.contiguous()
    return matrix.unflatten(1, (-1, 32)).contiguous().flatten(1)


def unpacked(state: Any, prefix: str, transposed: bool) -> Tensor:
    """The dense weight that a state dict holds for a layer, in any of its forms."""
    if f"{prefix}weight" in state:
        return state[f"{prefix}weight"].to_dense()
    if missing := [prefix + key for key in PACKED if prefix + key not in state]:
        raise ValueError(f"the state dict lacks {', '.join(missing)}")
    header, offsets, columns, values = (state[prefix + key] for key in PACKED)
    version, outputs, inputs = header.tolist()
    if version > FORMAT:
        raise ValueError(
            f"{prefix}weight has format {version} and this release reads up to {FORMAT}; upgrade torchprox"
        )
    try:
        dense = _csr(offsets, columns, values.detach(), (outputs, inputs), check=True).to_dense()
    except RuntimeError as error:
        raise ValueError(f"the indices of {prefix}weight are damaged: {error}") from None
    return dense.T if transposed else dense


class SparseLinear(nn.Module):
    """``nn.Linear``, or Transformers' ``Conv1D``, with a fixed support. It keeps the dense layer's hooks.

    Args:
        dense: The layer to stand in for.
        layout: That of ``weight``, also in the state dict.
        packed: Put plain index and value tensors in the state dict instead.

    Attributes:
        contiguous: If false, a batch's output is left transposed in memory, as the next such layer wants it.
    """

    bias: Tensor | None
    weight_header: Tensor
    weight_offsets: Tensor
    weight_columns: Tensor
    contiguous = True
    _matrix: tuple[int, Tensor] | None = None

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
        self.register_buffer("weight_header", torch.tensor([FORMAT, *weight.shape], device=weight.device))
        self.register_buffer("weight_offsets", F.pad(nonzero.sum(1).cumsum(0), (1, 0)).to(index))
        self.register_buffer("weight_columns", nonzero.nonzero()[:, 1].to(index))
        self._matrix = None

    def _as_csr(self, values: Tensor) -> Tensor:
        """The weight by outputs. It shares the values' memory, so it is made again only when that moves."""
        matrix = self._matrix
        if matrix is None or matrix[0] != values.data_ptr():
            shape = self.out_features, self.in_features
            matrix = values.data_ptr(), _csr(self.weight_offsets, self.weight_columns, values.detach(), shape)
            self._matrix = matrix
        return matrix[1]

    def _scattered(self, values: Tensor) -> Tensor:
        """The dense weight by outputs, for ONNX, which has no quick sparse product.

        The file holds the nonzeros alone, and a runtime computes this once, as it loads the file.
        """
        row_starts = self.weight_offsets[1:].long()
        marks = row_starts.new_zeros(len(values) + 1).scatter_add(0, row_starts, torch.ones_like(row_starts))
        places = marks.cumsum(0)[:-1] * self.in_features + self.weight_columns
        dense = values.new_zeros(self.out_features * self.in_features).scatter(0, places, values)
        return dense.view(self.out_features, self.in_features)

    @property
    def weight(self) -> Tensor:
        """The weight as a sparse tensor, of the dense layer's shape."""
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
        kind = "cpu" if x.is_cpu else x.device.type
        if torch.is_autocast_enabled(kind):
            with torch.autocast(kind, enabled=False):
                return SparseLinear.forward(self, x.to(values.dtype)).to(torch.get_autocast_dtype(kind))
        traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
        if traced and torch.onnx.is_in_onnx_export():
            return F.linear(x, self._scattered(values), bias)
        learning = torch.is_grad_enabled() and (values.requires_grad or x.requires_grad)
        is_one_row = x.numel() == shape[-1]
        if is_one_row and not (traced or learning) and x.dtype in (torch.float32, torch.float64):
            y = torch.mv(self._as_csr(values), x.ravel())
            return (y if bias is None else y.add_(bias)).view(*shape[:-1], -1)
        # Each output is a weighted bag of the inputs' rows, once the batch runs along those rows.
        rows = (x if len(shape) == 2 else x.reshape(-1, shape[-1])).T
        rows = rows.contiguous() if traced else _contiguous(rows)
        y = F.embedding_bag(
            self.weight_columns,
            rows,
            self.weight_offsets,
            mode="sum",
            per_sample_weights=values,
            include_last_offset=True,
        )
        y = (y if bias is None else y.add_(bias.unsqueeze(1))).T
        if self.contiguous:
            y = y.contiguous() if traced else _contiguous(y)
        return y if len(shape) == 2 else y.reshape(*shape[:-1], self.out_features)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if self.packed:
            super()._save_to_state_dict(destination, prefix, keep_vars)
            return
        destination[f"{prefix}weight"] = self.weight
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for key in PACKED:
            del destination[prefix + key]

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        """Take either form, with any support."""
        if f"{prefix}weight" in state_dict or f"{prefix}weight_values" in state_dict:
            weight = unpacked(state_dict, prefix, self.transposed)
            own = (self.out_features, self.in_features)
            if self.transposed:
                own = (self.in_features, self.out_features)
            if weight.shape != own:
                raise ValueError(
                    f"{prefix}weight has shape {tuple(weight.shape)}, and this layer has {own}; use load_into"
                )
            self._store(weight)
            state_dict.pop(f"{prefix}weight", None)
            state_dict.update({prefix + key: getattr(self, key) for key in PACKED})
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_matrix": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "layout" not in state:  # the first release's, which kept a sparse tensor and the bias as buffers
            dense = nn.Module()
            old = dict(self.named_buffers())
            vars(dense).update(weight=old["weight"].to_dense(), bias=old.get("bias"))
            SparseLinear.__init__(self, dense, old["weight"].layout)

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, nonzeros={len(self.weight_values)}"
