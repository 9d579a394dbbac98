"""Loading a shrunk or sparse state dict into a freshly built model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.roles import is_conv1d
from torchprox.sparsity.export.convert import replaced
from torchprox.sparsity.export.copies import make_plain
from torchprox.sparsity.export.linear import PACKED, SparseLinear, unpacked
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
    _refuse_quantised(state, model.state_dict())
    sparse_forms = {}
    new_biases = {}
    for name, module in list(model.named_modules(remove_duplicate=False)):
        prefix = f"{name}." if name else ""
        computed = [*vars(module), *getattr(module, "parametrizations", ())]
        if any(prefix + key in state for key in (*computed, "weight_values")):
            make_plain(module)
        if f"{prefix}weight" not in state and f"{prefix}weight_values" not in state:
            continue
        form = _make_dense(state, prefix, module)
        if form is not None:
            sparse_forms[module] = form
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
    return replaced(model, {layer: _as_sparse(layer, *form) for layer, form in sparse_forms.items()})


def _refuse_quantised(state: Mapping[str, Any], own: Mapping[str, Any]) -> None:
    for key, value in state.items():
        is_other_class = type(value) not in (Tensor, type(own.get(key)))
        if is_other_class and "dequantize" in vars(type(value)):
            raise ValueError(
                f"{key} is quantised. Save the model before quantising it, and quantise again after "
                "load_into."
            )


def _make_dense(state: dict[str, Any], prefix: str, module: nn.Module) -> tuple[torch.layout, bool] | None:
    """Make a linear layer's saved weight dense. If it was not, return its layout and if it was packed."""
    packed = f"{prefix}weight_values" in state
    layout = torch.sparse_csr if packed else state[f"{prefix}weight"].layout
    if layout == torch.strided or not (isinstance(module, nn.Linear) or is_conv1d(module)):
        return None
    state[f"{prefix}weight"] = unpacked(state, prefix, is_conv1d(module))
    for key in PACKED:
        state.pop(prefix + key, None)
    return layout, packed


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
