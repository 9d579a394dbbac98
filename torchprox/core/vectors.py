"""Algebra on vectors: lists of tensors, one per parameter.

A coefficient is a Python number in the default path and a tensor in a compiled kernel, where a number
would be frozen into the code. These functions hide the difference, so an update is written once.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox.core import shards
from torchprox.prox.base import Number

Vector = list[Tensor]
Terms = Sequence[tuple[Number, Vector]]
"""A linear combination that has not been formed yet."""
NARROW = frozenset([torch.bfloat16, torch.float16])


def working_dtype(param: Tensor) -> torch.dtype:
    """The precision of a parameter's state: its own, but at least float32."""
    dtype = param.dtype
    return torch.float32 if dtype in NARROW else dtype


def real(tensor: Tensor) -> Tensor:
    """A complex tensor as pairs of reals, sharing memory."""
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def alike(vector: Vector) -> list[list[int]]:
    """The tensors' places, grouped by device and dtype, which one multi-tensor call needs to share."""
    places: dict[object, list[int]] = {}
    for place, tensor in enumerate(vector):
        places.setdefault((tensor.is_cpu or tensor.device, tensor.dtype), []).append(place)
    return list(places.values())


def clone(vector: Vector) -> Vector:
    return [tensor.detach().clone() for tensor in vector]


def copy_like(model: Vector, values: Vector) -> Vector:
    """Copies of ``values`` with the memory layout of ``model``."""
    return [torch.empty_like(like).copy_(value) for like, value in zip(model, values, strict=True)]


def scale_(target: Vector, factor: Number) -> None:
    """``target *= factor``."""
    if isinstance(factor, Tensor):
        for tensor in target:
            tensor.mul_(factor)
    else:
        torch._foreach_mul_(target, factor)


def shift_(target: Vector, amount: Number) -> None:
    """``target += amount``."""
    if isinstance(amount, Tensor):
        for tensor in target:
            tensor.add_(amount)
    else:
        torch._foreach_add_(target, amount)


def add_(target: Vector, factor: Number, source: Vector) -> None:
    """``target += factor · source``."""
    if isinstance(factor, Tensor):
        for tensor, other in zip(target, source, strict=True):
            tensor.add_(factor * other)
    else:
        torch._foreach_add_(target, source, alpha=factor)


def accumulate_(target: Vector, carry: Number, terms: Terms) -> None:
    """``target = carry · target + Σ terms``."""
    factor, first = terms[0]
    if target[0].is_cpu and not isinstance(carry, Tensor) and factor == 1:
        for tensor, other in zip(target, first, strict=True):  # one pass, where the foreach form needs two
            torch.add(other, tensor, alpha=carry, out=tensor)
        terms = terms[1:]
    else:
        scale_(target, carry)
    for factor, vector in terms:
        add_(target, factor, vector)


def add_product_(target: Vector, factor: Number, left: Vector, right: Vector) -> None:
    """``target += factor · left ∘ right``."""
    if isinstance(factor, Tensor):
        for tensor, first, second in zip(target, left, right, strict=True):
            tensor.add_(factor * first * second)
    else:
        torch._foreach_addcmul_(target, left, right, value=factor)


def lerp_(target: Vector, source: Vector, weight: Number) -> None:
    """``target += weight · (source − target)``."""
    if isinstance(weight, Tensor):
        for tensor, other in zip(target, source, strict=True):
            tensor.add_(weight * (other - tensor))
    else:
        torch._foreach_lerp_(target, source, weight)


def combine(terms: Terms) -> Vector:
    """Form a linear combination. A lone term with coefficient 1 is returned as it is, not copied."""
    factor, first = terms[0]
    if len(terms) == 1 and not isinstance(factor, Tensor) and factor == 1:
        return first
    result = list(torch._foreach_mul(first, factor))
    for factor, vector in terms[1:]:
        add_(result, factor, vector)
    return result


def dot(left: Vector, right: Vector, params: Vector) -> Tensor:
    """The real inner product over all parameters and all their shards."""
    partials = [real(a).reshape(-1).dot(real(b).reshape(-1)) for a, b in zip(left, right, strict=True)]
    return shards.total(partials, params)


def all_finite(tensors: Vector) -> bool:
    """Whether no entry is NaN or infinite, in one read of each tensor and one read-back per accelerator."""
    total: complex = 0.0
    by_device: dict[torch.device, Vector] = {}
    short = []  # biases and the like, for which a call costs more than a copy
    for tensor in tensors:
        if not tensor.is_cpu:
            by_device.setdefault(tensor.device, []).append(tensor)
        elif tensor.ndim == 1 and tensor.numel() <= 4096:
            short.append(tensor)
        else:
            total += tensor.sum().item()
    if short:
        total += torch.cat(short).sum().item()
    for members in by_device.values():
        total += torch.stack(torch._foreach_norm(members)).sum().item()
    # Finite entries can add up to infinity, so a bad total only prompts the exact test.
    return total - total == 0 or all(tensor.isfinite().all() for tensor in tensors)
