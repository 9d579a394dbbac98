"""Algebra on vectors: lists of tensors, one per parameter.

A coefficient is a Python number in the default path and a tensor in a compiled kernel, where a number
would be frozen into the code. These functions hide the difference, so an update is written once.
"""

from __future__ import annotations

import cmath
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox.core.distributed import shards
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
        places.setdefault((tensor.device, tensor.dtype), []).append(place)
    return list(places.values())


def pick(vector: Vector, places: Sequence[int]) -> Vector:
    """The tensors at these places."""
    return [vector[place] for place in places]


def put(vector: Vector, places: Sequence[int], values: Sequence[Tensor]) -> None:
    """Replace the tensors at these places."""
    for place, value in zip(places, values, strict=True):
        vector[place] = value


def is_real_state(value: object) -> bool:
    """Whether a state's entry is one of the method's vectors, and not a counter or a budget's mask."""
    return isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())


def copy_(target: Vector, source: Vector) -> None:
    """``target = source``, in one launch for each accelerator and pair of dtypes."""
    kinds: dict[object, list[int]] = {}
    for place, (tensor, value) in enumerate(zip(target, source, strict=True)):
        if tensor.is_cpu or type(tensor) not in shards.PLAIN or tensor.layout is not torch.strided:
            tensor.copy_(value)
        else:
            kinds.setdefault((tensor.device, tensor.dtype, value.dtype), []).append(place)
    for places in kinds.values():
        torch._foreach_copy_(pick(target, places), pick(source, places))


def clone(vector: Vector) -> Vector:
    if all(tensor.is_cpu for tensor in vector) or torch.compiler.is_compiling():
        return [tensor.detach().clone() for tensor in vector]
    return copy_like(vector, vector)


def copy_like(model: Vector, values: Vector) -> Vector:
    """Copies of ``values`` with the memory layout of ``model``."""
    copies = list(map(torch.empty_like, model))
    copy_(copies, values)
    return copies


def zeroed(empty: Vector, *, writable: bool = False) -> Vector:
    """Zeros in place of these uninitialised tensors. Unless ``writable``, those on the CPU take no memory."""
    if not writable and all(tensor.is_cpu for tensor in empty):
        return [tensor.new_zeros(()).expand_as(tensor) for tensor in empty]
    for places in alike(empty):
        torch._foreach_zero_(pick(empty, places))
    return empty


def times(vector: Vector, factor: Tensor) -> Vector:
    """``factor · vector``, for a number that is on some device."""
    result = list(vector)
    for places in alike(vector):
        like = vector[places[0]].real
        own = factor.to(like.device, like.dtype, non_blocking=not like.is_cpu)
        put(result, places, torch._foreach_mul(pick(vector, places), own))
    return result


def widened(narrow: Vector, masters: Vector) -> Vector:
    """Half-precision weights in float32: their master copies, unless something else has written to them."""
    if all(x.is_cpu for x in narrow):
        return [torch.where(m.to(x.dtype) == x, m, x) for x, m in zip(narrow, masters, strict=True)]
    # There is no multi-tensor `where`. So each weight gets what rounding took from it, times 1 or 0.
    result = copy_like(masters, narrow)
    rounded = copy_like(masters, copy_like(narrow, masters))
    lost = list(torch._foreach_sub(masters, rounded))
    edited = rounded  # becomes 1 where the weight is no longer its master rounded, and else 0
    torch._foreach_sub_(edited, result)
    torch._foreach_sign_(edited)
    torch._foreach_abs_(edited)
    torch._foreach_addcmul_(lost, lost, edited, value=-1)
    torch._foreach_add_(result, lost)
    return result


