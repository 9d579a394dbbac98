"""Turning a step's estimates into new weights: plan each cohort's update, then write them all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import torch

from torchprox.core import vectors
from torchprox.core.parts import Estimate, Estimator, Metric, Scaling, active_prox
from torchprox.core.step import Cohort, Step
from torchprox.core.update.blocks import blocks
from torchprox.core.update.fused import plan_fused
from torchprox.core.update.interrupts import uninterrupted
from torchprox.core.update.kernel import Recipe, update
from torchprox.core.update.proximal import ProxPlan
from torchprox.core.vectors import Vector

_CAN_FAIL = attrgetter("prox.can_fail")


def take_step(step: Step, estimator: Estimator, metric: Metric, fused: bool) -> None:
    """Update the weights and commit, or raise and leave what `Evaluator.undo` can put back."""
    for kind in step.roster.device_types:
        if torch.is_autocast_enabled(kind):  # it is meant for the closures
            with torch.autocast(kind, enabled=False):
                return take_step(step, estimator, metric, fused)
    cohorts = step.roster.cohorts(step.evaluator.received)
    estimates = list(map(partial(estimator.estimate, step), cohorts))
    solves = metric.solves(step)
    if solves or step.settings["max_grad_norm"] is not None:
        _form_estimates(step, cohorts, estimates)
        if solves:
            metric.solve(step, cohorts)
    updates = []
    for index, cohort in enumerate(cohorts):  # torch 2.6 cannot compile a step that has a strict zip here
        updates.append(_Update(step, cohort, estimates[index], metric.scaling(step, cohort), fused))
    if any(map(_CAN_FAIL, updates)):  # our own kernels cannot fail half-way
        written = [tensor for each in updates for vector in each.written() for tensor in vector]
        step.evaluator.on_failure.append(partial(vectors.copy_, written, vectors.clone(written)))
        step.evaluator.save_random_state()
    return uninterrupted(*updates, step.commit)


def _form_estimates(step: Step, cohorts: list[Cohort], estimates: list[Estimate]) -> None:
    """Form the whole estimate as ``step["estimate"]``, clipped if asked, and point the terms at it.

    A recursive estimator stores the unclipped value, so that its recursion stays unbiased.
    """
    whole: list[Any] = [None] * len(step.params)
    for cohort, estimate in zip(cohorts, estimates, strict=True):
        formed = vectors.combine(
            [(factor, cohort.pick(step[name])) for name, factor in estimate.terms.items()]
        )
        vectors.put(whole, cohort.indices, formed)
        if estimate.store is not None:
            stored = list(step[estimate.store])
            vectors.put(stored, cohort.indices, vectors.copy_like(cohort.pick(stored), formed))
            step.keep(estimate.store, stored)
        estimate.terms, estimate.store = {"estimate": 1.0}, None
    idle = [place for place, tensor in enumerate(whole) if tensor is None]
    vectors.put(whole, idle, vectors.zeroed([torch.empty_like(step["x"][place]) for place in idle]))
    limit = step.settings["max_grad_norm"]
    step["estimate"] = whole if limit is None else vectors.clipped(whole, step.params, limit)


class _Update:
    """One cohort's update, ready to run."""

    compiled: Sequence[Callable[[], Any]] = ()

    def __init__(self, step: Step, cohort: Cohort, estimate: Estimate, scaling: Scaling, fused: bool) -> None:
        self.estimate, self.scaling, self.cohort, self.step = estimate, scaling, cohort, step
        fused = fused and estimate.steady and scaling.precondition is not None and not cohort.is_complex
        given, prox = active_prox(cohort.group) if scaling.precondition else None, cohort.prox_plan
        if (
            prox is None
            or not prox.library
            or prox.prox is not given
            or prox.key != (scaling.reach is not None, fused)
        ):
            prox = cohort.prox_plan = ProxPlan(given, scaling.reach is not None, cohort.is_complex, fused)
        self.prox: ProxPlan = prox

        terms = estimate.terms
        if first := estimate.store or ("x" if "x" in terms else None):
            terms = {first: 0.0, **terms}
        names = ["x", *terms, *scaling.vectors] + ["previous"] * estimate.remember
        self.named = named = step.gather(names, cohort)
        self.numbers = numbers = {**terms, **scaling.numbers, **prox.numbers}
        if estimate.inertia is not None:
            numbers["inertia"] = estimate.inertia
        if scaling.decay is not None:
            numbers["decay"] = scaling.decay
        if prox.limited:
            numbers["limit"] = min(scaling.reach / prox.slope, 1e30)
        if gives_steps := prox.runs_after and scaling.diagonal:
            named["steps"] = list(map(torch.empty_like, named["x"]))
        flags = estimate.inertia is not None, scaling.decay is not None, gives_steps
        self.recipe = Recipe(
            tuple(terms), estimate.store, estimate.remember, scaling.precondition, *flags, prox.kernel
        )

        self.uncompiled: dict[str, Vector] | None = named
        if cohort.is_complex:
            self.uncompiled = {name: list(map(vectors.real, vector)) for name, vector in named.items()}
        elif fused:  # compiling comes now, while it can still be interrupted or fail with nothing written
            self.compiled, self.uncompiled = plan_fused(self.recipe, named, numbers)

    def written(self) -> list[Vector]:
        names = {"x", "previous", self.estimate.store, *self.scaling.vectors}
        return [vector for name, vector in self.named.items() if name in names]

    def __call__(self) -> None:
        named = self.named
        for call in self.compiled:
            call()
        for block in blocks(self.uncompiled) if self.uncompiled else ():
            update(self.recipe, block, self.numbers)
        if self.prox.runs_after:
            sizes = [each.real for each in named["steps"]] if self.recipe.gives_steps else self.numbers["lr"]
            self.prox.run_after(named["x"], sizes, self.cohort.pick(self.step.params), self.scaling.reach)
        if self.estimate.mixing != 1.0:
            torch._foreach_lerp_(named["x"], named["previous"], 1.0 - self.estimate.mixing)
