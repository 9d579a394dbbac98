"""Turning a step's estimates into new weights: plan each cohort's update, then write them all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.parts import Estimate, Estimator, Metric, Scaling, active_prox, needs_one_step
from torchprox.core.step import Cohort, Step
from torchprox.core.update.blocks import blocks
from torchprox.core.update.fused import plan_fused
from torchprox.core.update.interrupts import uninterrupted
from torchprox.core.update.kernel import Recipe, update
from torchprox.core.update.proximal import ProxPlan
from torchprox.core.vectors import Vector
from torchprox.prox.builtin import is_library


def update_weights(step: Step, estimator: Estimator, metric: Metric, fused: bool) -> None:
    """Update the weights and commit, or raise and leave what `Evaluator.undo` can put back."""
    for device_type in step.trainable.device_types:
        if torch.is_autocast_enabled(device_type):  # it is meant for the closures
            with torch.autocast(device_type, enabled=False):
                update_weights(step, estimator, metric, fused)
            return

    cohorts = step.trainable.cohorts(step.evaluator.received)
    estimates = [estimator.estimate(step, cohort) for cohort in cohorts]
    scalings = [metric.scaling(step, cohort) for cohort in cohorts]
    solves = metric.solves(step)
    if solves or step.settings["max_grad_norm"] is not None:
        _form_estimates(step, cohorts, estimates)
    if solves:
        _form_start(step, cohorts, estimates, scalings)
        if not all(cohort.group["prox"] is None or is_library(cohort.group["prox"]) for cohort in cohorts):
            step.evaluator.save_random_state()
        metric.solve(step, cohorts)
    updates = []
    for cohort, estimate, scaling in zip(cohorts, estimates, scalings, strict=True):
        updates.append(_Update(step, cohort, estimate, scaling, fused))

    if any(each.prox.can_fail for each in updates):  # our own kernels cannot fail half-way
        written = [tensor for each in updates for vector in each.written() for tensor in vector]
        step.evaluator.on_failure.append(partial(vectors.copy_, written, vectors.clone(written)))
        step.evaluator.save_random_state()
    uninterrupted(*(each.write for each in updates), step.commit)


def _form_estimates(step: Step, cohorts: list[Cohort], estimates: list[Estimate]) -> None:
    """Form the whole estimate as ``step["estimate"]``, clipped if asked, and point the terms at it.

    A recursive estimator stores the unclipped value, so that its recursion stays unbiased.
    """
    whole: list[Any] = [None] * len(step.params)
    for cohort, estimate in zip(cohorts, estimates, strict=True):
        terms = [(factor, cohort.pick(step[name])) for name, factor in estimate.terms.items()]
        formed = vectors.combine(terms)
        vectors.put(whole, cohort.indices, formed)
        if estimate.store is not None:
            stored = list(step[estimate.store])
            vectors.put(stored, cohort.indices, vectors.copy_like(cohort.pick(stored), formed))
            step.keep(estimate.store, stored)
        estimate.terms = {"estimate": 1.0}
        estimate.store = None
    idle = [place for place, tensor in enumerate(whole) if tensor is None]
    vectors.put(whole, idle, vectors.zeroed([torch.empty_like(step["x"][place]) for place in idle]))
    limit = step.settings["max_grad_norm"]
    if limit is not None:
        whole, step.grad_norm = vectors.clipped(whole, step.params, limit)
    step["estimate"] = whole


def _form_start(
    step: Step, cohorts: list[Cohort], estimates: list[Estimate], scalings: list[Scaling]
) -> None:
    """Form ``step["start"]``. Decay or inertia after a solved step would spoil its zeros and constraints."""
    step["start"] = start = list(step["x"])
    for cohort, estimate, scaling in zip(cohorts, estimates, scalings, strict=True):
        if not scaling.is_solved:
            continue
        x = cohort.pick(step["x"])
        terms = [(1.0 if scaling.decay is None else scaling.decay, x)]
        if estimate.inertia is not None:
            terms.append((estimate.inertia, list(torch._foreach_sub(x, cohort.pick(step["previous"])))))
        vectors.put(start, cohort.indices, vectors.combine(terms))


class _Update:
    """One cohort's update. Making it writes nothing, so compiling can still fail or be interrupted."""

    def __init__(self, step: Step, cohort: Cohort, estimate: Estimate, scaling: Scaling, fused: bool) -> None:
        self.step = step
        self.cohort = cohort
        self.estimate = estimate
        self.scaling = scaling
        is_elementwise = not scaling.is_solved
        fused = fused and is_elementwise and estimate.recurring and not cohort.is_complex
        one_step = scaling.diagonal and needs_one_step(active_prox(cohort.group))
        fused = fused and not one_step
        self.prox = _plan_prox(cohort, scaling, fused)

        terms = _in_kernel_order(estimate)
        self.recipe = Recipe(
            terms=tuple(terms),
            store=estimate.store,
            remember=estimate.remember,
            precondition=scaling.precondition,
            has_inertia=is_elementwise and estimate.inertia is not None,
            has_decay=is_elementwise and scaling.decay is not None,
            gives_steps=self.prox.runs_after and scaling.diagonal and not one_step,
            prox=self.prox.kernel,
            one_step=self._least_steps if one_step else None,
        )
        self.named = self._vectors()
        self.numbers = self._numbers(terms)

        self.compiled: Sequence[Callable[[], Any]] = ()
        self.uncompiled: dict[str, Vector] | None = self.named
        if cohort.is_complex:
            self.uncompiled = {name: list(map(vectors.real, vector)) for name, vector in self.named.items()}
        elif fused:
            self.compiled, self.uncompiled = plan_fused(self.recipe, self.named, self.numbers)

    def _vectors(self) -> dict[str, Vector]:
        names = ["x", *self.recipe.terms, *self.scaling.vectors]
        if self.recipe.remember:
            names.append("previous")
        named = self.step.gather(names, self.cohort)
        if self.recipe.gives_steps:
            named["steps"] = [torch.empty_like(x) for x in named["x"]]
        return named

    def _numbers(self, terms: dict[str, float]) -> dict[str, Any]:
        numbers = {**terms, **self.scaling.numbers, **self.prox.numbers}
        if self.estimate.inertia is not None:
            numbers["inertia"] = self.estimate.inertia
        if self.scaling.decay is not None:
            numbers["decay"] = self.scaling.decay
        if self.prox.is_limited and self.scaling.max_prox_move is not None:
            numbers["limit"] = self.prox.limit(self.scaling.max_prox_move)
        return numbers

    def _least_steps(self, steps: Vector) -> Vector:
        """The least of each tensor's steps, for all its entries. Their mean can diverge."""
        params = self.cohort.pick(self.step.params)
        self._one_step_each = [shards.least(own, param) for own, param in zip(steps, params, strict=True)]
        return [least.expand_as(own) for least, own in zip(self._one_step_each, steps, strict=True)]

    def written(self) -> list[Vector]:
        """The vectors that `write` changes."""
        names = {"x", "previous", self.estimate.store, *self.scaling.vectors}
        return [vector for name, vector in self.named.items() if name in names]

    def write(self) -> None:
        for call in self.compiled:
            call()
        if self.uncompiled is not None:
            for block in [self.uncompiled] if self.recipe.one_step else blocks(self.uncompiled):
                update(self.recipe, block, self.numbers)
        if self.prox.runs_after:
            self._run_prox()
        if self.estimate.mixing != 1.0:
            torch._foreach_lerp_(self.named["x"], self.named["previous"], 1.0 - self.estimate.mixing)

    def _run_prox(self) -> None:
        sizes: float | Vector
        if self.recipe.one_step:
            sizes = self._one_step_each
        elif self.recipe.gives_steps:
            sizes = [each.real for each in self.named["steps"]]
        else:
            sizes = self.numbers["lr"]
        params = self.cohort.pick(self.step.params)
        roles = self.cohort.pick(self.step.trainable.roles)
        self.prox.run_after(self.named["x"], sizes, params, roles, self.scaling.max_prox_move)


def _plan_prox(cohort: Cohort, scaling: Scaling, fused: bool) -> ProxPlan:
    """How the cohort's prox runs. A metric that solves for the new weights has applied the prox already."""
    prox = None if scaling.is_solved else active_prox(cohort.group)
    has_max_move = scaling.max_prox_move is not None
    if cohort.prox_plan is None or not cohort.prox_plan.serves(prox, has_max_move, fused):
        cohort.prox_plan = ProxPlan(prox, has_max_move, cohort.is_complex, fused)
    return cohort.prox_plan


def _in_kernel_order(estimate: Estimate) -> dict[str, float]:
    """The estimate's terms, starting with the vector that the kernel overwrites as it adds them up."""
    if estimate.store is not None:
        return {estimate.store: 0.0, **estimate.terms}
    if "x" in estimate.terms:
        return {"x": 0.0, **estimate.terms}
    return estimate.terms
