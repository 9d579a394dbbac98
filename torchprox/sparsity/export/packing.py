"""A weight in a state dict as a bit for each entry and its nonzeros, in plain tensors that any file takes.

In place of ``name`` stand ``name_header`` (the format, whether the layer runs sparse, and the shape),
``name_mask`` (the bits in flat order, lowest first) and ``name_values``. Format 1 served sparse layers alone.
Its header held the format, outputs and inputs, and it had CSR's ``name_offsets`` and ``name_columns``.
"""

from __future__ import annotations

import math
import warnings
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchprox.layers import is_plain

FORMAT = 2
PARTS = {1: ("offsets", "columns", "values"), 2: ("mask", "values")}


def csr(offsets: Tensor, columns: Tensor, values: Tensor, shape: Any, check: bool = False) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sparse .* (beta state|invariant checks)")
        return torch.sparse_csr_tensor(offsets, columns, values, shape, check_invariants=check)


def saves_space(weight: Tensor) -> bool:
    return weight.dim() > 1 and is_plain(weight) and bool(weight.count_nonzero() < 0.9 * weight.numel())


def packed(key: str, weight: Tensor, is_sparse_layer: bool) -> dict[str, Tensor]:
    nonzero = weight != 0
    bits = F.pad(nonzero.flatten().to(torch.uint8), (0, -weight.numel() % 8)).view(-1, 8)
    return {
        f"{key}_header": torch.tensor([FORMAT, is_sparse_layer, *weight.shape], device=weight.device),
        f"{key}_mask": (bits * _place_values(bits)).sum(1, dtype=torch.uint8),
        f"{key}_values": weight[nonzero],
    }


def is_packed(state: Any, key: str) -> bool:
    return key not in state and f"{key}_values" in state


def unpack(state: Any, key: str, transposed: bool = False) -> bool:
    """Make the weight dense in ``state``, if it is packed. Returns whether it was that of a sparse layer."""
    if not is_packed(state, key):
        return False
    (header,) = _taken(state, key, ("header",))
    version, *numbers = header.tolist()
    if version not in PARTS:
        raise ValueError(
            f"{key} has format {version} and this release reads up to {FORMAT}; upgrade torchprox"
        )
    *indices, values = (part.detach() for part in _taken(state, key, PARTS[version]))
    try:
        if version == 1:
            dense = csr(indices[0], indices[1], values, numbers, check=True).to_dense()
            state[key] = dense.T if transposed else dense
            return True
        is_sparse_layer, *shape = numbers
        bits = (indices[0].unsqueeze(1) & _place_values(indices[0])).flatten()
        nonzero = bits[: math.prod(shape)].view(shape) != 0
        state[key] = values.new_zeros(shape).index_put_((nonzero,), values.view(int(nonzero.sum())))
        return bool(is_sparse_layer)
    except RuntimeError as error:
        raise ValueError(f"the indices of {key} are damaged: {error}") from None


def _taken(state: Any, key: str, parts: tuple[str, ...]) -> list[Tensor]:
    keys = [f"{key}_{part}" for part in parts]
    if missing := [each for each in keys if each not in state]:
        raise ValueError(f"the state dict lacks {', '.join(missing)}")
    return [state.pop(each) for each in keys]


def _place_values(like: Tensor) -> Tensor:
    return torch.tensor([1 << place for place in range(8)], dtype=torch.uint8, device=like.device)


def install(module: nn.Module) -> None:
    """Let a dense layer save its sparse weights packed, and load them again."""
    if not vars(module).get("saves_packed"):
        vars(module)["saves_packed"] = True
        module.register_state_dict_post_hook(_pack_own)
        module.register_load_state_dict_pre_hook(_unpack_own)


def _pack_own(module: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
    for name, param in module.named_parameters(prefix.removesuffix("."), recurse=False):
        is_for_a_tracer = state[name] is param
        if not is_for_a_tracer and saves_space(param):
            state.update(packed(name, state.pop(name), is_sparse_layer=False))


def _unpack_own(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for name, _param in module.named_parameters(prefix.removesuffix("."), recurse=False):
        unpack(state, name)
