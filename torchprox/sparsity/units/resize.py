"""Giving a model tensors of other shapes, and bringing its modules' sizes into line."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any

from torch import Tensor, nn

from torchprox.roles import CONVOLUTIONS, TRANSPOSED_CONVOLUTIONS, is_conv1d

_ATTENTION_INPUT = re.compile(r"^(q|k|v|wq|to_q|to_qkv)(_|$)|query|qkv|c_attn|in_proj")
_HEAD_COUNT = re.compile(r"(^|_)n?heads?$")
_WIDTH = re.compile(r"split_size|all_head_size|inner_dim|attn_dim|embed_dim|hidden_(size|dim)|^n_?hid")


class Resizing:
    """Replaces tensors wherever the model holds them, until `undo`.

    Sizes follow from the shapes alone, so a freshly built model is resized just as the first one was.

    Args:
        replacements: New values, by the parameter or buffer that they replace.
        biases: New biases for layers that have none.
    """

    def __init__(
        self, model: nn.Module, replacements: Mapping[Tensor, Tensor], biases: Mapping[nn.Module, Tensor] = {}
    ) -> None:
        self._previous: list[tuple[nn.Module, str, Any]] = []
        self.new = {
            old: nn.Parameter(value, old.requires_grad) if isinstance(old, nn.Parameter) else value
            for old, value in replacements.items()
        }
        shapes: dict[nn.Module, dict[str, tuple[Any, Any]]] = {}
        for module in model.modules():
            own = dict(recurse=False, remove_duplicate=False)
            for name, old in [*module.named_parameters(**own), *module.named_buffers(**own)]:  # type: ignore[arg-type]
                if old in self.new:
                    self._set(module, name, self.new[old])
                    if self.new[old].shape != old.shape:
                        shapes.setdefault(module, {})[name] = old.shape, self.new[old].shape
        for layer, bias in biases.items():
            self._set(layer, "bias", nn.Parameter(bias, layer.weight.requires_grad))  # type: ignore[arg-type]
        for module in model.modules():
            for name, value in [*_own_sizes(module, shapes.get(module)), *_parents_sizes(module, shapes)]:
                self._set(module, name, value)

    def _set(self, module: nn.Module, name: str, value: Any) -> None:
        if hasattr(module, name):
            self._previous.append((module, name, getattr(module, name)))
            setattr(module, name, value)

    def undo(self) -> None:
        while self._previous:
            setattr(*self._previous.pop())


def _own_sizes(module: Any, changed: dict[str, tuple[Any, Any]] | None) -> Iterator[tuple[str, int]]:
    """A layer's size attributes, from the old and new shapes of its ``changed`` tensors."""
    if not changed:
        return
    old, new = changed.get("weight") or next(iter(changed.values()))
    if isinstance(module, nn.RNNBase):
        yield "input_size", module.get_parameter("weight_ih_l0").shape[1]
        yield "hidden_size", module.get_parameter("weight_hh_l0").shape[1]
    elif isinstance(module, CONVOLUTIONS):
        is_depthwise = module.groups > 1 and old[1] == 1
        groups = module.groups * new[0] // old[0] if is_depthwise else module.groups
        yield from dict(groups=groups, out_channels=new[0], in_channels=new[1] * groups).items()
    elif isinstance(module, TRANSPOSED_CONVOLUTIONS) or is_conv1d(module):
        yield from dict(in_channels=new[0], out_channels=new[1], nx=new[0], nf=new[1]).items()
    elif isinstance(module, nn.GroupNorm):
        yield from dict(num_groups=module.num_groups * new[0] // old[0], num_channels=new[0]).items()
    elif len(new) == 2:
        yield from dict(out_features=new[0], in_features=new[1], embedding_dim=new[1]).items()
    else:
        yield from dict(num_features=new[0], num_parameters=new[0]).items()


def _parents_sizes(
    module: nn.Module, shapes: dict[nn.Module, dict[str, tuple[Any, Any]]]
) -> Iterator[tuple[str, int]]:
    """An attention block's head count and width, or the hidden size kept beside a recurrent layer.

    They are known by their usual names. Where that guess is wrong, the trial of the removal fails.
    """
    for name, child in module.named_children():
        changed = shapes.get(child, {})
        is_attention = "weight" in changed and bool(_ATTENTION_INPUT.search(name))
        if not (is_attention or "weight_hh_l0" in changed):
            continue
        old, new = changed["weight" if is_attention else "weight_hh_l0"]
        dim = 0 if is_attention and not is_conv1d(child) else 1
        for key, value in vars(module).items():
            is_size = type(value) is int and value > 0 and old[dim] % value == 0
            if is_size and (_WIDTH.search(key) or (is_attention and _HEAD_COUNT.search(key))):
                scaled = value * Fraction(new[dim], old[dim])
                if scaled.denominator == 1:
                    yield key, int(scaled)
        return
