"""PEFT's LoRA on a sparse layer: the adapter's update is masked, so the merged weight keeps the zeros.

PEFT is never imported. `MaskedUpdate` has the methods of its ``LoraVariant``, by which it also serves DoRA.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torchprox.layers import is_plain
from torchprox.roles import Role
from torchprox.sparsity.saving import NotedSave
from torchprox.sparsity.selection.masked import starts_at_zero

_ADAPTER_ALONE = (
    "an adapter's file does not hold the zeros, and gives another model without them. For a model to ship, "
    "save model.merge_and_unload(). To resume training, call sparsify again and load the optimizer's state "
    "too."
)


def is_adapted(module: nn.Module) -> bool:
    """Whether this is the LoRA wrapper of a linear or convolution layer."""
    return hasattr(type(module), "get_base_layer") and len(getattr(module, "lora_A", ())) > 0


def adapted_layers(model: nn.Module) -> list[Any]:
    return [module for module in model.modules() if is_adapted(module)]


def merged_roles(model: nn.Module, roles: dict[Tensor, Role]) -> dict[Tensor, Role]:
    """The roles as the merged model will have them, if there are adapters."""
    if not adapted_layers(model):
        return roles
    merged = {}
    for param, role in roles.items():
        if ".lora_" in role.name:
            merged[param] = role._replace(kind="adapter", reason="a LoRA adapter, masked as its layer is")
        elif ".original_module." in role.name:
            merged[param] = role._replace(kind="adapter", reason="replaced by its copy in modules_to_save")
        else:
            merged[param] = role._replace(adapted=not param.requires_grad)
    return merged


def keep_zeros(model: nn.Module, covered: set[Tensor]) -> None:
    """Mask the adapters of the ``covered`` weights. If one cannot be masked, raise and change nothing."""
    layers = [layer for layer in adapted_layers(model) if layer.get_base_layer().weight in covered]
    for layer in layers:
        _check(layer)
    for layer in layers:
        if not starts_at_zero(layer.get_base_layer().weight):
            layer.lora_variant.update(dict.fromkeys(layer.lora_A, MaskedUpdate()))
    for module in model.modules():
        if layers and hasattr(type(module), "get_base_model"):
            NotedSave.install(module, _ADAPTER_ALONE)


def _check(layer: Any) -> None:
    weight = layer.get_base_layer().weight
    if not hasattr(layer, "lora_variant"):
        raise ValueError("sparsify needs PEFT 0.16 or later to mask LoRA adapters")
    if not all(isinstance(variant, MaskedUpdate) for variant in layer.lora_variant.values()):
        raise ValueError("sparsify can mask plain LoRA adapters, but not DoRA or another variant")
    if not is_plain(weight) or weight.is_complex():
        raise ValueError("sparsify cannot mask LoRA adapters on quantised or sharded weights")
    if layer.merged:
        raise ValueError("the LoRA adapters are merged; call model.unmerge_adapter() before sparsify")


def merged_weight(layer: Any) -> Tensor:
    """The weight with the masked updates of the active adapters."""
    weight = layer.get_base_layer().weight.detach()
    active = [adapter for adapter in layer.active_adapters if adapter in layer.lora_A]
    return weight + sum(_update(layer, adapter) for adapter in active)


def _update(layer: Any, adapter: str) -> Tensor:
    return layer.get_delta_weight(adapter) * (layer.get_base_layer().weight != 0)


class MaskedUpdate:
    """A LoRA variant whose update is zero wherever the base weight is."""

    def supports_lora_conversion(self) -> bool:
        return False

    def forward(self, layer: Any, active_adapter: str, x: Tensor, result: Tensor, **unused: Any) -> Tensor:
        base = layer.get_base_layer()
        update = _update(layer, active_adapter)
        bias = layer.lora_B[active_adapter].bias
        tensors = {"weight": update}
        if base.bias is not None:
            tensors["bias"] = torch.zeros_like(base.bias, dtype=update.dtype)
        if bias is not None:
            tensors["bias"] = bias * layer.scaling[active_adapter]
        return result + torch.func.functional_call(base, tensors, layer.lora_dropout[active_adapter](x))

    def merge_safe(self, layer: Any, adapter: str, weight: Tensor) -> Tensor:
        return weight + _update(layer, adapter).to(weight.dtype)

    def merge_unsafe(self, layer: Any, adapter: str, weight: Tensor) -> None:
        weight.data.copy_(self.merge_safe(layer, adapter, weight.data))

    def unmerge(self, layer: Any, adapter: str, weight: Tensor) -> Tensor:
        return weight.data - _update(layer, adapter).to(weight.dtype)
