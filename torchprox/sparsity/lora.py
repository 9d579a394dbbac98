"""PEFT's LoRA on a sparse layer: the adapter's update is masked, so the merged weight keeps the zeros.

PEFT is never imported. `MaskedUpdate` has the methods of its ``LoraVariant``, by which it also serves DoRA.
"""

from __future__ import annotations

from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from torchprox.core.hosts.internals import convolve
from torchprox.layers import is_plain
from torchprox.roles import CONVOLUTIONS, Role
from torchprox.sparsity.saving import NotedSave
from torchprox.sparsity.selection.masked import starts_at_zero

_ADAPTER_ALONE = (
    "an adapter's file does not hold the zeros, and gives another model without them. For a model to ship, "
    "save model.merge_and_unload(). To resume training, call sparsify again and load the optimizer's state "
    "too."
)

MASKABLE = {f"peft.tuners.lora.layer.{name}" for name in ("Linear", "Conv1d", "Conv2d", "Conv3d")}
"""The layers that are known to leave their whole update to a variant."""
SPARE_THE_BASE = (True, False, "gaussian", "eva", "orthogonal")
"""The values of ``init_lora_weights`` that are known not to rewrite the frozen weights."""


def is_adapted(module: nn.Module) -> bool:
    """Whether this is one of PEFT's wrappers of a layer, of any kind."""
    return hasattr(type(module), "get_base_layer")


def adapted_layers(model: nn.Module) -> list[Any]:
    return [module for module in model.modules() if is_adapted(module)]


def merged_roles(model: nn.Module, roles: dict[Tensor, Role]) -> dict[Tensor, Role]:
    """The roles as the merged model will have them, if there are adapters."""
    layers = adapted_layers(model)
    if not layers:
        return roles
    wrapped = {param for layer in layers for param in layer.get_base_layer().parameters()}
    added = {param for layer in layers for param in layer.parameters()} - wrapped
    merged = {}
    for param, role in roles.items():
        if param in added:
            merged[param] = role._replace(kind="adapter", reason="an adapter, masked as its layer is")
        elif ".original_module." in role.name:
            merged[param] = role._replace(kind="adapter", reason="replaced by its copy in modules_to_save")
        else:
            merged[param] = role._replace(adapted=not param.requires_grad)
    return merged


def keep_zeros(model: nn.Module, covered: set[Tensor], holds_old_zeros: bool) -> None:
    """Mask the adapters of the ``covered`` weights. If one cannot be masked, raise and change nothing."""
    adapted = adapted_layers(model)
    if not adapted:
        return
    if not all(is_plain(param) and not param.is_meta for param in covered if not param.requires_grad):
        raise ValueError("sparsify cannot cut frozen weights that are quantised, sharded or offloaded")
    layers = [layer for layer in adapted if not covered.isdisjoint(layer.get_base_layer().parameters())]
    for layer in layers:
        _check(layer)
    for module in model.modules() if layers and holds_old_zeros else ():
        for config in vars(module).get("peft_config", {}).values():
            _check_start(config)
    for layer in layers:
        if not starts_at_zero(layer.get_base_layer().weight):
            layer.lora_variant = MaskedVariants(dict.fromkeys(layer.lora_A, MaskedUpdate()))
    for module in model.modules() if layers else ():
        if hasattr(type(module), "get_base_model") or vars(module).get("_hf_peft_config_loaded"):
            NotedSave.install(module, _ADAPTER_ALONE)


def _check(layer: Any) -> None:
    kind = f"{type(layer).__module__}.{type(layer).__name__}"
    if kind not in MASKABLE or layer.get_base_layer().weight.is_complex():
        raise ValueError(
            f"sparsify cannot mask an adapter of the kind {kind}, so it would fill the zeros. Use plain "
            "LoRA on linear or convolution layers, or pass that layer as exclude="
        )
    if not hasattr(layer, "lora_variant"):
        raise ValueError("sparsify needs PEFT 0.16 or later to mask LoRA adapters")
    for variant in layer.lora_variant.values():
        _check_variant(variant)
    if layer.merged:
        raise ValueError("the LoRA adapters are merged; call model.unmerge_adapter() before sparsify")


def _check_variant(variant: Any) -> None:
    if not isinstance(variant, MaskedUpdate):
        raise ValueError(
            f"sparsify can mask plain LoRA, but not DoRA or another variant: {type(variant).__name__}"
        )


def _check_start(config: Any) -> None:
    start = getattr(config, "init_lora_weights", True)
    if start not in SPARE_THE_BASE:
        raise ValueError(
            f"init_lora_weights={start!r} rewrites the frozen weights, which fills the zeros that sparsify "
            "is to keep. Load the sparse model again, and use LoRA's default start"
        )


def merged_weight(layer: Any) -> Tensor:
    """The weight with the masked updates of the active adapters."""
    weight = layer.get_base_layer().weight.detach()
    active = [adapter for adapter in layer.active_adapters if adapter in layer.lora_A]
    return weight + sum(_update(layer, adapter) for adapter in active)


def _update(layer: Any, adapter: str) -> Tensor:
    return layer.get_delta_weight(adapter) * (layer.get_base_layer().weight != 0)


class MaskedVariants(dict[str, Any]):
    """A layer's table of variants, in which an adapter that is added later is masked too."""

    def __contains__(self, adapter: object) -> bool:
        return True

    def __missing__(self, adapter: str) -> MaskedUpdate:
        return self.setdefault(adapter, MaskedUpdate())

    def __setitem__(self, adapter: str, variant: Any) -> None:
        _check_variant(variant)
        super().__setitem__(adapter, variant)


class MaskedUpdate:
    """A LoRA variant whose update is zero wherever the base weight is."""

    def init(self, layer: Any, config: Any = None, **unused: Any) -> None:
        _check_start(config)

    def supports_lora_conversion(self) -> bool:
        return False

    def forward(self, layer: Any, active_adapter: str, x: Tensor, result: Tensor, **unused: Any) -> Tensor:
        base = layer.get_base_layer()
        update = _update(layer, active_adapter)
        bias = layer.lora_B[active_adapter].bias
        if bias is not None:
            bias = bias * layer.scaling[active_adapter]
        x = layer.lora_dropout[active_adapter](x)
        if isinstance(base, CONVOLUTIONS):
            return result + convolve(base, x, update, bias)
        return result + F.linear(x, update.T if layer.fan_in_fan_out else update, bias)

    def merge_safe(self, layer: Any, adapter: str, weight: Tensor) -> Tensor:
        return weight + _update(layer, adapter).to(weight.dtype)

    def merge_unsafe(self, layer: Any, adapter: str, weight: Tensor) -> None:
        weight.data.copy_(self.merge_safe(layer, adapter, weight.data))

    def unmerge(self, layer: Any, adapter: str, weight: Tensor) -> Tensor:
        return weight.data - _update(layer, adapter).to(weight.dtype)
