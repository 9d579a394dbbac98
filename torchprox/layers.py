"""A model's parameters: their names, their roles, and the weights that its layers make of them."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.utils.weak import WeakIdKeyDictionary

from torchprox.roles import Role, Site, before_normalisation, classify, named_heads, sized_head

_INNER_WRAPPERS = re.compile(r"_orig_mod\.|_checkpoint_wrapped_module\.")
_OUTER_WRAPPERS = ("module.", "_forward_module.")
_HOOKED_FORMS = {"_orig": "", "_v": "direction", "_g": "length"}
"""The endings under which pruning, and the older spectral and weight normalisation, keep a weight."""


class Use(NamedTuple):
    """A parameter, the layer and attribute that it stands for, and a role that holds only its form."""

    module: nn.Module
    attribute: str
    param: Tensor
    role: Role


# ---- names


def keys(model: nn.Module) -> dict[str, str]:
    """Each parameter's name without what DDP, ``torch.compile`` and their like add, by its full name.

    A child that is merely called ``module`` stays in the name, if the name would otherwise be another's.
    """
    names = [name for name, _ in model.named_parameters(remove_duplicate=False)]
    unwrapped = [_INNER_WRAPPERS.sub("", name) for name in names]
    while prefix := _shared_wrapper(unwrapped):
        unwrapped = [name.removeprefix(prefix) for name in unwrapped]
    shortest = [_without_outer_wrappers(name) for name in unwrapped]
    counts = Counter(shortest)
    return {
        name: short if counts[short] == 1 else longer
        for name, longer, short in zip(names, unwrapped, shortest, strict=True)
    }


def _shared_wrapper(names: list[str]) -> str | None:
    for prefix in _OUTER_WRAPPERS:
        if names and all(name.startswith(prefix) for name in names):
            return prefix
    return None


def _without_outer_wrappers(name: str) -> str:
    while prefix := _shared_wrapper([name]):
        name = name.removeprefix(prefix)
    return name


def matching(model: nn.Module, patterns: str | Iterable[str], argument: str = "exclude") -> set[Tensor]:
    """The parameters that some patterns name, by their own names or their modules'.

    Args:
        argument: The name of the user's argument, for errors.
    """
    key_of = keys(model)
    spellings: list[tuple[str, Tensor]] = []
    for name, param in model.named_parameters(remove_duplicate=False):
        as_layer_uses_it = re.sub(r"parametrizations\.|_(orig|v|g)$", "", name)
        spellings += [(spelling, param) for spelling in (name, key_of[name], as_layer_uses_it)]
    found: set[Tensor] = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        if not isinstance(pattern, str):
            raise TypeError(
                f"{argument} takes names, such as 'head' or '*.embed', got {type(pattern).__name__}"
            )
        matched = [param for name, param in spellings if _matches(name, pattern)]
        if not matched:
            raise ValueError(f"{argument} has {pattern!r}, which matches none of model.named_parameters()")
        found.update(matched)
    return found


def _matches(name: str, pattern: str) -> bool:
    return fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*")


# ---- roles


def roles(model: nn.Module) -> dict[Tensor, Role]:
    """The role of each of the model's parameters, in their order. A tied one is a table if any use is."""
    in_named_head = {param for head in named_heads(model) for param in head.parameters()}
    head = sized_head(model)
    in_sized_head = set() if head is None else set(head.parameters())
    normalised = before_normalisation(model)
    found: dict[Tensor, Role] = {}
    for module, attribute, param, form in uses(model):
        form = form._replace(normalised=module in normalised)
        role = classify(Site(module, attribute, param, param in in_named_head, param in in_sized_head), form)
        if param not in found or role.kind == "table":
            found[param] = role

    matrices = [param for param, role in found.items() if role.kind != "vector"]
    last = matrices[-1] if matrices else None
    key_of = keys(model)
    named: dict[Tensor, Role] = {}
    for name, param in model.named_parameters():
        role = found.get(param, Role(kind="vector", reason="part of a parametrization"))
        named[param] = role._replace(name=name, key=key_of[name], last=param is last)
    return named


