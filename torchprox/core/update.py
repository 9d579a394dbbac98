"""Turning a step's estimates into new weights."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprox.core import shards, vectors
from torchprox.core.blocks import blocks
from torchprox.core.fused import plan_fused
from torchprox.core.interrupts import uninterrupted
from torchprox.core.kernel import Recipe, update
from torchprox.core.parts import Estimate, Estimator, Metric, Scaling, active_prox
from torchprox.core.step import Cohort, Step
from torchprox.core.vectors import Vector
from torchprox.prox import hooks
from torchprox.prox.base import Hook, Number, Operator


def take_step(step: Step, estimator: Estimator, metric: Metric, fused: bool) -> None:
    """Check the gradients, update the weights and commit, or raise and leave everything as it was."""
    metric.observe(step)
    cohorts = step.cohorts()
    estimates = [estimator.estimate(step, cohort) for cohort in cohorts]
    solves = metric.solves(step)
    reads_gradients = solves or step.settings["max_grad_norm"] is not None
    if reads_gradients:
        step.evaluator.check()
        _form_estimates(step, cohorts, estimates)
        if solves:
            metric.solve(step, cohorts)
    updates = [
        _Update(step, cohort, estimates[index], metric.scaling(step, cohort), fused)
        for index, cohort in enumerate(cohorts)  # torch 2.6 cannot compile a step that has a strict zip here
    ]
    if not reads_gradients:  # as late as can be, since it empties the cache that planning works in
        step.evaluator.check()

    def finish() -> None:
        for each in updates:
            each.run()
        step.commit()

    if any(each.separate_prox is not None for each in updates):
        # A kernel cannot fail half-way, but any other prox might.
        for vector in (vector for each in updates for vector in each.written()):
            step.evaluator.on_failure.append(partial(torch._foreach_copy_, vector, vectors.clone(vector)))
    uninterrupted(finish)


def apply_prox(prox: Hook, x: Tensor, size: Number, param: Tensor) -> Tensor:
    """The prox of this rank's part ``x``, which it may overwrite. The operator sees the whole tensor."""
    if isinstance(size, Tensor):
        size = shards.gather(size, param)
    return shards.scatter(hooks.apply(prox, shards.gather(x, param), size), param)


def _form_estimates(step: Step, cohorts: list[Cohort], estimates: list[Estimate]) -> None:
    """Form the whole estimate as ``step["estimate"]``, clipped if asked, and point the terms at it.

    A recursive estimator stores the unclipped value, so that its recursion stays unbiased.
    """
    whole = [x.new_zeros(()).expand_as(x) for x in step["x"]]
    for cohort, estimate in zip(cohorts, estimates, strict=True):
        terms = [(factor, cohort.pick(step[name])) for name, factor in estimate.terms.items()]
        formed = vectors.combine(terms)
        for index, tensor in zip(cohort.indices, formed, strict=True):
            whole[index] = tensor
        if estimate.store is not None:
            stored = list(step[estimate.store])
            for index, tensor in zip(
                cohort.indices, vectors.copy_like(cohort.pick(stored), formed), strict=True
            ):
                stored[index] = tensor
            step.keep(estimate.store, stored)
        estimate.terms, estimate.store = {"estimate": 1.0}, None
    limit = step.settings["max_grad_norm"]
    if limit is not None:
        factor = (limit / _norm(whole, step.params)).clamp(max=1.0)
        whole = [tensor * factor.to(tensor.device) for tensor in whole]
    step["estimate"] = whole


def _norm(vector: Vector, params: Vector) -> Tensor:
    """In float64 where the device has it, as an exploding float32 gradient overflows when squared."""
    wide = None if vector[0].is_mps else torch.float64
    squares = [torch.linalg.vector_norm(vectors.real(tensor), dtype=wide).square() for tensor in vector]
    return shards.total(squares, params).sqrt()


class _Update:
    """One cohort's update, ready to run."""

    def __init__(self, step: Step, cohort: Cohort, estimate: Estimate, scaling: Scaling, fused: bool) -> None:
        self.estimate, self.scaling = estimate, scaling
        self.params = cohort.pick(step.params)
        terms = estimate.terms
        first = estimate.store or ("x" if "x" in terms else None)
        if first is not None:
            terms = {first: 0.0, **terms}
        names = ["x", *terms, *scaling.vectors] + ["previous"] * estimate.remember
        self.named = {name: cohort.pick(step[name]) for name in names}
        self.numbers: dict[str, Any] = {**terms, **scaling.numbers}
        if estimate.inertia is not None:
            self.numbers["inertia"] = estimate.inertia

        is_complex = self.params[0].is_complex()
        prox = active_prox(cohort.group) if scaling.precondition else None
        kernel, prox_numbers = None, {}
        if isinstance(prox, Operator) and not is_complex and (given := prox.coefficients()) is not None:
            kernel, prox_numbers = prox.kernel, {f"prox{i}": value for i, value in enumerate(given)}
            self.numbers.update(prox_numbers)
        self.separate_prox = None if kernel else prox
        self.recipe = Recipe(
            tuple(terms), estimate.store, estimate.remember, scaling.precondition, kernel, tuple(prox_numbers)
        )
        if self.separate_prox is not None and scaling.diagonal:
            self.named["steps"] = [torch.empty_like(tensor) for tensor in self.named["x"]]

        self.compiled: list[Callable[[], Any]] = []
        self.uncompiled: dict[str, Vector] | None = self.named
        if is_complex:
            self.uncompiled = {name: list(map(vectors.real, vector)) for name, vector in self.named.items()}
            if "steps" in self.named:
                self.numbers["paired"] = 1.0
        elif fused and estimate.steady and scaling.precondition:
            # Compiling comes now, while it can still be interrupted or fail with nothing written.
            self.compiled, self.uncompiled = plan_fused(self.recipe, self.named, self.numbers)

    def written(self) -> list[Vector]:
        names = {"x", "previous", self.estimate.store, *self.scaling.vectors}
        return [vector for name, vector in self.named.items() if name in names]

    def run(self) -> None:
        x, numbers, sizes = self.named["x"], self.numbers, self.named.get("steps")
        for call in self.compiled:
            call()
        for block in blocks(self.uncompiled) if self.uncompiled else ():
            update(self.recipe, block, numbers)
        if self.separate_prox is not None:
            for index, (tensor, param) in enumerate(zip(x, self.params, strict=True)):
                size = numbers["lr"] if sizes is None else sizes[index].real
                tensor.copy_(apply_prox(self.separate_prox, tensor.detach(), size, param))
        if self.estimate.mixing != 1.0:
            torch._foreach_lerp_(x, self.named["previous"], 1.0 - self.estimate.mixing)
