"""Finding a batch's padding masks, and the inputs that each one governs."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.sparsity.export.copies import bare
from torchprox.sparsity.units.examples import mapped, tensors_in

IGNORED_LABEL = -100
PLAIN_NAMES = ("attention_mask", "key_padding_mask", "padding_mask")
Inputs = dict[str, Tensor]


@dataclass
class Padding:
    """The padding of one batch.

    Attributes:
        masks: Each is samples × positions, and true where there is a real token.
        over_time: The mask of a float input such as sound, which a model shortens as it goes.
        tokens: The shapes of the integer inputs. Rows of such a shape are not shortened sound.
        fillings: For some inputs, a copy with another filler in the padding.
        governs_all: Whether there is one mask, and no input such as a decoder's that it may not apply to.
        doubts: Why some rows could not be told for real or padding.
    """

    masks: list[Tensor] = field(default_factory=list)
    over_time: Tensor | None = None
    tokens: set[tuple[int, ...]] = field(default_factory=set)
    fillings: dict[Tensor, Tensor] = field(default_factory=dict)
    governs_all: bool = True
    doubts: list[str] = field(default_factory=list)

    @staticmethod
    def of(model: nn.Module, batch: Any, token_mask: Callable[[Any], Tensor | None] | None = None) -> Padding:
        inputs = _by_name(model, batch)
        labels = inputs.pop("labels", None)
        data = {name: x for name, x in inputs.items() if "mask" not in name}
        if labels is not None and _is_encoder_decoder(model):  # it makes its decoder's inputs from them
            data["decoder_labels"] = labels
        decoders = {name: x for name, x in data.items() if name.startswith("decoder_")}
        main = {name: x for name, x in data.items() if name not in decoders}
        padding = Padding(tokens={tuple(x.shape) for x in data.values() if not x.is_floating_point()})
        if token_mask is None:
            padding._find(inputs, data, main)
        else:
            padding._add(_checked(token_mask(batch)), main)
        if "decoder_labels" in decoders:
            padding._add(decoders["decoder_labels"] != IGNORED_LABEL, decoders)
        padding.governs_all &= not decoders and len(padding.masks) <= 1
        return padding

    def refilled(self, batch: Any) -> Any:
        return mapped(lambda x: self.fillings.get(x, x), batch)

    def _find(self, inputs: Inputs, data: Inputs, unclaimed: Inputs) -> None:
        """A mask that is named after some inputs governs those. Any other governs what is left."""
        candidates = [name for name, x in inputs.items() if _is_two_valued(x) and not name.endswith("ids")]
        partners = {name: _named_alike(name, data) for name in candidates}
        for name in sorted(candidates, key=lambda name: (not partners[name], name not in PLAIN_NAMES)):
            others = partners[name] or {other: x for other, x in unclaimed.items() if other != name}
            mask = _of_positions(inputs[name], others)
            is_usual = name in PLAIN_NAMES or bool(partners[name] and name.endswith(PLAIN_NAMES))
            if mask is None and is_usual and len(inputs[name].unique()) > 1:
                self.doubts.append(f"{name} has the shape of no input")
            if mask is None or not (is_usual or _changes_once(mask)):
                continue
            governed = {other: x for other, x in others.items() if _spread(mask, x) is not None}
            real = _real_by_name(name, mask) if is_usual else None
            if real is None:
                real = _real_by_values(name, mask, governed)
            if real is None:
                self.doubts.append(f"{name} looks like a mask, and nothing tells which side is the padding")
                continue
            self._add(real, governed)
            unclaimed = {other: x for other, x in unclaimed.items() if other not in governed}
        self.governs_all = all("position" in name or name in candidates for name in unclaimed)

    def _add(self, mask: Tensor | None, governed: Inputs) -> None:
        if mask is None:
            return
        self.masks.append(mask)
        for name, x in governed.items():
            real = _spread(mask, x)
            if real is None or real.all() or "position" in name:
                continue
            self.fillings[x] = _refilled(self.fillings.get(x, x), x, real)
            if x.is_floating_point() and tuple(mask.shape) not in self.tokens:
                self.over_time = mask.flatten(0, -2)


def _checked(mask: Any) -> Tensor | None:
    if mask is not None and (not isinstance(mask, Tensor) or mask.dim() < 2):
        raise ValueError(f"token_mask must return None or a tensor of samples × positions, got {mask!r}")
    return None if mask is None else mask != 0


def _by_name(model: nn.Module, batch: Any) -> Inputs:
    """The batch's tensors of two or more dimensions, by their keys or ``forward``'s names for them."""
    if not isinstance(batch, Mapping):
        values = batch if isinstance(batch, tuple | list) else [batch]
        parameters = inspect.signature(bare(model).forward).parameters.values()
        names = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
        names += [f"argument {place}" for place in range(len(names), len(values))]
        batch = dict(zip(names, values, strict=False))
    found: Inputs = {}
    for name, value in batch.items():
        if isinstance(value, Mapping):
            found |= _by_name(model, value)
        else:
            found |= {name + "'" * place: x for place, x in enumerate(tensors_in(value)) if x.dim() >= 2}
    return found


def _is_two_valued(x: Tensor) -> bool:
    """Whether it holds only 0 and 1, or 0 and the huge negative number of an additive mask."""
    if x.layout != torch.strided or x.is_complex() or not x.numel():
        return False
    return bool(((x == 0) | (x == 1)).all() or (x.is_floating_point() and ((x == 0) | (x <= -1e4)).all()))


def _is_encoder_decoder(model: nn.Module) -> bool:
    configs = (getattr(module, "config", None) for module in model.modules())
    return any(getattr(config, "is_encoder_decoder", False) for config in configs)


def _named_alike(name: str, data: Inputs) -> Inputs:
    """Such as ``src`` for ``src_key_padding_mask``, or ``pixel_values`` for ``pixel_mask``."""
    stem = re.fullmatch(r"(.*?)_?(attention_|key_|padding_|pad_)*mask", name)
    return {other: x for other, x in data.items() if stem and stem[1] and other.startswith(stem[1])}


def _of_positions(mask: Tensor, inputs: Inputs) -> Tensor | None:
    """The mask as samples × positions, if it fits an input. Of a mask of queries × keys, that of the keys."""
    marks = mask != mask.flatten()[0]
    if (
        mask.dim() == 2
        and len(mask) == mask.shape[1] > 1
        and torch.equal(marks, torch.ones_like(marks).triu(1))
    ):
        return None  # it hides the future
    for form in (mask, mask.flatten(1, -2)[:, -1] if mask.dim() > 2 else mask):
        if any(_spread(form, x) is not None for x in inputs.values()):
            return form
    return None


def _spread(mask: Tensor, x: Tensor) -> Tensor | None:
    """The mask in the shape of an input whose channels come last, or second, or whose samples come second."""
    spare = (1,) * (x.dim() - mask.dim())
    if x.shape[: mask.dim()] == mask.shape:
        form = mask.reshape(*mask.shape, *spare)
    elif (len(x), *x.shape[2:]) == mask.shape:
        form = mask.unsqueeze(1)
    elif x.shape[:2] == mask.shape[::-1]:
        form = mask.T.reshape(*x.shape[:2], *spare)
    else:
        return None
    return form.expand(x.shape).to(x.device)


def _changes_once(mask: Tensor) -> bool:
    """Whether it marks one end of each sample, as padding does and a random choice of tokens does not."""
    return bool(((mask != 0).diff().sum(-1) <= 1).all())


def _real_by_name(name: str, mask: Tensor) -> Tensor | None:
    """Transformers marks the real tokens and torch the padding. ``padding_mask`` is used both ways."""
    if name.endswith("key_padding_mask"):
        return mask == 0
    is_additive = mask.is_floating_point() and ((mask < 0).any() or not mask.any())
    if not name.endswith("attention_mask"):
        return None
    return mask == 0 if is_additive else mask != 0


def _real_by_values(name: str, mask: Tensor, governed: Inputs) -> Tensor | None:
    """Padding holds one filler, and no sample is all padding."""
    sides = [side for side in (mask != 0, mask == 0) if side.flatten(1).any(1).all()]
    if len(sides) == 1 and ("mask" in name or mask.dtype == torch.bool or sides[0].all()):
        return sides[0]
    sides = [side for side in sides if all(_is_constant_outside(side, x) for x in governed.values())]
    return sides[0] if len(sides) == 1 else None


def _is_constant_outside(real: Tensor, x: Tensor) -> bool:
    filler = x[~_spread(real, x)]  # type: ignore[operator]
    return bool((filler == filler[:1]).all())


def _refilled(so_far: Tensor, x: Tensor, real: Tensor) -> Tensor:
    """Floats get noise. Integers get an ordinary one of the real tokens, as others may be out of range."""
    if x.is_floating_point():
        noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(x)
        return torch.where(real, so_far, x + noise * (float(x[real].abs().mean().nan_to_num()) or 1.0))
    tokens = x[real].unique()
    if len(tokens) < 2:
        return so_far
    first, second = tokens[len(tokens) // 2], tokens[len(tokens) // 2 - 1]
    return torch.where(real, so_far, torch.where(x == first, second, first))
