"""Which of a layer's input rows stand for padding, by the masks in the batch."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

IGNORED_LABEL = -100


@dataclass
class Padding:
    """The masks of one batch.

    Attributes:
        masks: Each is samples × positions, and true where there is a real token.
        over_time: The mask of a float input such as sound, which a model shortens as it goes.
        tokens: The shapes of the integer inputs. Rows of such a shape are not shortened sound.
    """

    masks: list[Tensor] = field(default_factory=list)
    over_time: Tensor | None = None
    tokens: set[tuple[int, ...]] = field(default_factory=set)

    @staticmethod
    def of(model: nn.Module, batch: Any) -> Padding:
        """By the names that Transformers and ``nn.Transformer`` give their masks."""
        inputs = {name: x for name, x in _by_name(model, batch).items() if isinstance(x, Tensor)}
        has_decoder = getattr(getattr(model, "config", None), "is_encoder_decoder", False)
        padding = Padding()
        for name, x in inputs.items():
            if x.dim() != 2:
                continue
            if name.endswith("attention_mask"):
                padding.masks.append(x != 0)
            elif name.endswith("padding_mask"):
                padding.masks.append(x == 0)
            elif name == "labels" and has_decoder:
                padding.masks.append(x != IGNORED_LABEL)
            if not (x.is_floating_point() or name.endswith("mask")):
                padding.tokens.add(tuple(x.shape))

        mask = inputs.get("attention_mask")
        if mask is not None and mask.dim() == 2 and tuple(mask.shape) not in padding.tokens:
            padding.over_time = mask != 0
        return padding

    @staticmethod
    def given(mask: Tensor | None) -> Padding:
        """From what the user's ``token_mask`` returned."""
        if mask is None:
            return Padding()
        if not isinstance(mask, Tensor) or mask.dim() != 2:
            raise ValueError(f"token_mask must return None or a tensor of samples × positions, got {mask!r}")
        return Padding([mask != 0])

    def real_rows(self, x: Tensor) -> Tensor:
        """``x`` as a matrix, without the rows of padding."""
        real = self.real_positions(x.shape[:-1])
        rows = x.reshape(-1, x.shape[-1])
        return rows if real is None else rows[real.flatten().to(x.device)]

    def real_positions(self, shape: Sequence[int]) -> Tensor | None:
        """A mask of this shape, or ``None`` if none applies. Where several fit, any can rule a row out."""
        shape = tuple(shape)
        fitting = []
        for mask in self.masks:
            if shape in (tuple(mask.shape), (mask.numel(),)):
                fitting.append(mask.reshape(shape))
            elif shape == tuple(mask.T.shape):  # the sequence comes first
                fitting.append(mask.T)
        if fitting:
            return torch.stack(fitting).all(0)
        sound = self.over_time
        if sound is None or len(shape) != 2 or shape[0] != len(sound) or shape in self.tokens:
            return None
        starts = torch.arange(shape[1], device=sound.device) * sound.shape[1] // shape[1]
        return sound[:, starts]


def _by_name(model: nn.Module, batch: Any) -> Mapping[str, Any]:
    if isinstance(batch, Mapping):
        return batch
    values = batch if isinstance(batch, tuple | list) else [batch]
    return dict(zip(inspect.signature(model.forward).parameters, values, strict=False))
