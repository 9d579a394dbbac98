"""The one place that knows layers: which tensors are weights, and which axis is input and which output."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.utils.weak import WeakIdKeyDictionary

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED_CONVOLUTIONS = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
NORMALISATION = (nn.LayerNorm, nn.RMSNorm, nn.GroupNorm)
EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)

_WRAPPERS = re.compile(r"^(module\.|_forward_module\.)+|_orig_mod\.|_checkpoint_wrapped_module\.")
_HOOKED = {"_orig": "", "_v": "direction", "_g": "length"}
"""The endings under which pruning, and the older spectral and weight normalisation, keep a weight."""


class Role(NamedTuple):
    """What a parameter is to its layer.

    Attributes:
        kind: ``"weight"`` of a layer that multiplies its input by it; ``"table"`` for an embedding or a
            language model's output layer; ``"matrix"`` of a module that we do not know; else ``"vector"``.
        input_dim: ``None`` where it cannot be told.
        stacked: Whether dimension 0 lists experts, each a layer of its own.
        form: ``""`` if the parameter's zeros are the layer's. Under weight normalisation ``"direction"`` or
            ``"length"``. ``"opaque"`` under any other parametrisation.
        norm_dim: For a direction, the dimension whose slices are normalised; ``None`` for the whole tensor.
        pruned: Whether ``torch.nn.utils.prune`` multiplies it by a mask.
        last: Whether it is the model's last weight, which is usually the output layer's.
    """

    name: str = ""
    kind: str = "weight"
    output_dim: int = 0
    input_dim: int | None = 1
    stacked: bool = False
    form: str = ""
    norm_dim: int | None = None
    pruned: bool = False
    last: bool = False


def bare_name(name: str) -> str:
    """A parameter's name without what DDP, ``torch.compile`` and their like add to it."""
    return _WRAPPERS.sub("", _WRAPPERS.sub("", name))


def is_conv1d(module: nn.Module) -> bool:
    """Whether this is Transformers' ``Conv1D``: a linear layer whose weight is (inputs, outputs)."""
    return any(cls.__name__ == "Conv1D" for cls in type(module).__mro__) and hasattr(module, "nf")


def roles(model: nn.Module) -> dict[Tensor, Role]:
    """The role of each of the model's parameters, in their order. A tied one is a table if any use is."""
    found: dict[Tensor, Role] = {}
    for module, attribute, param, role in _parameters(model):
        role = _classify(module, attribute, param, role)
        if param not in found or role.kind == "table":
            found[param] = role
    for param in (param for head in _language_heads(model) for param in head.parameters()):
        if found[param].kind == "weight":
            found[param] = found[param]._replace(kind="table")
    last = next((param for param, role in reversed(found.items()) if role.kind != "vector"), None)
    return {
        param: found.get(param, Role(kind="vector"))._replace(name=name, last=param is last)
        for name, param in model.named_parameters()
    }


def matching(model: nn.Module, patterns: str | Iterable[str]) -> set[Tensor]:
    """The parameters that ``exclude=`` names, by their own names or their modules'."""
    named, found = list(model.named_parameters(remove_duplicate=False)), set[Tensor]()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        if not isinstance(pattern, str):
            raise TypeError(f"exclude takes names, such as 'head' or '*.embed', got {type(pattern).__name__}")
        matched = [
            param
            for name, param in named
            for form in (name, bare_name(name), re.sub(r"parametrizations\.|_(orig|v|g)$", "", name))
            if fnmatchcase(form, pattern) or fnmatchcase(form, f"{pattern}.*")
        ]
        if not matched:
            raise ValueError(f"exclude has {pattern!r}, which matches none of model.named_parameters()")
        found.update(matched)
    return found


def pruning_masks(model: nn.Module) -> dict[Tensor, Tensor]:
    """The masks of ``torch.nn.utils.prune``, by the parameter that they multiply."""
    return {p: getattr(module, f"{name}_mask") for module, name, p, role in _parameters(model) if role.pruned}


