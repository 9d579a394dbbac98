"""Shampoo's metric as a part of a method: its state, and its step from top to bottom."""

from __future__ import annotations

import functools
from collections.abc import Callable, Container
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchprox.core import options, vectors
from torchprox.core.distributed import shards
from torchprox.core.parts import Curvature, Scaling, active_prox
from torchprox.core.step import Cohort, Group, Layout, OwnShape, State, Step
from torchprox.metrics.adaptive import Adaptive
from torchprox.metrics.shampoo.admm import MAX_MOVE, proximal_step
from torchprox.metrics.shampoo.kronecker import Kronecker, Side
from torchprox.metrics.shampoo.stacks import Stack, matrix_shape, real_shape, stacks
from torchprox.precision import full_precision

SIDES = ("row", "column")
FIRST_REFRESHES = (1, 2, 4)
REFRESH_INTERVAL = 10
LONGEST_INTERVAL = 40
"""A basis is refreshed after those first steps of a parameter, and then every 10 to 40 steps."""


def factored_sides(shape: tuple[int, ...], max_factor_size: int) -> dict[str, int]:
    """The sides of a tensor that get a factor and a basis, with their sizes. A vector has none."""
    if len(shape) < 2:
        return {}
    sizes = zip(SIDES, matrix_shape(shape), strict=True)
    return {side: size for side, size in sizes if 1 < size <= max_factor_size}


@functools.cache
def _layout(shape: tuple[int, ...], max_factor_size: int, has_prox: bool) -> Layout:
    layout: Layout = {}
    for side, size in zip(SIDES, matrix_shape(shape), strict=True):
        layout[f"{side}_variances"] = OwnShape((size, 1))
    for side, size in factored_sides(shape, max_factor_size).items():
        layout[f"{side}_factor"] = OwnShape((size, size))
        layout[f"{side}_basis"] = OwnShape((size, size), torch.eye)
    if has_prox:
        layout.update(multiplier=torch.zeros_like, last_move=torch.zeros_like)
    return layout


class Shampoo(Adaptive):
    """The step ``η H⁻¹`` along the estimate's momentum, with H from `Kronecker` and the prox taken in H."""

    name = "shampoo"
    default_lr = 5e-3
    defaults: ClassVar[dict[str, Any]] = {"betas": (0.9, 0.99), "eps": 1e-8, "max_factor_size": 1024}
    rules: ClassVar[dict[str, options.Rule]] = {**Adaptive.rules, "max_factor_size": options.integer(0)}
    takes_restraints = True

    def layout(self, group: Group) -> Layout:
        return {"exp_avg": torch.zeros_like}

    def extend_layout(self, shared: Layout, group: Group, under_budget: Container[Tensor]) -> list[Layout]:
        layouts = []
        for param in group["params"]:
            _refuse_flattened(param)
            has_prox = group["prox"] is not None or param in under_budget
            shape = () if torch.nn.parameter.is_lazy(param) else real_shape(param)
            layouts.append(shared | _layout(shape, group["max_factor_size"], has_prox))
        return layouts

    def solves(self, step: Step) -> bool:
        return True

    def scaling(self, step: Step, cohort: Cohort) -> Scaling:
        decay = self.decay(cohort.group, self.size(cohort.group, step.number))
        return Scaling(None, vectors=("solution",), decay=decay)

    def solve(self, step: Step, cohorts: list[Cohort]) -> None:
        step["solution"] = solution = list(step["start"])
        with full_precision():
            for cohort in cohorts:
                for stack in stacks(step, cohort):
                    weights = self._new_weights(stack, cohort, self.size(cohort.group, step.number))
                    vectors.put(solution, stack.places, stack.parts(weights))

    def _new_weights(self, stack: Stack, cohort: Cohort, lr: float) -> Tensor:
        group = cohort.group
        count = cohort.age + 1
        beta1, beta2 = map(float, group["betas"])
        gradient = stack.vector("estimate")
        largest = torch.finfo(gradient.dtype).max ** (1 / 3)  # so that sums of squares stay finite
        gradient = gradient.clamp(-largest, largest)
        average = stack.vector("exp_avg").lerp(gradient, 1 - beta1)
        stack.keep_vector("exp_avg", average)
        momentum = (average / (1 - beta1**count)).lerp_(gradient, 1 - beta1)  # Nesterov's

        metric = _read(stack.own, stack)
        _, height, width = gradient.shape
        if _is_refresh_due(cohort.age, height, width):
            metric.rows.refresh()
        if _is_refresh_due(cohort.age, width, height):
            metric.columns.refresh()
        metric.observe(gradient, rate=max(1 - beta2, 1 / count))
        _keep(stack, metric)

        if stack.is_proximal:
            return proximal_step(stack, metric, momentum, active_prox(group), lr, group["eps"])
        row_roots, column_roots = metric.roots()
        move = metric.divide(momentum, (row_roots * column_roots).add_(group["eps"]))
        return torch.add(stack.vector("start"), move.clamp_(-MAX_MOVE, MAX_MOVE), alpha=-lr)

    def curvature(self, group: Group, state: State, param: Tensor) -> Curvature | None:
        """The root of each entry's mean squared gradient, as Adam would have it."""
        with full_precision(param.device.type):
            squares = _read(lambda key: state[key].unsqueeze(0), state).mean_squares()
        squares = squares.view(real_shape(param))
        if param.is_complex():
            squares = squares.mean(-1)
        return Curvature(shards.scatter(squares, param), 0.5, eps=group["eps"])


def _refuse_flattened(param: Tensor) -> None:
    if getattr(param, "_fsdp_flattened", False):
        raise ValueError(
            "FullyShardedDataParallel flattens the weights, and Shampoo's metric needs them as matrices; "
            "shard the model with fully_shard (FSDP2), or use ProxAdamW"
        )


def _is_refresh_due(age: int, size: int, other_size: int) -> bool:
    """A side much longer than the other waits longer: its QR is costly, and a step tells little about it."""
    interval = min(REFRESH_INTERVAL * max(size // (2 * other_size), 1), LONGEST_INTERVAL)
    return age in FIRST_REFRESHES or (age > 0 and age % interval == 0)


def _read(batch_of: Callable[[str], Tensor], keys: Container[str]) -> Kronecker:
    sides = []
    for name in SIDES:
        side = Side(batch_of(f"{name}_variances"))
        if f"{name}_factor" in keys:
            side.factor = batch_of(f"{name}_factor")
            side.basis = batch_of(f"{name}_basis")
        sides.append(side)
    return Kronecker(*sides)


def _keep(stack: Stack, metric: Kronecker) -> None:
    for name, side in zip(SIDES, (metric.rows, metric.columns), strict=True):
        for attribute, batch in vars(side).items():
            if batch is not None:
                stack.keep_own(f"{name}_{attribute}", batch)
