"""The L-BFGS metric, and its stochastic form: collecting pairs, and handing the step to the solver."""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.parts import Metric, Scaling, active_prox
from torchprox.core.schedules.sizes import is_sampled, is_single_batch
from torchprox.core.step import Cohort, Group, Layout, Step
from torchprox.core.vectors import Vector
from torchprox.metrics.flat import flatten, unflatten
from torchprox.metrics.hessian import hessian_product
from torchprox.metrics.line_search import ExactLBFGS
from torchprox.metrics.scalar import Scalar
from torchprox.metrics.secant import since_snapshot, smooth_change
from torchprox.solver import Block, LBFGSMatrix, solve
from torchprox.solver.blocks import check_solvable

MIN_COSINE = 1e-4
"""A pair whose s and y are closer to orthogonal than this is skipped."""

AUTOMATIC_LR = 0.1
"""The share of the full quasi-Newton step that is taken where ``lr`` is left out."""
DAMPED_COSINE = 0.2
"""Where ``damping`` is left out too, the least curvature along s, as a share of the length of y."""
STABLE_REACTION = 0.5
"""The most of the distance from the snapshot that one minibatch may take back. Above 2 it would grow."""


def searches_line(step: Step) -> bool:
    """Whether the gradient is exact: by the user's word, or as an untuned full pass has a single batch."""
    return step.settings["estimator"] == "exact" or (step.mode.automatic_step and is_single_batch(step))


class LBFGS(Metric):
    """Hands each step to `ExactLBFGS` or `StochasticLBFGS`, as a loader or a checkpoint may decide which.

    They share the state, in which ``s_0``, ``y_0`` is the newest pair.

    Args:
        max_iter: For `ExactLBFGS`.
    """

    counters: ClassVar[dict[str, Any]] = {"pairs": 0, "interval_steps": 0, "exact_pairs": False}
    max_iter = 20

    def __init__(self, max_iter: int = 20) -> None:
        self.max_iter = max_iter

    def layout(self, group: Group) -> Layout:
        history = [f"{name}_{age}" for name in "sy" for age in range(group["history_size"])]
        return {"mean_iterate": Tensor.clone, **dict.fromkeys(["iterate_sum", *history], torch.zeros_like)}

    def check(self, group: Group) -> None:
        if group["estimator"] != "exact":
            check_solvable(group["prox"])
        elif group["max_grad_norm"] is not None:
            raise ValueError(
                "max_grad_norm has no meaning with estimator='exact', whose line search bounds the step"
            )

    def _algorithm(self, step: Step) -> Metric:
        return ExactLBFGS(self.max_iter) if searches_line(step) else StochasticLBFGS()

    def prepare(self, step: Step) -> None:
        self._algorithm(step).prepare(step)

    def solves(self, step: Step) -> bool:
        return self._algorithm(step).solves(step)

    def scaling(self, step: Step, cohort: Cohort) -> Scaling:
        return self._algorithm(step).scaling(step, cohort)

    def solve(self, step: Step, cohorts: list[Cohort]) -> None:
        self._algorithm(step).solve(step, cohorts)


