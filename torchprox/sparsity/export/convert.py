"""Storing and running a model with scattered zeros in a sparse form."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from torchprox import layers
from torchprox.core import options
from torchprox.roles import is_conv1d
from torchprox.sparsity.covering import Patterns
from torchprox.sparsity.export.copies import plain_copy
from torchprox.sparsity.export.direct_reads import read_directly
from torchprox.sparsity.export.linear import SparseLinear
from torchprox.sparsity.saving import point_to_load_into

_ELEMENTWISE = (nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.GELU, nn.SiLU, nn.ELU, nn.Tanh, nn.Sigmoid, nn.Dropout)


def to_sparse(
    model: nn.Module,
    layout: torch.layout = torch.sparse_csr,
    *,
    max_density: float = 0.4,
    packed: bool = False,
    example: Any = None,
    exclude: Patterns = (),
) -> nn.Module:
    """A copy of ``model``, in eval mode, whose sparse linear layers store and multiply only their nonzeros.

    It converts ``nn.Linear`` and Transformers' ``Conv1D``. Convolutions stay dense, as do weights that are
    tied or that a parent module uses directly, as in torch's attention. The state dict has the same keys, so
    ``{k: v.to_dense() for k, v in state.items()}`` loads into the original model. See also `load_into`.

    Args:
        model: Left unchanged.
        layout: Of each ``weight``: ``torch.sparse_csr``, ``torch.sparse_csc`` or ``torch.sparse_coo``.
        max_density: Denser layers stay dense, where the indices would outweigh the saving.
        packed: Give a state dict of plain tensors, for safetensors, ``torch.export`` and ONNX.
        example: One batch, as `shrink` takes it. Running it shows which weights a parent uses directly.
            Without it, that is guessed from the names in each module's compiled ``forward``.
        exclude: Names or patterns of layers to leave dense.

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
    excluded = layers.matching(twin, exclude)
    linear = [layer for layer in _convertible(twin) if layer.weight not in excluded]
    candidates = [
        layer for layer in linear if layer.weight.count_nonzero() <= max_density * layer.weight.numel()
    ]
    if linear and not candidates:
        warnings.warn(
            f"to_sparse converted no layer, as each is denser than max_density={max_density}. "
            "The indices of such a layer take about as much space as its zeros save, or more.",
            stacklevel=2,
        )
    dense = read_directly(twin, candidates, example)
    sparse = {layer: SparseLinear(layer, layout, packed) for layer in candidates if layer not in dense}
    _warn_if_larger(sparse)
    return replaced(twin, sparse).eval()


def _warn_if_larger(sparse: Mapping[Any, SparseLinear]) -> None:
    before = sum(layer.weight.nbytes for layer in sparse)
    after = sum(layer.weight_values.nbytes + layer.weight_columns.nbytes for layer in sparse.values())
    if after > before:
        warnings.warn(
            f"the sparse layers take {after / before:.2f} times the space of the dense ones. They save space "
            "below a density of 1/2 in float32, and of 1/3 in half precision; lower max_density.",
            stacklevel=3,
        )


def _convertible(model: nn.Module) -> list[Any]:
    """The linear layers that have a real weight of their own."""
    uses = Counter(param for module in model.modules() for param in module.parameters(recurse=False))
    on_fast_path: set[nn.Module] = set()  # which takes dense weights, and does not run while it is watched
    for module in model.modules():
        if isinstance(module, nn.TransformerEncoderLayer):
            on_fast_path.update(module.modules())
    linear: list[Any] = [module for module in model.modules() if _is_linear(module) or is_conv1d(module)]
    untied = [layer for layer in linear if uses[layer.weight] == 1]
    return [layer for layer in untied if layer not in on_fast_path and layer.weight.is_floating_point()]


@torch.no_grad()
def _is_linear(module: nn.Module) -> bool:
    """``nn.Linear``, or a subclass that only spells the product in another way."""
    if not isinstance(module, nn.Linear):
        return False
    if type(module) is nn.Linear:
        return True
    if module.state_dict().keys() - {"weight", "bias"}:
        return False
    try:
        x = torch.arange(module.in_features).sin().outer(torch.tensor([1.0, -100.0])).T.to(module.weight)
        found = module.forward(x)
        expected = F.linear(x, module.weight, module.bias)
        slack = 16 * torch.finfo(x.dtype).eps * expected.abs().amax(1, keepdim=True)
        return found.shape == expected.shape and bool(((found - expected).abs() <= slack).all())
    except Exception:  # it takes other arguments, or returns something else
        return False


def replaced(model: nn.Module, sparse: Mapping[Any, SparseLinear]) -> nn.Module:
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
                reader_takes_any_layout = following in sparse or type(following) is nn.Linear
                if layer in sparse and uses[layer] == 1 and reader_takes_any_layout:
                    sparse[layer].contiguous = False
    if sparse:
        point_to_load_into(model)
    return sparse.get(model, model)
