"""The elementwise update: estimate, move and prox. One source for the default and the fused path."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.parts import Precondition
from torchprox.core.vectors import Terms, Vector
from torchprox.prox.base import Number


class ProxKernel(NamedTuple):
    """A prox that runs inside the update.

    Attributes:
        run: Takes the weights, their steps and the coefficients: lists if ``takes_lists``, else one tensor's.
        numbers: The names of the coefficients.
        limit: What the number ``"limit"`` bounds: the ``"step"`` that the prox sees, or its ``"move"``.
    """

    run: Callable[..., None]
    takes_lists: bool
    numbers: tuple[str, ...]
    limit: Literal["step", "move", None]


class Recipe(NamedTuple):
    """The form of an update, without its numbers. Each recipe is compiled once.

    Attributes:
        terms: The vectors of the estimate. Each has its coefficient under the same name.
        store: As in `Estimate`, like ``remember``.
        precondition: As in `Scaling`.
        has_inertia: Whether the number ``"inertia"`` applies; ``has_decay`` is the same for ``"decay"``.
        gives_steps: Whether the vector ``"steps"`` receives the step sizes, for a prox that runs afterwards.
    """

    terms: tuple[str, ...]
    store: str | None
    remember: bool
    precondition: Precondition | None
    has_inertia: bool
    has_decay: bool
    gives_steps: bool
    prox: ProxKernel | None


def update(recipe: Recipe, v: dict[str, Vector], n: dict[str, Number]) -> None:
    """Update the vectors ``v`` in place; ``n`` holds each term's coefficient and the other numbers."""
    x = v["x"]
    estimate: Terms = [(n[name], v[name]) for name in recipe.terms]
    if recipe.store is not None:
        stored = v[recipe.store]  # always the first term
        vectors.accumulate_(stored, estimate[0][0], estimate[1:])
        estimate = [(1.0, stored)]

    direction: Terms = []
    step: Number | Vector = 0.0
    if recipe.precondition is not None:
        direction, step = recipe.precondition(v, n, estimate)

    velocity = list(torch._foreach_sub(x, v["previous"])) if recipe.has_inertia else None
    if recipe.remember:
        torch._foreach_copy_(v["previous"], x)
    if recipe.precondition is None:
        torch._foreach_copy_(x, v["solution"])
    if recipe.has_decay:
        vectors.scale_(x, n["decay"])
    for factor, vector in direction:  # a term in x itself comes first, so it sees the old weights
        if isinstance(step, list):
            vectors.add_product_(x, -factor, step, vector)
        else:
            vectors.add_(x, -factor * step, vector)
    if velocity is not None:
        vectors.add_(x, n["inertia"], velocity)

    if recipe.prox is not None:
        _prox(recipe.prox, x, step, n)
    elif recipe.gives_steps and isinstance(step, list):
        torch._foreach_copy_(v["steps"], step)


def _prox(prox: ProxKernel, x: Vector, step: Number | Vector, n: dict[str, Number]) -> None:
    coefficients = [n[name] for name in prox.numbers]
    free = vectors.clone(x) if prox.limit == "move" else None
    if prox.limit == "step" and isinstance(step, list):
        if isinstance(n["limit"], Tensor):
            step = [each.clamp(max=n["limit"]) for each in step]
        else:
            torch._foreach_clamp_max_(step, n["limit"])
    if prox.takes_lists:
        prox.run(x, step, *coefficients)
    else:
        for index, tensor in enumerate(x):
            prox.run(tensor, step[index] if isinstance(step, list) else step, *coefficients)
    if free is not None:
        vectors.keep_near_(x, free, n["limit"])