class StochasticLBFGS(Scalar):
    """``‖z − x‖²_B / (2 lr)``, with a new pair every few steps. Until a pair exists, B = I."""

    def prepare(self, step: Step) -> None:
        counters = step.counters
        if step.inputs["hessian_loss"] is not None and any(map(shards.is_sharded, step.params)):
            raise RuntimeError(
                "hessian_loss needs a second backward pass, which sharded (FSDP2) parameters do not support. "
                "Leave it out, and ProxLBFGS uses differences of gradients."
            )
        if step.restarted or step.moved:
            counters["pairs"] = 0
            self._begin_interval(step, vectors.clone(step["x"]))
            return
        if step.mode.automatic_step and step.at_snapshot and not is_sampled(step):
            self._add_snapshot_pair(step)
        counters["interval_steps"] += 1
        step.keep("iterate_sum", list(torch._foreach_add(step["iterate_sum"], step["x"])))
        if counters["interval_steps"] >= step.settings["pair_interval"]:
            step["new_mean"] = list(torch._foreach_div(step["iterate_sum"], counters["interval_steps"]))
            self._add_pair(step)
            self._begin_interval(step, step["new_mean"])

    def _begin_interval(self, step: Step, mean: Vector) -> None:
        step.keep("mean_iterate", mean)
        step.keep("iterate_sum", vectors.zeroed(list(map(torch.empty_like, mean)), writable=True))
        step.counters["interval_steps"] = 0

    def _add_snapshot_pair(self, step: Step) -> None:
        """Two snapshots give a pair for nothing, and it has the curvature of rows that minibatches miss."""
        s, length = _direction(step, step.stored("snapshot"), step["snapshot"])
        if length:
            raw = list(torch._foreach_sub(step["snapshot_grad"], step.stored("snapshot_grad")))
            torch._foreach_div_(raw, length)
            self._store_pair(step, s, smooth_change(step, s, raw))

    def _add_pair(self, step: Step) -> None:
        s, length = _direction(step, step["mean_iterate"], step["new_mean"])
        if not length:
            return
        if step.inputs["hessian_loss"] is not None:
            step.counters["exact_pairs"] = True
        if step.counters["exact_pairs"]:  # a hessian_loss lost in pickling must not change the method
            raw = hessian_product(step, "new_mean", s)
        else:
            step.evaluate("old_mean_grad", at="mean_iterate", extra=True)
            step.evaluate("new_mean_grad", at="new_mean", extra=True)
            step.evaluator.check()
            raw = vectors.combine([(1.0, step["new_mean_grad"]), (-1.0, step["old_mean_grad"])])
            torch._foreach_div_(raw, length)
        self._store_pair(step, s, smooth_change(step, s, raw))

    def _store_pair(self, step: Step, s: Vector, y: Vector) -> None:
        vectors.add_(y, self._damping(step, s, y), s)
        if not step.dot(s, y) > MIN_COSINE * step.norm(y):
            return
        size = step.settings["history_size"]
        for name, newest in (("s", s), ("y", y)):
            older = [step[f"{name}_{age}"] for age in range(size - 1)]
            for age, vector in enumerate([vectors.copy_like(step["x"], newest), *older]):
                step.keep(f"{name}_{age}", vector)
        step.counters["pairs"] = min(step.counters["pairs"] + 1, size)

    @staticmethod
    def _lr_factor(step: Step) -> float:
        """The share of the full quasi-Newton step that an ``lr`` of 1 stands for."""
        return AUTOMATIC_LR if step.mode.automatic_step else 1.0

    def _damping(self, step: Step, s: Vector, y: Vector) -> float:
        """The multiple of s to add to y. By default, as much as keeps the step along s within the cap."""
        if step.settings["damping"] is not None:
            return float(step.settings["damping"])
        least_curvature = max(DAMPED_COSINE * step.norm(y), self._lr_factor(step) / step.longest_step)
        return max(least_curvature - step.dot(s, y), 0.0)

    def solves(self, step: Step) -> bool:
        return bool(step.counters["pairs"])

    def scaling(self, step: Step, cohort: Cohort) -> Scaling:
        if self.solves(step):
            return Scaling(None, vectors=("solution",))
        return super().scaling(step, cohort)

    def solve(self, step: Step, cohorts: list[Cohort]) -> None:
        factor = self._lr_factor(step) * self._stable_share(step)
        moving = {index for cohort in cohorts for index in cohort.indices}
        blocks = []
        for index, (param, group) in enumerate(zip(step.params, step.owners, strict=True)):
            prox = active_prox(group) if index in moving else None
            lr = factor * self.size(group, step.number) if index in moving else 0.0
            blocks.append(Block(tuple(param.shape), prox, lr, complex=param.is_complex()))
        x = flatten(step, step["start"])
        gradient = flatten(step, step.on_supports(step["estimate"]))
        solution = solve(self._matrix(step), x, gradient, blocks, solver=step.settings["solver"])
        step["solution"] = unflatten(step, solution.point)
        step.cache["last_solution"] = solution

    def _stable_share(self, step: Step) -> float:
        """The share of an automatic step that is stable on this minibatch, which may be unusually steep.

        With d = x − w and c the change in the minibatch's gradient along d, the step multiplies d by about
        1 − lr · cᵀB⁻¹c / dᵀc.
        """
        if not step.mode.automatic_step or step.at_snapshot:
            return 1.0
        distance, change = since_snapshot(step)
        reaction = AUTOMATIC_LR * self._matrix(step).inverse_norm(flatten(step, change))
        if not reaction:
            return 1.0
        return min(STABLE_REACTION * abs(step.dot(distance, change)) / reaction, 1.0)

    def _matrix(self, step: Step) -> LBFGSMatrix:
        """Built once per pair. The newest pair's identity is the key, so a failed step leaves no trace."""
        newest = step["s_0"][0]
        if step.cache.get("matrix_key") is not newest:
            step.cache.pop("matrix_key", None)
            step.cache.pop("matrix", None)  # free it before the next is built
            ages = range(step.counters["pairs"] - 1, -1, -1)
            s = [flatten(step, step[f"s_{age}"]) for age in ages]
            y = [flatten(step, step[f"y_{age}"]) for age in ages]
            step.cache.update(matrix=LBFGSMatrix(s, y), matrix_key=newest)
        return step.cache["matrix"]


def _direction(step: Step, start: Vector, end: Vector) -> tuple[Vector, float]:
    """The unit vector from ``start`` to ``end``, and their distance. That is 0 at rounding level."""
    s = list(torch._foreach_sub(end, start))
    length = step.norm(s)
    rounding_error = 8 * max(torch.finfo(x.dtype).eps for x in s) * step.norm(end)
    if length <= rounding_error:
        return s, 0.0
    torch._foreach_div_(s, length)
    return s, length
