"""Storing and running a model with scattered zeros in a sparse form."""

from __future__ import annotations

import functools
import inspect
import re
from collections import Counter
from collections.abc import Hashable, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch import nn

from torchprox import layers
from torchprox.core import options
from torchprox.sparsity.export.copies import plain_copy
from torchprox.sparsity.export.linear import SparseLinear

_ELEMENTWISE = (nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.GELU, nn.SiLU, nn.ELU, nn.Tanh, nn.Sigmoid, nn.Dropout)
_WEIGHT_IN_USE = r"(?<!isinstance\()self\.(\w+)\.weight\b(?!\.(?:dtype|device|shape|size))"


def to_sparse(
    model: nn.Module,
    layout: torch.layout = torch.sparse_csr,
    *,
    max_density: float = 0.4,
    packed: bool = False,
) -> nn.Module:
    """A copy of ``model``, in eval mode, whose sparse linear layers store and multiply only their nonzeros.

    It converts ``nn.Linear`` and Transformers' ``Conv1D``. Convolutions stay dense, as do weights that are
    tied or that a parent module uses directly, as in torch's attention.
    The state dict has the same keys, so
    ``{k: v.to_dense() for k, v in state.items()}`` loads into the original model. See also `load_into`.

    Args:
        model: Left unchanged.
        layout: Of each ``weight``: ``torch.sparse_csr``, ``torch.sparse_csc`` or ``torch.sparse_coo``.
        max_density: Denser layers stay dense, where the indices would outweigh the saving.
        packed: Give a state dict of plain tensors, for safetensors, ``torch.export`` and ONNX.

    Examples:
        >>> import torch, torchprox
        >>> model = torch.nn.Linear(4, 4, bias=False)
        >>> _ = torch.nn.init.eye_(model.weight)
        >>> sparse = torchprox.to_sparse(model)
        >>> sparse.weight.layout, sparse(torch.arange(4.0))
        (torch.sparse_csr, tensor([0., 1., 2., 3.]))
    """
    if layout not in (torch.sparse_csr, torch.sparse_csc, torch.sparse_coo):
        raise ValueError(f"layout must be torch.sparse_csr, sparse_csc or sparse_coo, got {layout!r}")
    options.fraction("max_density", max_density)
    options.flag("packed", packed)
    twin = plain_copy(model)
    sparse = [m for m in convertible(twin) if m.weight.count_nonzero() <= max_density * m.weight.numel()]
    return replaced(twin, {layer: SparseLinear(layer, layout, packed) for layer in sparse}).eval()


def convertible(model: nn.Module) -> list[Any]:
    """The linear layers that have a weight of their own. An encoder layer's fast path needs dense ones."""
    uses = Counter(param for module in model.modules() for param in module.parameters(recurse=False))
    fixed = {
        m for each in model.modules() if isinstance(each, nn.TransformerEncoderLayer) for m in each.modules()
    }
    for parent in model.modules():
        read = _read_directly(cast(Hashable, type(parent)))
        fixed |= {child for name, child in parent.named_children() if name in read}
    linear: list[Any] = [
        m for m in model.modules() if m not in fixed and (_is_linear(m) or layers.is_conv1d(m))
    ]
    return [m for m in linear if uses[m.weight] == 1 and m.weight.is_floating_point()]


@torch.no_grad()
def _is_linear(module: nn.Module) -> bool:
    """``nn.Linear``, or a subclass that only spells the product in another way."""
    if type(module) is nn.Linear or not isinstance(module, nn.Linear):
        return type(module) is nn.Linear
    if module.state_dict().keys() - {"weight", "bias"}:
        return False
    try:
        x = torch.arange(module.in_features).sin().outer(torch.tensor([1.0, -100.0])).T.to(module.weight)
        found, expected = module.forward(x), F.linear(x, module.weight, module.bias)
        slack = 16 * torch.finfo(x.dtype).eps * expected.abs().amax(1, keepdim=True)
        return found.shape == expected.shape and bool(((found - expected).abs() <= slack).all())
    except Exception:  # it takes other arguments, or returns something else
        return False


@functools.cache
def _read_directly(cls: type) -> set[str]:
    """The children whose weight ``forward``, or a method that it calls, uses for more than its form."""
    names, methods = set(), ["forward"]
    for method in methods:
        with suppress(AttributeError, OSError, TypeError):  # no such method, or no source
            source = inspect.getsource(getattr(cls, method))
            names |= set(re.findall(_WEIGHT_IN_USE, source))
            methods += set(re.findall(r"self\.(\w+)\(", source)) - set(methods)
    return names


def replaced(model: nn.Module, sparse: Mapping[nn.Module, SparseLinear]) -> nn.Module:
    """The model with these layers in place of the dense ones."""
    places = list(model.named_modules(remove_duplicate=False))
    uses = Counter(module for _, module in places)
    for name, module in places:
        if name and module in sparse:
            parent, _, attribute = name.rpartition(".")
            setattr(model.get_submodule(parent), attribute, sparse[module])
        if type(module) is nn.Sequential:  # here we know who reads an output, and can spare two transposes
            chain = [layer for layer in module if type(layer) not in _ELEMENTWISE]
            for layer, following in pairwise(chain):
                if (
                    layer in sparse
                    and uses[layer] == 1
                    and (following in sparse or type(following) is nn.Linear)
                ):
                    sparse[layer].contiguous = False
    return sparse.get(model, model)
