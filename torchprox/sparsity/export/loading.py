"""Loading a shrunk or sparse state dict into a freshly built model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchprox import layers
from torchprox.sparsity.export.convert import replaced
from torchprox.sparsity.export.copies import make_plain
from torchprox.sparsity.export.linear import PACKED, SparseLinear, unpacked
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
    state, sparse, biases = dict(state_dict), {}, {}
    for name, module in list(model.named_modules(remove_duplicate=False)):
        prefix = f"{name}." if name else ""
        computed = [*vars(module), *getattr(module, "parametrizations", ())]
        if any(prefix + key in state for key in (*computed, "weight_values")):
            make_plain(module)
        if not any(prefix + key in state for key in ("weight", "weight_values")):
            continue
        packed = f"{prefix}weight_values" in state
        layout = torch.sparse_csr if packed else state[f"{prefix}weight"].layout
        if layout != torch.strided and (isinstance(module, nn.Linear) or layers.is_conv1d(module)):
            state[f"{prefix}weight"] = unpacked(state, prefix, layers.is_conv1d(module))
            state = {
                key: value for key, value in state.items() if key not in {prefix + each for each in PACKED}
            }
            sparse[module] = layout, packed
        if f"{prefix}bias" in state and getattr(module, "bias", 0) is None:  # it took up a constant
            biases[module] = state.pop(f"{prefix}bias").to(module.weight, copy=True)

    own = model.state_dict(keep_vars=True)
    loaded = {id(own[key]) for key in state.keys() & own.keys()}  # a file may hold a tied weight once
    missing, extra = (
        [key for key in own if id(own[key]) not in loaded],
        [key for key in state if key not in own],
    )
    if missing or extra:
        raise ValueError(
            f"the state dict is not of this model: it lacks {missing[:5]} and has {extra[:5]} besides"
        )
    resized = {}
    for key, value in state.items():
        if isinstance(value, Tensor) and value.shape != (shape := own[key].shape):
            if value.dim() != len(shape) or any(
                new > old for new, old in zip(value.shape, shape, strict=True)
            ):
                raise ValueError(
                    f"{key} has shape {tuple(value.shape)} in the state dict, which is not this model's "
                    f"{tuple(shape)} with units removed; build the model as the original was built"
                )
            resized[own[key]] = own[key].new_empty(value.shape)
    Resizing(model, resized, biases)
    own.clear()  # what stays is the modules' versions, which some of them check
    own.update(state)
    model.load_state_dict(own, strict=False)
    converted = {
        layer: SparseLinear(layer, *form).requires_grad_(layer.weight.requires_grad).train(layer.training)  # type: ignore[arg-type]
        for layer, form in sparse.items()
    }
    return replaced(model, converted)
