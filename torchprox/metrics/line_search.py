"""Proximal L-BFGS with a line search, for a closure that gives the whole gradient."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.evaluation.generators import RandomState
from torchprox.core.parts import Scaling, proxes
from torchprox.core.step import Cohort, Step
from torchprox.metrics.flat import flatten, unflatten
from torchprox.metrics.scalar import Scalar
from torchprox.metrics.secant import refuse_saddles, smooth_change, smooth_loss
from torchprox.prox import hooks
from torchprox.prox.base import Hook, Number, Operator
from torchprox.prox.builtin import in_double
from torchprox.solver.blocks import Block
from torchprox.solver.descent import Descent, Iterate, Pairs


class ExactLBFGS(Scalar):
    """Up to ``max_iter`` iterations a step, each with a line search and a new pair."""

    def __init__(self, max_iter: int) -> None:
        super().__init__()
        self.max_iter = max_iter

    def prepare(self, step: Step) -> None:
        """The search calls the closure, so it must come before the step's own evaluation."""
        search(step, [self.size(group, step.number) for group in step.owners], self.max_iter)

    def solves(self, step: Step) -> bool:
        return True

    def scaling(self, step: Step, cohort: Cohort) -> Scaling:
        return Scaling(None, vectors=("solution",))

    def solve(self, step: Step, cohorts: list[Cohort]) -> None:
        step["solution"] = step["searched"]


def search(step: Step, lr_of: list[float], max_iter: int) -> None:
    """Take up to ``max_iter`` iterations from x, and leave their end in ``step["searched"]``.

    Every evaluation is an extra one, and all see the same random numbers.
    """
    refuse_saddles(step, "a line search")
    objective = _Objective(step)
    iterate = objective.start()
    blocks = []
    for place, (param, prox) in enumerate(zip(step.params, proxes(step), strict=True)):
        is_used = step.evaluator.has_had_gradient(place)
        if prox is not None and not isinstance(prox, Operator):
            prox = _InOwnPrecision(prox, step["x"][place])
        blocks.append(Block(param.shape, prox, lr_of[place] if is_used else 0.0, param.is_complex()))

    eps = max(torch.finfo(x.dtype).eps for x in step["x"])
    descent = Descent(objective.at, blocks, eps)
    pairs = _stored_pairs(step, objective)
    for _ in range(max_iter):
        move = descent.lbfgs_step(iterate, pairs, first_curvature=float(iterate.gradient.norm()) or 1.0)
        if move is None:
            break
        iterate = move.end
    step["searched"] = unflatten(step, iterate.x)
    _store_pairs(step, pairs)


class _Objective:
    """The smooth term as a function of one flat vector."""

    def __init__(self, step: Step) -> None:
        self._step = step
        self._random_state = RandomState(step.trainable.devices)

    def flat(self, name: str) -> Tensor:
        return in_double(flatten(self._step, self._step[name]))

    def start(self) -> Iterate:
        return self._evaluate("x", self.flat("x"))

    def at(self, x: Tensor) -> Iterate | None:
        step = self._step
        step["trial"] = vectors.copy_like(step["x"], unflatten(step, x))
        try:
            iterate = self._evaluate("trial", x)
        except FloatingPointError:
            return None
        return iterate if math.isfinite(iterate.loss) and iterate.gradient.isfinite().all() else None

    def _evaluate(self, point: str, x: Tensor) -> Iterate:
        step = self._step
        is_closure = step.settings["estimator"] == "exact"
        name = "closure" if is_closure else "full_closure"
        try:
            raw = step.evaluate_other(name, point, step.evaluator.closure if is_closure else None)
        finally:
            self._random_state.restore()
        loss = vectors.number(step.evaluator.loss)
        if loss is None:
            raise RuntimeError(
                f"{name} returned {step.evaluator.loss!r}; it must return the loss, for the line search"
            )
        step["trial_grad"] = step.on_supports(smooth_change(step, step[point], raw))
        return Iterate(x, smooth_loss(step, step[point], loss), self.flat("trial_grad"))


@dataclass
class _InOwnPrecision:
    """A user's hook, given tensors of the dtype and device that it was written for."""

    hook: Hook
    like: Tensor

    def __call__(self, x: Tensor, step: Number) -> Tensor:
        return hooks.apply(self.hook, x.to(self.like, copy=True), step).to(x)


def _stored_pairs(step: Step, objective: _Objective) -> Pairs:
    pairs = Pairs(step.settings["history_size"])
    if not step.restarted:
        for age in reversed(range(step.counters["pairs"])):
            pairs.append(objective.flat(f"s_{age}"), objective.flat(f"y_{age}"))
    return pairs


def _store_pairs(step: Step, pairs: Pairs) -> None:
    for name, history in (("s", pairs.s), ("y", pairs.y)):
        for age, flat in enumerate(reversed(history)):
            step.keep(f"{name}_{age}", vectors.copy_like(step["x"], unflatten(step, flat)))
    step.counters["pairs"] = len(pairs.s)
