"""The template that every method fills in with its parts."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox import layers
from torchprox.core import checkpoint, groups, options
from torchprox.core.distributed import shards
from torchprox.core.evaluation.discovery import discovering
from torchprox.core.evaluation.evaluator import Closure, Evaluator
from torchprox.core.evaluation.gradients import GradientsOverwritten, StartAgain
from torchprox.core.evaluation.loss_scale import LossScale, Overflow
from torchprox.core.evaluation.modules import PATIENCE, Modules
from torchprox.core.hosts import calls, frameworks
from torchprox.core.options import Rule
from torchprox.core.parts import Curvature, Estimator, Metric, Part
from torchprox.core.roster import Group, Layout, Roster, signature
from torchprox.core.schedules.drawn import DrawnIterate
from torchprox.core.step import Step
from torchprox.core.update.plan import take_step
from torchprox.core.update.proximal import for_param
from torchprox.prox.arguments import nearest
from torchprox.prox.base import Operator

_STEADY = nullcontext()


class ProxOptimizer(torch.optim.Optimizer):
    """The base of all torchprox optimizers, which minimise ``f(x) + h(x)``.

    A step is all or nothing: if a closure or a prox raises, or a gradient is not finite, the weights,
    buffers, state and random state are as they were, and the step can be tried again.

    Keyword Args:
        prox (Operator or callable): Per group. One from `torchprox.prox`, or any ``hook(x, step)``.
        weight_decay (float): Per group. Part of the smooth term, except in `ProxAdamW`.
        maximize (bool): Per group. Maximise ``f − h``.
        max_grad_norm (float): Clips the combined estimate over all groups.
        model (nn.Module): The module whose buffers are restored after the extra evaluations. By default, the
            modules that the closure runs in the first step.
        check_finite (bool): Raise ``FloatingPointError`` on a NaN or infinite gradient.
        grad_scaler (GradScaler): The one that the closure scales its loss with.
        fused (bool): Compile the update into one pass over memory.
        seed (int): For the optimizer's own draws, which never touch torch's generator.
        output (str): ``"uniform"`` also keeps a randomly drawn iterate, for `load_drawn_iterate`.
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
        self._counters = self._counters_for(defaults)
        for name in {name for part in self._parts for name in part.counters} & {"step", *defaults}:
            raise ValueError(f"a part's counter is called {name!r}, which is taken; give it another name")
        self._roles: dict[tuple[int, int], layers.Role] = {}
        self._forget()
        super().__init__(params, defaults)

    def _counters_for(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The counters that go with these settings, and their first values."""
        counters = {"step": 0}
        for part in self._parts:
            optional = part.optional_counters
            counters |= part.counters | (optional if next(iter(optional), None) in settings else {})
        return counters

    def _forget(self) -> None:
        """Begin without what is found out, or told, during a run."""
        self._preparing, self._observing, self._keeping = (
            [part for part in self._parts if getattr(type(part), name) is not getattr(Part, name)]
            for name in ("prepare", "observe", "layout")
        )
        self._roster: Roster | None = None
        self._modules = Modules()
        self._held: dict[Tensor, Tensor] = {}
        self._cache: dict[str, Any] = {}
        self._wrapper: Any = None
        self._callers_known = self._scaler_has_called = self._copies_gradients = self._warned = False

    def __setattr__(self, name: str, value: Any) -> None:
        """Lightning's wrapper subclasses what it wraps, and would otherwise keep a closure to itself."""
        settable = name in options.RUNTIME_RULES or name in getattr(self, "_closure_names", ())
        object.__setattr__(frameworks.unwrapped(self) if settable else self, name, value)

    @property
    def needs_closure(self) -> bool:
        """Whether `step` must be given a closure."""
        return self._estimator.needs_closure(self.param_groups)

    @property
    def step_size(self) -> float:
        """The first group's ``lr``, or if that was left out, the measured step (0 until the first step)."""
        group = self.param_groups[0]
        return float(group["lr"] * group.get("automatic_step", 1.0))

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
        self._held.pop(param, None)
        if support is not None:
            self._held[param] = support

    def weights_edited(self) -> None:
        """Hear that something other than a step has changed the weights."""
        for part in self._parts:
            part.weights_edited(self.param_groups)

    # ---- the step

    profile_hook_step = staticmethod(calls.with_hooks_if_any)  # type: ignore[assignment]

    def _step(self, closure: Closure | None, **inputs: Any) -> Any:
        needs_closure, had_grad_mode = (
            self._estimator.needs_closure(self.param_groups),
            torch.is_grad_enabled(),
        )
        torch.set_grad_enabled(False)
        try:
            if closure is None and calls.is_allocation_request(self):
                self.state.update(self._current_roster(needs_closure).new_states)
                return None
            self._check_call(closure, needs_closure)
            retreats = False
            while True:
                step = self._stage(closure, self._current_roster(needs_closure), inputs)
                if retreats:
                    step.retreat()
                try:
                    return self._attempt(step)
                except StartAgain as cause:
                    self._copies_gradients |= isinstance(cause, GradientsOverwritten)
                except FloatingPointError:
                    if retreats or not self._has_overshot(step):
                        raise
                    retreats = True
        finally:
            torch.set_grad_enabled(had_grad_mode)

    def _attempt(self, step: Step) -> Any:
        """Evaluate, check the gradients, update and commit; or undo everything."""
        evaluator, modules, needs_closure = step.evaluator, self._modules, step.roster.needs_closure
        try:
            watch = modules.steps_to_watch or (step.restarted and needs_closure)
            with discovering(evaluator, self.model, self._params()) if watch else _STEADY:
                for part in self._preparing if step.params else ():
                    part.prepare(step)
                if needs_closure and step.params:
                    self._estimator.evaluate(step)
                    if evaluator.has_batch is None:
                        raise RuntimeError("the estimator's last step.evaluate must leave out extra=True")
                else:
                    step["grad"] = evaluator.accumulated()
            evaluator.check()
            if evaluator.has_batch:
                for part in self._observing:
                    part.observe(step)
                take_step(step, self._estimator, self._metric, self.fused)
        except BaseException as error:
            skipped = isinstance(error, Overflow)
            if not step.committed:
                evaluator.undo(random_state=not skipped)
            if needs_closure:
                evaluator.clear()
            if not skipped:
                raise
        if evaluator.scale is not None and any(evaluator.received):
            evaluator.scale.report(overflowed=evaluator.overflowed, at_once=evaluator.closure is not None)
        if modules.unseen and any(
            evaluator.received[place : place + 1] == [True] for place in modules.unseen
        ):
            modules.steps_to_watch = PATIENCE - 1
        return evaluator.loss

    def _has_overshot(self, failed: Step) -> bool:
        """Whether a step size that we chose has led to weights at which the full gradient is not finite."""
        if "automatic_step" not in failed.counters or failed.restarted:
            return False
        try:
            with self._probe(failed.inputs["full_closure"]) as step:
                step.evaluate_other("full_closure")
                step.evaluator.check()
        except FloatingPointError:
            return True
        return False

    def _check_call(self, closure: Closure | None, needs_closure: bool) -> None:
        calls.check(self, closure, needs_closure)
        stale = needs_closure and calls.has_gradients(self)
        if stale or not self._callers_known or (self._scaler_has_called and closure is not None):
            wrapper = frameworks.inspect_callers(type(self).__name__, needs_closure, closure is not None)
            self._wrapper, self._callers_known = wrapper and weakref.ref(wrapper), True
        if self._wrapper is not None:
            self._take_settings_from(self._wrapper())
        if stale:
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"{type(self).__name__}.step found gradients and discards them. Gradient accumulation "
                    "belongs inside the closure; see torchprox.accumulate.",
                    stacklevel=5,
                )
            self.zero_grad()

    def _take_settings_from(self, wrapper: Any) -> None:
        """Accelerate's wrapper keeps what is set on it, such as a new closure."""
        for name in getattr(wrapper, "__dict__", {}).keys() & {*self._closure_names, *options.RUNTIME_RULES}:
            if vars(wrapper).setdefault("_passed_on", {}).get(name, wrapper) is not vars(wrapper)[name]:
                setattr(self, name, vars(wrapper)[name])
                wrapper._passed_on[name] = vars(wrapper)[name]

    def _current_roster(self, needs_closure: bool) -> Roster:
        roster, own, layouts = self._roster, self.param_groups, list(map(self._layout, self.param_groups))
        if (
            roster is None
            or roster.needs_closure != needs_closure
            or roster.signature != signature(own, self.state, layouts)
        ):
            for (number, place), role in self._roles.items():  # the parameters may have been replaced
                layers.note(own[number]["params"][place : place + 1], role)
            roster = self._roster = Roster(own, self.state, layouts, needs_closure)
        return roster

    def _stage(self, closure: Closure | None, roster: Roster, inputs: dict[str, Any]) -> Step:
        scaler = self.grad_scaler
        scale = LossScale(scaler, self) if scaler is not None and scaler.is_enabled() else None
        evaluator = Evaluator(closure, roster, self._modules, scale, self.check_finite)
        evaluator.copies = self._copies_gradients
        for name in self._closure_names:
            if inputs.get(name) is None:
                inputs[name] = getattr(self, name)
        return Step(self, roster, evaluator, inputs)

    @contextmanager
    def _probe(self, closure: Closure) -> Iterator[Step]:
        """A step in which to evaluate ``closure``, that is never committed and leaves ``.grad`` as it was."""
        grads = [(param, param.grad) for param in self._params()]
        step = self._stage(
            closure, Roster(self.param_groups, self.state, [{}] * len(self.param_groups), True), {}
        )
        watching, modes = self._modules.steps_to_watch, self._modules.modes
        try:
            self.zero_grad()
            self._modules.modes = []
            with discovering(step.evaluator, self.model, self._params()) if watching else _STEADY:
                yield step
        finally:
            self._modules.steps_to_watch, self._modules.modes = watching, modes
            step.evaluator.undo()
            for param, grad in grads:
                param.grad = grad

    def _layout(self, group: Group) -> Layout:
        layout: Layout = {}
        for part in self._keeping:
            layout.update(part.layout(group))
        return layout

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """Makes ``GradScaler.step`` announce itself wherever it would be driving a closure."""
        self._scaler_has_called = True
        return self.needs_closure or not calls.has_gradients(self)

    # ---- groups

    def _rules(self) -> dict[str, Rule]:
        return options.GROUP_RULES | options.COMMON_RULES | self._group_rules | self._common_rules

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, or refuse it whole. Mid-run it starts cleanly and a new snapshot is taken.

        Where the step size is automatic, a group's ``lr`` is a factor on it.
        """
        common = self.param_groups[0] if self.param_groups else {**self._counters, **self.defaults}
        group = groups.adopt(
            param_group, common, options.COMMON_RULES | self._common_rules, self._closure_names
        )
        group.update({name: common[name] for name in self._counters})
        for part in self._parts:
            group.update(part.group_counters)
        group.update(format=checkpoint.FORMAT, method=self._method(), penalize=True)
        super().add_param_group(group)
        try:
            groups.visit_once(group)
            self._check_group(group)
        except BaseException:
            self.param_groups.pop()
            raise
        for place, role in enumerate(map(layers.recall, group["params"])):
            if role.name:
                self._roles[len(self.param_groups) - 1, place] = role
        self._modules.steps_to_watch, self._callers_known = PATIENCE, False

    def _method(self) -> str:
        """The name in checkpoints: that of the class that chose the parts, so subclasses can load them."""
        return next(c for c in type(self).__mro__ if ProxOptimizer in c.__bases__).__name__

    def _check_group(self, group: Group) -> None:
        for name, rule in self._rules().items():
            group[name] = rule(name, group.get(name))
        groups.drop_absent_momentum(group)
        for param in group["params"]:
            try:
                if not torch.nn.parameter.is_lazy(param) and isinstance(
                    prox := for_param(group["prox"], param), Operator
                ):
                    prox.check(param)
            except ValueError as error:
                name = layers.recall(param).name
                raise ValueError(
                    f"{name}: {error}. With param_groups, exclude= leaves it out" if name else error
                ) from None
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
        own, loaded = self.param_groups, list[Any]()

        def read(_: torch.optim.Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            """torch would cast the state to the weights' dtype, so it is given nothing to load."""
            loaded.extend(checkpoint.restore(saved, own, self._identity, self._check_group, self._layout))
            loaded.append(saved["param_groups"][0])
            return {"state": {}, "param_groups": [{"params": [0] * len(group["params"])} for group in own]}

        def install(_: torch.optim.Optimizer) -> None:
            self.param_groups, saved_settings = own, loaded[2]
            for group, values in zip(own, loaded[0], strict=True):
                for name in self._counters.keys() - self._counters_for(saved_settings).keys():
                    del group[name], values[name]  # the checkpoint decides what is automatic
                group.update(values)
                groups.drop_absent_momentum(group)
            self.state.update(loaded[1])
            if ("automatic_step" in saved_settings) != ("automatic_step" in self._counters):
                self.defaults["lr"] = own[0].get("initial_lr", own[0]["lr"])  # a step, or a factor on one
            self._counters = self._counters_for(saved_settings)
            for name in {
                next(iter(part.optional_counters), "") for part in self._parts
            } - self._counters.keys():
                self.defaults.pop(name, None)
            self._roster, self._cache, self._callers_known = None, {}, False

        with (
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(install, True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        """Everything but the closures, which would still point at the original model."""
        if self.grad_scaler is not None and self.grad_scaler.is_enabled():
            LossScale(self.grad_scaler, self).settle()  # a scaler with a step on record refuses to be pickled
        own = (
            "_estimator",
            "_metric",
            "_parts",
            "_counters",
            "_closure_names",
            "_roles",
            *options.RUNTIME_RULES,
        )
        return (
            super().__getstate__()
            | {name: getattr(self, name) for name in own}
            | dict.fromkeys(self._closure_names)
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # which `load_state_dict` calls too
        if "_parts" in state:
            vars(self).pop("_surroundings", None)
            self._roles = state.get("_roles", {})
            self._forget()


def require_optimizer(optimizer: Any) -> ProxOptimizer:
    """The torchprox optimizer itself, also from inside Lightning's or Accelerate's wrapper."""
    inner = frameworks.unwrapped(optimizer)
    if not isinstance(inner, ProxOptimizer):
        raise TypeError(
            f"optimizer must be one of torchprox's, got {type(optimizer).__name__}; "
            "ProxAdamW and ProxSGD stand in for torch's AdamW and SGD"
        )
    if inner is not optimizer:
        inner._take_settings_from(optimizer)
    return inner
