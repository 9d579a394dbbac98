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
        reprojects: Whether it holds a constraint, which a run at step 0 restores after a limited move.
    """

    run: Callable[..., None]
    takes_lists: bool
    numbers: tuple[str, ...]
    limit: Literal["step", "move", None]
    reprojects: bool


class Recipe(NamedTuple):
    """The form of an update, without its numbers. Each recipe is compiled once.

    Attributes:
        terms: The vectors of the estimate. Each has its coefficient under the same name.
        store: As in `Estimate`, like ``remember``.
        precondition: As in `Scaling`.
        has_inertia: Whether the number ``"inertia"`` applies; ``has_decay`` is the same for ``"decay"``.
        gives_steps: Whether the vector ``"steps"`` receives the step sizes, for a prox that runs afterwards.
        one_step: Gives each tensor one step size in place of its many. It must see the tensors whole.
    """

    terms: tuple[str, ...]
    store: str | None
    remember: bool
    precondition: Precondition | None
    has_inertia: bool
    has_decay: bool
    gives_steps: bool
    prox: ProxKernel | None
    one_step: Callable[[Vector], Vector] | None


def update(recipe: Recipe, named: dict[str, Vector], numbers: dict[str, Number]) -> None:
    """Update the ``named`` vectors in place: ``x ← prox(x − step · direction, step)``.

    ``numbers`` holds each term's coefficient under the term's name, and the recipe's other numbers.
    """
    x = named["x"]
    estimate: Terms = [(numbers[name], named[name]) for name in recipe.terms]
    if recipe.store is not None:
        carry, stored = estimate[0]  # the stored estimate is always the first term
        vectors.accumulate_(stored, carry, estimate[1:])
        estimate = [(1.0, stored)]

    direction: Terms = []
    step: Number | Vector = 0.0
    if recipe.precondition is not None:
        direction, step = recipe.precondition(named, numbers, estimate)
    if recipe.one_step is not None and isinstance(step, list):
        step = recipe.one_step(step)

    velocity = list(torch._foreach_sub(x, named["previous"])) if recipe.has_inertia else None
    if recipe.remember:
        torch._foreach_copy_(named["previous"], x)
    if recipe.precondition is None:
        torch._foreach_copy_(x, named["solution"])
    if recipe.has_decay:
        vectors.scale_(x, numbers["decay"])
    for factor, vector in direction:  # a term in x itself comes first, so it sees the old weights
        if isinstance(step, list):
            vectors.add_product_(x, -factor, step, vector)
        else:
            vectors.add_(x, -factor * step, vector)
    if velocity is not None:
        vectors.add_(x, numbers["inertia"], velocity)

    if recipe.prox is not None:
        _prox(recipe.prox, x, step, numbers)
    elif recipe.gives_steps and isinstance(step, list):
        torch._foreach_copy_(named["steps"], step)


def _prox(prox: ProxKernel, x: Vector, step: Number | Vector, numbers: dict[str, Number]) -> None:
    coefficients = [numbers[name] for name in prox.numbers]
    before = vectors.clone(x) if prox.limit == "move" else None
    if prox.limit == "step" and isinstance(step, list):
        limit = numbers["limit"]
        if isinstance(limit, Tensor):
            step = [each.clamp(max=limit) for each in step]
        else:
            torch._foreach_clamp_max_(step, limit)
    _run(prox, x, step, coefficients)
    if before is not None:
        vectors.keep_near_(x, before, numbers["limit"])
        if prox.reprojects:
            _run(prox, x, 0.0, coefficients)


def _run(prox: ProxKernel, x: Vector, step: Number | Vector, coefficients: list[Number]) -> None:
    if prox.takes_lists:
        prox.run(x, step, *coefficients)
        return
    for index, tensor in enumerate(x):
        prox.run(tensor, step[index] if isinstance(step, list) else step, *coefficients)
