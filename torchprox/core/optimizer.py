"""The template that every method fills in with its parts."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox.core import calls, checkpoint, options, shards
from torchprox.core.drawn import DrawnIterate
from torchprox.core.evaluation import Closure, Evaluator
from torchprox.core.gradients import GradientsOverwritten
from torchprox.core.loss_scale import LossScale, Overflow
from torchprox.core.options import Rule
from torchprox.core.parts import Curvature, Estimator, Metric, Part
from torchprox.core.step import Group, Layout, Step
from torchprox.core.surroundings import Surroundings
from torchprox.core.update import take_step
from torchprox.prox.arguments import nearest
from torchprox.prox.base import Operator


class ProxOptimizer(torch.optim.Optimizer):
    """The base of all torchprox optimizers, which minimise ``f(x) + h(x)``.

    A step is all or nothing: if a closure or a prox raises, or a gradient is not finite, the weights,
    buffers, state and random state are as they were, and the step can be tried again.

    Keyword Args:
        prox: Per group. An operator from `torchprox.prox`, or any ``hook(x, step)``.
        weight_decay: Per group. Part of the smooth term, except in `ProxAdamW`.
        maximize: Per group. Maximise ``f − h``.
        max_grad_norm: Clips the combined estimate over all groups.
        model: The module whose buffers are shielded from the extra evaluations. By default, the modules
            that the closure runs in the first step.
        check_finite: Raise ``FloatingPointError`` on a NaN or infinite gradient.
        grad_scaler: A ``torch.amp.GradScaler`` that the closure scales its loss with.
        fused: Compile the update into one pass over memory.
        seed: For the optimizer's own draws, which never touch torch's generator.
        output: ``"uniform"`` also keeps a randomly drawn iterate, for `load_drawn_iterate`.
    """

    _group_rules: ClassVar[dict[str, Rule]] = {}
    """The method's settings that may differ between groups."""
    _common_rules: ClassVar[dict[str, Rule]] = {}
    """The method's settings that hold for all groups together."""
    _identity: ClassVar[tuple[str, ...]] = ()
    """The settings that choose the parts, and so must match a checkpoint's."""

    model: torch.nn.Module | None
    check_finite: bool
    grad_scaler: torch.amp.GradScaler | None
    fused: bool

    def __init__(
        self,
        params: ParamsT,
        settings: dict[str, Any],
        shared: Mapping[str, Any],
        estimator: Estimator,
        metric: Metric,
        *,
        closures: Mapping[str, Closure | None] | None = None,
        before: Sequence[Part] = (),
        drawn: DrawnIterate | None = None,
    ) -> None:
        for name in shared.keys() - options.SHARED_DEFAULTS.keys():
            near = nearest(name, [*settings, *options.SHARED_DEFAULTS, *(closures or ())])
            hint = f"; did you mean {near!r}?" if near else ""
            raise TypeError(f"{type(self).__name__} got an unexpected keyword argument {name!r}{hint}")
        defaults = {**options.SHARED_DEFAULTS, **shared, **settings}
        for name, rule in options.RUNTIME_RULES.items():
            setattr(self, name, rule(name, defaults.pop(name)))
        for name, rule in self._rules().items():
            defaults[name] = rule(name, defaults[name])
        if "betas" not in defaults:
            defaults.setdefault("momentum", None)  # OneCycleLR and CyclicLR insist on the key
        self._closure_names = tuple(closures or ())
        for name, closure in (closures or {}).items():
            rule = options.function if name == "full_closure" else options.optional(options.function)
            setattr(self, name, rule(name, closure))
        self._estimator, self._metric = estimator, metric
        self._parts = [*before, estimator, metric, drawn or DrawnIterate()]
        self._counters = {"step": 0} | {k: v for part in self._parts for k, v in part.counters.items()}
        self._surroundings = Surroundings()
        self._warned = False
        super().__init__(params, defaults)

    @property
    def needs_closure(self) -> bool:
        """Whether `step` must be given a closure."""
        return self._estimator.needs_closure(self.param_groups)

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return what ``closure`` returned at the current point."""
        return self._step(closure)

    def zero_grad(self, set_to_none: bool = True) -> None:
        if not set_to_none:
            super().zero_grad(set_to_none)
            return
        for group in self.param_groups:  # torch's version also opens a profiler range, at every evaluation
            for param in group["params"]:
                param.grad = None

    @torch.no_grad()
    def load_drawn_iterate(self) -> None:
        """Replace the weights by the iterate that was drawn at random, for use when training is over."""
        drawn = [(param, state["drawn"]) for param, state in self.state.items() if "drawn" in state]
        if not drawn:
            raise RuntimeError("no iterate has been drawn: pass output='uniform' and take a step first")
        if not self.param_groups[0]["drawn_weight"] and self.param_groups[0]["output"] == "weighted":
            raise RuntimeError(
                "no iterate has been drawn: at these step sizes the odds of output='weighted' are all zero. "
                "Lower lr or lipschitz, or use output='uniform'. The weights are unchanged."
            )
        for param, value in drawn:
            shards.local(param).copy_(shards.local(value))

    # ---- for density budgets

    def curvature(self, group: Group, param: Tensor) -> Curvature | None:
        """What each entry's step is divided by, if that differs between entries."""
        state = self.state.get(param)
        return self._metric.curvature(group, state) if state and state.get("step") else None

    def hold(self, param: Tensor, support: Tensor | None) -> None:
        """Hear that the parameter will be kept at zero outside this rank's part of a final support."""
        self._surroundings.held[param] = support

    def weights_edited(self) -> None:
        """Hear that something other than a step has changed the weights."""
        self._metric.weights_edited(self.param_groups)

    # ---- the step

    profile_hook_step = staticmethod(calls.with_hooks_if_any)  # type: ignore[assignment]

    def _step(self, closure: Closure | None, **inputs: Any) -> Any:
        needs_closure = self.needs_closure
        with torch.no_grad():
            if closure is None and calls.is_allocation_request(self):
                self._stage(needs_closure).attach_state()
                return None
            stale = closure is not None and calls.has_gradients(self)
            calls.check(self, closure, needs_closure, look_at_host=stale or not self._surroundings.known)
            if stale and needs_closure:
                self._discard_gradients()
            try:
                return self._attempt(closure, needs_closure, inputs)
            except GradientsOverwritten:
                self._surroundings.copy_gradients = True
                return self._attempt(closure, needs_closure, inputs)

    def _discard_gradients(self) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"{type(self).__name__}.step found gradients and discards them. Gradient accumulation "
                "belongs inside the closure; see torchprox.accumulate.",
                stacklevel=5,
            )
        self.zero_grad()

    def _attempt(self, closure: Closure | None, needs_closure: bool, inputs: dict[str, Any]) -> Any:
        step = self._stage(needs_closure)
        step.inputs.update((name, value) for name, value in inputs.items() if value is not None)
        evaluator = step.evaluator
        try:
            if closure is not None:
                step.closure = closure
                evaluator.begin()
            with self._discovering(step, closure is not None):
                for part in self._parts if step.params else ():
                    part.prepare(step)
                if needs_closure and step.params:
                    self._estimator.evaluate(step)
                else:
                    step["grad"] = evaluator.accumulated(closure)
            if any(evaluator.received):
                take_step(step, self._estimator, self._metric, self.fused)
            else:
                evaluator.check()  # other ranks may be waiting on it
        except BaseException as error:
            skipped = isinstance(error, Overflow)
            if not step.committed:
                evaluator.undo(random_state=not skipped)
            if needs_closure:
                evaluator.clear()
            if not skipped:
                raise
        if step.committed and not self._surroundings.known:
            self._surroundings.searched = True
            self._surroundings.known = self.model is not None or closure is None or _all_seen(step)
        if evaluator.scale is not None and any(evaluator.received):
            evaluator.scale.report(overflowed=not step.committed, at_once=closure is not None)
        return evaluator.loss

    def _stage(self, needs_closure: bool, *, stateless: bool = False) -> Step:
        layout = (lambda _: {}) if stateless else self._layout
        step = Step(self.param_groups, self.state, layout, self._counters, needs_closure)
        step.inputs = {name: getattr(self, name) for name in self._closure_names}
        scale = LossScale.of(self.grad_scaler, self)
        step.evaluator = Evaluator(step.params, self._surroundings, scale, self.check_finite)
        return step

    @contextmanager
    def _probe(self) -> Iterator[Step]:
        """A step in which to evaluate closures, that is never committed and leaves ``.grad`` as it was."""
        grads = [(param, param.grad) for param in self._params()]
        step = self._stage(needs_closure=True, stateless=True)
        step.evaluator.begin()
        try:
            self.zero_grad()
            with self._discovering(step, has_closure=True):
                yield step
        finally:
            step.evaluator.undo()
            for param, grad in grads:
                param.grad = grad

    def _layout(self, group: Group) -> Layout:
        layout: Layout = {}
        for part in self._parts:
            layout.update(part.layout(group))
        return layout

    def _discovering(self, step: Step, has_closure: bool) -> AbstractContextManager[None]:
        if self._surroundings.known and not (step.restarted and self.needs_closure):
            return nullcontext()
        return step.evaluator.discovering(self.model, self._params(), watch=has_closure)

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """Makes ``GradScaler.step`` announce itself wherever it would be driving a closure."""
        return self.needs_closure or not calls.has_gradients(self)

    # ---- groups

    def _rules(self) -> dict[str, Rule]:
        return options.GROUP_RULES | options.COMMON_RULES | self._group_rules | self._common_rules

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, or refuse it whole. Mid-run it starts cleanly and a new snapshot is taken."""
        if not isinstance(param_group, dict):
            raise TypeError(f"a parameter group must be a dict, got {type(param_group).__name__}")
        common = self.param_groups[0] if self.param_groups else {**self.defaults, **self._counters}
        group = dict(param_group)
        for name in options.COMMON_RULES | self._common_rules:
            if name in group and self._rules()[name](name, group[name]) != common[name]:
                raise ValueError(f"{name} holds for all groups together; pass it to the optimizer itself")
            group[name] = common[name]
        for name in group.keys() & {*options.RUNTIME_RULES, *self._closure_names}:
            raise ValueError(f"{name} is not a setting of one group; pass it to the optimizer itself")
        group.update({name: common[name] for name in self._counters})
        for part in self._parts:
            group.update(part.group_counters)
        group.update(format=checkpoint.FORMAT, method=self._method(), penalize=True)
        super().add_param_group(group)
        try:
            first_seen = {param: index for index, param in reversed(list(enumerate(group["params"])))}
            for key in group.keys() & {"params", "param_names"}:  # tied weights are visited once
                group[key] = [group[key][index] for index in sorted(first_seen.values())]
            self._check_group(group)
        except BaseException:
            self.param_groups.pop()
            raise
        self._surroundings.known = self._surroundings.searched = False

    def _method(self) -> str:
        """The name in checkpoints: that of the class that chose the parts, so subclasses can load them."""
        return next(c for c in type(self).__mro__ if ProxOptimizer in c.__bases__).__name__

    def _check_group(self, group: Group) -> None:
        for name, rule in self._rules().items():
            group[name] = rule(name, group[name])
        for param in group["params"]:
            if isinstance(group["prox"], Operator) and not torch.nn.parameter.is_lazy(param):
                group["prox"].check(param)
        for part in self._parts:
            part.check(group)

    # ---- checkpoints

    def state_dict(self) -> dict[str, Any]:
        """The state as plain data that ``torch.load(weights_only=True)`` reads."""

        def export(_: torch.optim.Optimizer, packed: dict[str, Any]) -> dict[str, Any]:
            return checkpoint.export(packed, self.param_groups)

        with self.register_state_dict_post_hook(export, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a checkpoint, or raise ``ValueError`` and stay unchanged."""
        for pre_hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = dict(state_dict)
            state_dict = pre_hook(self, state_dict) or state_dict
        groups, state = checkpoint.restore(state_dict, self.param_groups, self._identity, self._check_group)
        for own, loaded in zip(self.param_groups, groups, strict=True):
            own.update(loaded)
        self.state.clear()
        self.state.update(state)
        self._surroundings.cache.clear()
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def __getstate__(self) -> dict[str, Any]:
        """Everything but the closures, which would still point at the original model."""
        if scale := LossScale.of(self.grad_scaler, self):
            scale.settle()  # a scaler with a step on record refuses to be pickled
        own = ("_estimator", "_metric", "_parts", "_counters", "_closure_names", "_warned")
        return {
            **super().__getstate__(),
            **{name: getattr(self, name) for name in (*own, *options.RUNTIME_RULES)},
            **dict.fromkeys(self._closure_names),
            "_surroundings": Surroundings(),
        }


def _all_seen(step: Step) -> bool:
    """Whether no parameter is left that could belong to a module which has not run yet."""
    seen = set(step.evaluator.surroundings.modules.parameters())
    return all(state["used"] or param in seen for param, state in zip(step.params, step.states, strict=True))


def unwrapped(optimizer: Any) -> Any:
    """The optimizer itself, from inside Lightning's or Accelerate's wrapper."""
    while isinstance(getattr(optimizer, "optimizer", None), torch.optim.Optimizer):
        optimizer = optimizer.optimizer
    return optimizer


def require_optimizer(optimizer: Any) -> ProxOptimizer:
    """`unwrapped`, if that is one of ours."""
    inner = unwrapped(optimizer)
    if not isinstance(inner, ProxOptimizer):
        raise TypeError(
            f"optimizer must be one of torchprox's, got {type(optimizer).__name__}; "
            "ProxAdamW and ProxSGD stand in for torch's AdamW and SGD"
        )
    return inner
