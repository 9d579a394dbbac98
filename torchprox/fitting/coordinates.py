"""Coordinates in which every weight has about the same curvature, whatever the units of the data."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.prox.base import Number, Operator, Piecewise
from torchprox.prox.builtin import in_double
from torchprox.prox.hooks import apply
from torchprox.solver.blocks import Block, unflatten
from torchprox.solver.descent import Iterate


class Rescaled(Operator):
    """``strength · h(u / scale)``: an operator in other units, and at another strength."""

    def __init__(self, operator: Operator, scale: Number = 1.0, strength: float = 1.0) -> None:
        self.operator = operator
        self.scale = scale
        self.strength = strength
        traits = ("convex", "separable", "constraint", "tensor_step")
        vars(self).update({trait: getattr(operator, trait) for trait in traits})

    def __call__(self, x: Tensor, step: Number) -> Tensor:
        return apply(self.operator, x / self.scale, step * self.strength / self.scale**2) * self.scale

    def value(self, x: Tensor) -> Tensor:
        return self.strength * self.operator.value(x / self.scale)

    def piecewise(self) -> Piecewise | None:
        terms = self.operator.piecewise()
        if terms is None:
            return None
        absent = Piecewise()
        factors = (self.strength / self.scale, self.strength / self.scale**2, self.scale, self.scale)
        return Piecewise(*map(_times, terms, factors, absent))


def _times(term: Number, factor: Number, absent: Number) -> Number:
    if isinstance(term, Tensor):
        return (term.to(factor) if isinstance(factor, Tensor) else in_double(term)) * factor
    return term if term == absent else term * factor


class Centring(NamedTuple):
    """For each weight, a bias and how far that bias moves to cancel the mean of the weight's input.

    A column of years is nearly a multiple of the bias's column of ones. Cancelling its mean parts the two.
    """

    bias: Tensor
    mean: Tensor

    def shift(self, x: Tensor) -> Tensor:
        """What the weights' mean inputs add to each bias, for one point or a row for each."""
        return torch.zeros_like(x).index_add_(-1, self.bias, self.mean * x)

    def centre(self, gradient: Tensor) -> Tensor:
        """One gradient or a row for each, as if the inputs had no mean."""
        return gradient - self.mean * gradient[..., self.bias]


class Coordinates:
    """``u = scale · (x + shift)``. Only biases with no operator are shifted, so the operators stay separate.

    The scales are powers of two, so a zero, a bound or a flat run comes back exactly.

    Attributes:
        blocks: The operators in these coordinates.
        curvature: Each weight's, from which its scale comes.
    """

    def __init__(self, blocks: list[Block], curvature: Tensor, centring: Centring | None) -> None:
        self.centring = centring
        parts = curvature.split([block.size for block in blocks])
        scales = [_scale(block, part) for block, part in zip(blocks, parts, strict=True)]
        self.scale = torch.cat(
            [scale.expand(block.size) for block, scale in zip(blocks, scales, strict=True)]
        )
        self.curvature = curvature
        self.blocks = [_rescaled(block, scale) for block, scale in zip(blocks, scales, strict=True)]

    def point(self, x: Tensor) -> Tensor:
        """u, or a step in u, from x."""
        return self.scale * (x if self.centring is None else x + self.centring.shift(x))

    def original_point(self, u: Tensor) -> Tensor:
        x = u / self.scale
        return x if self.centring is None else x - self.centring.shift(x)

    def gradient(self, original: Tensor) -> Tensor:
        return (original if self.centring is None else self.centring.centre(original)) / self.scale

    def original_gradient(self, gradient: Tensor) -> Tensor:
        centred = gradient * self.scale
        return (
            centred if self.centring is None else centred + self.centring.mean * centred[self.centring.bias]
        )

    def iterate(self, original: Iterate) -> Iterate:
        return Iterate(self.point(original.x), original.loss, self.gradient(original.gradient))

    def original(self, iterate: Iterate) -> Iterate:
        return Iterate(self.original_point(iterate.x), iterate.loss, self.original_gradient(iterate.gradient))


def _scale(block: Block, curvature: Tensor) -> Tensor:
    """One for each entry, or one for all if the operator cannot take a step for each."""
    if isinstance(block.prox, Operator) and not block.prox.tensor_step:
        curvature = curvature.mean().reshape(1)
    elif block.complex:
        curvature = curvature.view(-1, 2).mean(1).repeat_interleave(2)
    scale = (curvature.log2() / 2).round().exp2()
    return scale[:1] if (scale == scale[0]).all() else scale


def _rescaled(block: Block, scale: Tensor) -> Block:
    if not isinstance(block.prox, Operator):
        return block
    shaped: Any = scale.item() if len(scale) == 1 else unflatten(block, scale).real
    return Block(block.shape, Rescaled(block.prox, shaped), block.lr, block.complex)
