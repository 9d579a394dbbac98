"""A step's vectors as the solver takes them: one real tensor, whole on every rank."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.step import Step
from torchprox.core.vectors import Vector
from torchprox.solver.blocks import Block, split


def flatten(step: Step, vector: Vector) -> Tensor:
    """The vector's tensors end to end, with their shards gathered."""
    dtype = functools.reduce(torch.promote_types, (vectors.real(x).dtype for x in step["x"]))
    parts = []
    for part, param in zip(vector, step.params, strict=True):
        whole = vectors.real(shards.gather(part.detach(), param))
        parts.append(whole.reshape(-1).to(step["x"][0].device, dtype))
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def unflatten(step: Step, flat: Tensor) -> Vector:
    """Undo `flatten`."""
    blocks = [Block(param.shape, None, 0.0, param.is_complex()) for param in step.params]
    members = zip(split(blocks, flat), step.params, step["x"], strict=True)
    return [shards.scatter(piece.to(x.dtype).to(x.device), param) for piece, param, x in members]
