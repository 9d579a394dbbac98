"""Loading a shrunk or sparse state dict into a freshly built model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.roles import is_conv1d
from torchprox.sparsity.export import packing
from torchprox.sparsity.export.convert import pack_on_saving, replaced
from torchprox.sparsity.export.copies import make_plain
from torchprox.sparsity.export.linear import SparseLinear
from torchprox.sparsity.saving import point_to_load_into
from torchprox.sparsity.units.resize import Resizing


@torch.no_grad()
def load_into(model: nn.Module, state_dict: Mapping[str, Any]) -> nn.Module:
    """Reshape ``model`` to fit what `shrink` or `to_sparse` made, fill it, and return it.

    It keeps the model's device, dtype and mode. The result can be trained on, with an optimizer that is built
    afterwards. Sparse layers keep their support.

    Args:
        model: Built as the original was. It is changed in place.
        state_dict: Of the shrunk or sparse model, also from a safetensors file.

    Raises:
        ValueError: If the state dict is of another architecture. The weights are then unchanged.

    Examples:
        >>> import torch, torchprox
        >>> def build():
        ...     return torch.nn.Sequential(torch.nn.Linear(4, 6), torch.nn.Tanh(), torch.nn.Linear(6, 2))
        >>> model = build()
        >>> model[0].weight.data[2:] = 0
        >>> state = torchprox.shrink(model, torch.randn(8, 4)).state_dict()
        >>> torchprox.load_into(build(), state)[0]
        Linear(in_features=4, out_features=2, bias=True)
    """
    if not isinstance(model, nn.Module) or not isinstance(state_dict, Mapping):
        raise TypeError(
            "load_into takes a module and a state dict, "
            f"got {type(model).__name__} and {type(state_dict).__name__}"
        )
    state = dict(state_dict)
    _refuse_quantised(state, model)
    sparse_forms = {}
    packed_layers = []
    new_biases = {}
    for name, module in list(model.named_modules(remove_duplicate=False)):
        prefix = f"{name}." if name else ""
        computed = [*vars(module), *getattr(module, "parametrizations", ())]
        if any(prefix + key in state for key in (*computed, "weight_values")):
            make_plain(module)
        for key, _ in module.named_parameters(name, recurse=False):
            was_packed = packing.is_packed(state, key)
            if packing.unpack(state, key, is_conv1d(module)):
                sparse_forms[module] = torch.sparse_csr, True
            elif was_packed:
                packed_layers.append(module)
        if f"{prefix}weight" not in state:
            continue
        layout = state[f"{prefix}weight"].layout
        if layout != torch.strided and (isinstance(module, nn.Linear) or is_conv1d(module)):
            state[f"{prefix}weight"] = state[f"{prefix}weight"].to_dense()
            sparse_forms[module] = layout, False
        has_gained_bias = f"{prefix}bias" in state and hasattr(module, "bias") and module.bias is None
        if has_gained_bias:  # it took up the constant of a removed unit
            new_biases[module] = state.pop(f"{prefix}bias").to(module.weight, copy=True)

    own = model.state_dict(keep_vars=True)
    _check_keys(own, state)
    resized = _resized(own, state)
    Resizing(model, resized, new_biases)
    if resized:
        point_to_load_into(model)
    own.clear()  # what stays is the modules' versions, which some of them check
    own.update(state)
    model.load_state_dict(own, strict=False)
    pack_on_saving(model, packed_layers)
    return replaced(model, {layer: _as_sparse(layer, *form) for layer, form in sparse_forms.items()})


def _refuse_quantised(state: Mapping[str, Any], model: nn.Module) -> None:
    """But for a weight that is quantised alike on both sides."""
    own = model.state_dict(keep_vars=True)
    for key in state.keys() | own.keys():
        kinds = {type(state.get(key)), type(own.get(key))}
        if len(kinds) > 1 and any(_is_quantised(kind) for kind in kinds):
            raise ValueError(
                f"{key} is quantised. Save and load the model before quantising it, and quantise again after "
                "load_into."
            )


def _is_quantised(kind: type) -> bool:
    return any("dequantize" in vars(each) for each in kind.__mro__[: -len(Tensor.__mro__)])


def _as_sparse(layer: Any, layout: torch.layout, packed: bool) -> SparseLinear:
    return (
        SparseLinear(layer, layout, packed).requires_grad_(layer.weight.requires_grad).train(layer.training)
    )


def _check_keys(own: Mapping[str, Any], state: Mapping[str, Any]) -> None:
    loaded = {id(own[key]) for key in state.keys() & own.keys()}  # a file may hold a tied weight once
    missing = [key for key in own if id(own[key]) not in loaded]
    extra = [key for key in state if key not in own]
    if missing or extra:
        raise ValueError(
            f"the state dict is not of this model: it lacks {missing[:5]} and has {extra[:5]} besides. "
            "If save_pretrained wrote it, that may have renamed the keys; save with "
            "save_original_format=False."
        )


def _resized(own: Mapping[str, Any], state: Mapping[str, Any]) -> dict[Tensor, Tensor]:
    """An empty tensor of the saved shape, for each of the model's that was saved smaller."""
    resized = {}
    for key, value in state.items():
        if not isinstance(value, Tensor) or value.shape == own[key].shape:
            continue
        shape = own[key].shape
        if value.dim() != len(shape) or any(new > old for new, old in zip(value.shape, shape, strict=True)):
            raise ValueError(
                f"{key} has shape {tuple(value.shape)} in the state dict, which is not this model's "
                f"{tuple(shape)} with units removed; build the model as the original was built"
            )
        resized[own[key]] = own[key].new_empty(value.shape)
    return resized
