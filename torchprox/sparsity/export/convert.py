"""Storing and running a model with scattered zeros in a sparse form."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchprox import layers
from torchprox.core import options
from torchprox.roles import is_conv1d
from torchprox.sparsity.covering import Patterns
from torchprox.sparsity.export import packing
from torchprox.sparsity.export.copies import plain_copy
from torchprox.sparsity.export.direct_reads import read_directly
from torchprox.sparsity.export.linear import SparseLinear
from torchprox.sparsity.saving import point_to_load_into
from torchprox.sparsity.table import Row, density_table

_ELEMENTWISE = (nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.GELU, nn.SiLU, nn.ELU, nn.Tanh, nn.Sigmoid, nn.Dropout)


def to_sparse(
    model: nn.Module,
    layout: torch.layout = torch.sparse_csr,
    *,
    max_density: float = 0.4,
    packed: bool = False,
    example: Any = None,
    exclude: Patterns = (),
    verbose: bool = False,
) -> nn.Module:
    """A copy of ``model``, in eval mode, whose sparse linear layers store and multiply only their nonzeros.

    It converts ``nn.Linear`` and Transformers' ``Conv1D``. Convolutions stay dense, as do weights that are
    tied or that a parent module uses directly, as in torch's attention. Unless it is packed, the state dict
    has the same keys, so ``{k: v.to_dense() for k, v in state.items()}``
    loads into the original model. See also `load_into`.

    Args:
        model: Left unchanged.
        layout: Of each ``weight``: ``torch.sparse_csr``, ``torch.sparse_csc`` or ``torch.sparse_coo``.
        max_density: Denser layers stay dense.
        packed: Give a state dict of plain tensors, for safetensors, ``torch.export`` and ONNX. Every sparse
            weight then takes a bit an entry and its nonzeros, also in a layer that stays dense.
        example: One batch, as `shrink` takes it. Running it shows which weights a parent uses directly.
            Without it, that is guessed from the names in each module's compiled ``forward``.
        exclude: Names or patterns of layers to leave dense.
        verbose: Print what became of each weight, and why. It warns anyway if nine tenths stay dense.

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
    options.flag("verbose", verbose)
    twin = plain_copy(model)
    excluded = layers.matching(twin, exclude)
    holders = {param: own for param, own in layers.holders(twin, recurse=False).items() if param.dim() > 1}
    reasons = _reasons_to_stay_dense(twin, holders, excluded, max_density)
    candidates: list[Any] = [holders[weight][0] for weight in holders if weight not in reasons]
    for layer in read_directly(twin, candidates, example):
        reasons[layer.weight] = "its parent multiplies by the weight itself"  # type: ignore[index]
    sparse = {
        layer: SparseLinear(layer, layout, packed) for layer in candidates if layer.weight not in reasons
    }
    _report(twin, reasons, excluded, verbose, packed)
    if packed:
        untied = [weight for weight in reasons if weight not in excluded and len(holders[weight]) == 1]
        pack_on_saving(twin, [holders[weight][0] for weight in untied if packing.saves_space(weight)])
    else:
        _warn_if_larger(sparse)
    return replaced(twin, sparse).eval()


def _reasons_to_stay_dense(
    model: nn.Module, holders: dict[Tensor, list[nn.Module]], excluded: set[Tensor], max_density: float
) -> dict[Tensor, str]:
    on_fast_path: set[nn.Module] = set()  # which takes dense weights, and does not run while it is watched
    for module in model.modules():
        if isinstance(module, nn.TransformerEncoderLayer):
            on_fast_path.update(module.modules())
    reasons = {}
    for weight, (layer, *others) in holders.items():
        if weight in excluded:
            reasons[weight] = "excluded"
        elif not layers.is_plain(weight) or weight.is_complex():
            reasons[weight] = "quantised or complex"
        elif not (_is_linear(layer) or is_conv1d(layer)) or weight is not layer.weight:
            reasons[weight] = "not a linear layer"
        elif others:
            reasons[weight] = "tied"
        elif layer in on_fast_path:
            reasons[weight] = "torch's encoder layer needs it dense"
        elif weight.count_nonzero() > max_density * weight.numel():
            reasons[weight] = f"denser than max_density={max_density}"
    return reasons


def _report(
    model: nn.Module, reasons: dict[Tensor, str], excluded: set[Tensor], verbose: bool, packed: bool
) -> None:
    weights = {name: param for name, param in model.named_parameters() if param.dim() > 1}
    if verbose:
        notes = {param: f"runs dense: {reason}" for param, reason in reasons.items()}
        plain = {name: param for name, param in weights.items() if layers.is_plain(param)}
        print(
            density_table([Row.of(name, param, notes.get(param, "sparse")) for name, param in plain.items()])
        )
    converted = sum(param.numel() for param in weights.values() if param not in reasons)
    asked = [param for param in reasons if param not in excluded]
    left = [param for param in asked if packing.saves_space(param)] if converted else asked
    if sum(param.numel() for param in left) > 9 * converted:
        causes = "; ".join(dict.fromkeys(reasons[param] for param in left))
        gain = (
            "Their file is small, but they run no faster"
            if packed
            else "packed=True would make their file smaller"
        )
        warnings.warn(
            f"to_sparse converted {len(weights) - len(reasons) or 'no'} layer(s), and left {len(left)} dense "
            f"({causes}). {gain}, where they have zeros. verbose=True lists them.",
            stacklevel=3,
        )


def _warn_if_larger(sparse: Mapping[Any, SparseLinear]) -> None:
    before = sum(layer.weight.nbytes for layer in sparse)
    after = sum(layer.weight_values.nbytes + layer.weight_columns.nbytes for layer in sparse.values())
    if after > before:
        warnings.warn(
            f"the sparse layers take {after / before:.2f} times the space of the dense ones. They save space "
            "below a density of 1/2 in float32, and of 1/3 in half precision; pass packed=True.",
            stacklevel=3,
        )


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


def pack_on_saving(model: nn.Module, dense_layers: list[nn.Module]) -> None:
    for layer in dense_layers:
        packing.install(layer)
    if dense_layers:
        point_to_load_into(model)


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