@torch.no_grad()
def as_used(model: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Each named parameter as its layer uses it: after a pruning mask or a parametrisation."""
    masks = pruning_masks(model)
    owners = {
        param: (module, name) for module, name, param, role in _parameters(model) if role.form != "length"
    }
    for name, param in model.named_parameters():
        if name.endswith("weight_values"):  # a layer that `to_sparse` made
            yield name.removesuffix("_values"), model.get_submodule(name.rpartition(".")[0]).weight  # type: ignore[misc]
            continue
        value: Tensor = param * masks[param] if param in masks else param
        if param in owners and parametrize.is_parametrized(*owners[param]):
            computed = evaluated(*owners[param])
            value = computed if computed.shape == param.shape else param
        yield name, value


def evaluated(module: Any, attribute: str) -> Tensor:
    """A parametrised tensor, computed in eval mode so that spectral normalisation does not advance."""
    chain = module.parametrizations[attribute]
    modes = [(part, part.training) for part in chain.modules()]
    try:
        return chain.eval()()
    finally:
        for part, mode in modes:
            part.training = mode


_remembered: Any = WeakIdKeyDictionary()


def remember(model: nn.Module) -> dict[Tensor, Role]:
    """`roles`, noted for `recall`. An optimizer is handed tensors, which do not know their layer."""
    found = roles(model)
    _remembered.update(found)
    return found


def note(params: list[Tensor], role: Role) -> None:
    """Pass a role on to the parameters that have taken a remembered one's place."""
    for param in params:
        _remembered.setdefault(param, role)


def recall(param: Tensor) -> Role:
    """The role that `remember` noted, or else that of a linear or convolution layer's weight."""
    return _remembered.get(param) or Role(input_dim=min(param.dim() - 1, 1))


def _parameters(model: nn.Module) -> Iterator[tuple[nn.Module, str, Tensor, Role]]:
    """Each parameter with its layer, the attribute that it stands for, and its form."""
    for module in model.modules():
        if isinstance(module, parametrize.ParametrizationList):
            continue
        for name, param in module.named_parameters(recurse=False, remove_duplicate=False):
            ending = next((end for end in _HOOKED if name.endswith(end)), "")
            attribute = name.removesuffix(ending)
            if not ending or not isinstance(vars(module).get(attribute), Tensor):
                yield module, name, param, Role()
            else:
                lengths = getattr(module, f"{attribute}_g", param)
                pruned = hasattr(module, f"{attribute}_mask")
                role = Role(form=_HOOKED[ending], norm_dim=_long_dim(lengths), pruned=pruned)
                yield module, attribute, param, role
        chains: Any = module.parametrizations if parametrize.is_parametrized(module) else {}
        for attribute, chain in chains.items():
            kinds = [type(part).__name__ for part in chain]
            for name, param in chain.named_parameters(recurse=False):
                if kinds == ["_WeightNorm"]:
                    form = "length" if name == "original0" else "direction"
                    yield module, attribute, param, Role(form=form, norm_dim=_long_dim(chain.original0))
                else:
                    yield module, attribute, param, Role(form="" if kinds == ["_SpectralNorm"] else "opaque")


def _long_dim(lengths: Tensor) -> int | None:
    return next((dim for dim, size in enumerate(lengths.shape) if size > 1), None)


def _classify(module: nn.Module, attribute: str, param: Tensor, role: Role) -> Role:
    if (
        isinstance(module, NORMALISATION)
        or hasattr(module, "running_mean")
        or "bias" in attribute
        or (not nn.parameter.is_lazy(param) and param.dim() < 2)
    ):
        return role._replace(kind="vector", input_dim=0)
    if isinstance(module, EMBEDDINGS):
        return role._replace(kind="table")
    if isinstance(module, nn.RNNBase | nn.RNNCellBase | nn.MultiheadAttention) and "weight" in attribute:
        return role
    if nn.parameter.is_lazy(param):
        return role
    if param.dim() == 3 and "expert" in f"{type(module).__name__} {' '.join(vars(module))}".lower():
        return _stacked(module, role)
    if attribute == "weight":
        if isinstance(module, TRANSPOSED_CONVOLUTIONS) or is_conv1d(module):
            return role._replace(output_dim=1, input_dim=0)
        if isinstance(module, (nn.Linear, nn.Bilinear, *CONVOLUTIONS)):
            return role
        if param.shape == (getattr(module, "out_features", None), getattr(module, "in_features", None)):
            return role
    return role._replace(kind="matrix")


def _stacked(module: nn.Module, role: Role) -> Role:
    """Experts come as (expert, outputs, inputs) or transposed. The module says which, or its shapes do."""
    transposed = getattr(module, "is_transposed", None)
    if transposed is None:
        votes = set()
        for name, param in module.named_parameters(recurse=False):
            for key in ("input_size", "in_features", "hidden_size", "hidden_dim"):
                width = getattr(module, key, None)
                if param.dim() == 3 and (param.shape[1] == width) != (param.shape[2] == width):
                    writes = key.startswith("hidden") and bool(re.search("down|out|2", name))
                    votes.add((param.shape[1] == width) != writes)
                    break
        if len(votes) != 1:
            return role._replace(output_dim=1, input_dim=None, stacked=True)
        transposed = votes.pop()
    return role._replace(output_dim=1 + transposed, input_dim=2 - transposed, stacked=True)


def _language_heads(model: nn.Module) -> list[nn.Module]:
    """What Transformers names as such, or else the last linear layer that has one output for each token."""
    asked: list[Any] = [m for m in model.modules() if hasattr(type(m), "get_output_embeddings")]
    named = [head for m in asked if isinstance(head := m.get_output_embeddings(), nn.Module)]
    if named or model in asked:
        return named
    tables = [(name, m) for name, m in model.named_modules() if isinstance(m, EMBEDDINGS)]
    sizes = {m.num_embeddings for name, m in tables if not re.search("pos|wpe|type|segment", name.lower())}
    linear = [m for m in model.modules() if isinstance(m, nn.Linear)]
    hidden = {m.in_features for m in linear}
    heads = [
        m for m in linear if m.out_features in sizes and (m is linear[-1] or m.out_features not in hidden)
    ]
    return list(heads[-1:])