def keep_near_(target: Vector, centre: Vector, distance: Number) -> None:
    """Move each entry to within ``distance`` of the centre's. Those that are stay exactly as they are."""
    if isinstance(distance, Tensor) or target[0].is_complex():
        for tensor, other in zip(target, centre, strict=True):
            gap = tensor - other
            tensor.copy_(torch.where(gap.abs() > distance, other + distance * gap.sgn(), tensor))
    else:
        torch._foreach_minimum_(target, torch._foreach_add(centre, distance))
        torch._foreach_maximum_(target, torch._foreach_sub(centre, distance))


def scale_(target: Vector, factor: Number) -> None:
    """``target *= factor``."""
    if isinstance(factor, Tensor):
        for tensor in target:
            tensor.mul_(factor)
    elif target[0].is_cpu:  # torch would make a tensor of the number for each of them
        torch._foreach_mul_(target, target[0].new_full((), factor))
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


def lerp_into(target: Vector, start: Vector, end: Vector, weight: float) -> None:
    """``target = start + weight · (end − start)``."""
    if target[0].is_cpu:  # one pass, where the foreach form needs two
        for out, first, second in zip(target, start, end, strict=True):
            torch.lerp(first, second, weight, out=out)
    else:
        torch._foreach_copy_(target, start)
        torch._foreach_lerp_(target, end, weight)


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


def _norms(vector: Vector) -> Vector:
    """The tensors' norms, joined for each device and dtype."""
    return [torch.stack(torch._foreach_norm(pick(vector, places))) for places in alike(vector)]


def _norm(vector: Vector, params: Vector) -> Tensor:
    """The Euclidean norm over all shards, with no wait for a device."""
    by_layout: dict[object, list[int]] = {}
    for place, param in enumerate(params):
        by_layout.setdefault(shards.layout(param), []).append(place)
    squares = []
    owners = []
    for places in by_layout.values():
        for norms in _norms(pick(vector, places)):
            squares.append(norms.square().sum())
            owners.append(params[places[0]])
    return shards.total(squares, owners).sqrt()


def clipped(vector: Vector, params: Vector, limit: float) -> tuple[Vector, Tensor]:
    """The vector, scaled to a norm of at most ``limit`` over all shards, and its norm before that."""
    size = _norm(vector, params)
    factor = limit / size
    if not size.is_cpu or size.isinf():  # an exploding float32 gradient overflows when squared
        tiny = 2.0**-90
        scaled_size = _norm(times(vector, size.new_full((), tiny)), params)
        factor = torch.where(size.isinf(), limit * tiny / scaled_size, factor)
    return times(vector, factor.clamp(max=1.0)), size


def finite_with(tensors: Vector, result: object) -> tuple[bool, float | None]:
    """Whether all entries are finite, and a closure's ``result`` if that is a number.

    Both are read in one wait for each accelerator.
    """
    total = _cpu_sum([tensor for tensor in tensors if tensor.is_cpu])
    by_device: dict[torch.device, Vector] = {}
    for norms in _norms([tensor for tensor in tensors if not tensor.is_cpu]):
        by_device.setdefault(norms.device, []).append(norms)
    for device, parts in by_device.items():
        if isinstance(result, Tensor) and result.numel() == 1 and result.device == device:
            *sizes, result = torch.cat([*parts, result.detach().reshape(1)]).tolist()
        else:
            sizes = torch.cat(parts).tolist()
        total += sum(sizes)
    # Finite entries can add up to infinity, so a bad total only prompts the exact test.
    finite = cmath.isfinite(total) or all(tensor.isfinite().all() for tensor in tensors)
    return finite, number(result)


def _cpu_sum(tensors: Vector) -> complex:
    total: complex = 0.0
    short = []
    for tensor in tensors:
        if tensor.ndim == 1 and tensor.numel() <= 4096:  # biases, for which a call costs more than a copy
            short.append(tensor)
        else:
            total += tensor.sum().item()
    if short:
        total += torch.cat(short).sum().item()
    return total


def number(result: object) -> float | None:
    """What a closure returned, if that is one number."""
    if isinstance(result, Tensor):
        return float(result.detach()) if result.numel() == 1 else None
    return float(result) if isinstance(result, float | int) else None