def holders(model: nn.Module, recurse: bool) -> dict[Tensor, list[nn.Module]]:
    """For each parameter the modules that hold it: as their own, or with ``recurse`` also in a child."""
    found: dict[Tensor, list[nn.Module]] = defaultdict(list)
    for module in model.modules():
        for param in module.parameters(recurse):
            found[param].append(module)
    return found


def is_plain(param: Tensor) -> bool:
    """Whether it is an ordinary parameter, and not a quantised, sharded or otherwise wrapped one."""
    return (
        type(param) is nn.Parameter
        and (param.is_floating_point() or param.is_complex())
        and param.itemsize > 1
    )


def default_role(param: Tensor) -> Role:
    """The role of a tensor whose layer is unknown: that of a linear or convolution layer's weight."""
    return Role(input_dim=min(param.dim() - 1, 1))


_handed_over: Any = WeakIdKeyDictionary()


def hand_over(found: dict[Tensor, Role]) -> None:
    """Leave roles for `recall`. An optimizer is given bare tensors, which do not know their layer."""
    _handed_over.update(found)


def recall(param: Tensor) -> Role:
    """The role that was handed over, or the default one. An optimizer asks once, when it adds a group."""
    return _handed_over.get(param) or default_role(param)


# ---- the forms in which a layer keeps a weight


def uses(model: nn.Module) -> Iterator[Use]:
    """Each use of each parameter."""
    for module in model.modules():
        if isinstance(module, parametrize.ParametrizationList):
            continue
        for name, param in module.named_parameters(recurse=False, remove_duplicate=False):
            yield _direct_use(module, name, param)
        if parametrize.is_parametrized(module):
            yield from _parametrized_uses(module)


def _direct_use(module: nn.Module, name: str, param: Tensor) -> Use:
    """The use of a module's own parameter. A hook may compute the layer's weight from it."""
    for ending, form in _HOOKED_FORMS.items():
        attribute = name.removesuffix(ending)
        if attribute != name and isinstance(vars(module).get(attribute), Tensor):
            lengths = getattr(module, f"{attribute}_g", param)
            role = Role(form=form, norm_dim=_long_dim(lengths), pruned=hasattr(module, f"{attribute}_mask"))
            return Use(module, attribute, param, role)
    return Use(module, name, param, Role())


def _parametrized_uses(module: Any) -> Iterator[Use]:
    for attribute, chain in module.parametrizations.items():
        kinds = [type(part).__name__ for part in chain]
        for name, param in chain.named_parameters(recurse=False):
            if kinds == ["_WeightNorm"]:
                form = "length" if name == "original0" else "direction"
                role = Role(form=form, norm_dim=_long_dim(chain.original0))
            elif kinds == ["_SpectralNorm"]:  # it only rescales, so the zeros are the layer's
                role = Role()
            else:
                role = Role(form="opaque")
            yield Use(module, attribute, param, role)


def _long_dim(lengths: Tensor) -> int | None:
    return next((dim for dim, size in enumerate(lengths.shape) if size > 1), None)


def pruning_masks(model: nn.Module) -> dict[Tensor, Tensor]:
    """The masks of ``torch.nn.utils.prune``, by the parameter that they multiply."""
    return {use.param: getattr(use.module, f"{use.attribute}_mask") for use in uses(model) if use.role.pruned}


@torch.no_grad()
def as_used(model: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Each named parameter as its layer uses it: after a pruning mask or a parametrisation."""
    masks = pruning_masks(model)
    use_of = {use.param: use for use in uses(model) if use.role.form != "length"}
    for name, param in model.named_parameters():
        use = use_of.get(param)
        if use is not None and use.attribute == "weight_values":  # a layer that `to_sparse` made
            yield name.removesuffix("_values"), use.module.weight  # type: ignore[misc]
        elif use is not None and parametrize.is_parametrized(use.module, use.attribute):
            computed = evaluated(use.module, use.attribute)
            yield name, computed if computed.shape == param.shape else param
        elif param in masks:
            yield name, param * masks[param]
        else:
            yield name, param


def evaluated(module: Any, attribute: str) -> Tensor:
    """A parametrised tensor, computed in eval mode so that spectral normalisation does not advance."""
    chain = module.parametrizations[attribute]
    modes = [(part, part.training) for part in chain.modules()]
    try:
        return chain.eval()()
    finally:
        for part, mode in modes:
            part.training = mode
