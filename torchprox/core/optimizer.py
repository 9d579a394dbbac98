"""The step that every method takes. A method supplies the parts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox import layers
from torchprox.core import checkpoint, groups, options
from torchprox.core.evaluation.discovery import discovering
from torchprox.core.evaluation.evaluator import Closure, Evaluator
from torchprox.core.evaluation.gradients import GradientsOverwritten, StartAgain
from torchprox.core.evaluation.loss_scale import LossScale, Overflow
from torchprox.core.hosts import calls, frameworks
from torchprox.core.hosts.guard import FrameworkGuard
from torchprox.core.lr_watch import LrWatch
from torchprox.core.mode import Mode
from torchprox.core.options import Rule
from torchprox.core.parts import Curvature, Estimator, Metric, Part, all_counters
from torchprox.core.schedules.drawn import DrawnIterate, load_drawn
from torchprox.core.step import Restraint, Step, Workspace
from torchprox.core.trainable import Group, Layout, TrainableParams, signature
from torchprox.core.update.plan import update_weights
from torchprox.roles import Role

_PICKLED = ("_estimator", "_metric", "_parts", "_mode", "_closure_names", "_roles", *options.RUNTIME_RULES)


class ProxOptimizer(torch.optim.Optimizer):
    """The base of all torchprox optimizers, which minimise ``f(x) + h(x)``.

    A step is all or nothing: if a closure or a prox raises, or a gradient is not finite, the weights,
    buffers, state and random state are as they were, and the step can be tried again.

    Keyword Args:
        prox (Operator or callable): Per group. One from `torchprox.prox`, or any ``hook(x, step)``.
        weight_decay (float): Per group. Part of the smooth term, except in `ProxAdamW` and `ProxShampoo`.
        maximize (bool): Per group. Maximise ``f − h``.
        max_grad_norm (float): Clips the combined estimate over all groups. `grad_norm` has it unclipped.
        model (nn.Module): The module whose buffers are restored after the extra evaluations. By default, the
            modules that the closure runs in the first step. In a distributed run, pass the DDP or FSDP2
            wrapper; otherwise it is looked for among all live objects.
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
        mode: Mode | None = None,
    ) -> None:
        closures = closures or {}
        options.refuse_unknown(type(self).__name__, shared, own=[*settings, *closures])
        defaults = {**options.SHARED_DEFAULTS, **shared, **settings}
        for name, rule in options.RUNTIME_RULES.items():
            setattr(self, name, rule(name, defaults.pop(name)))
        for name, rule in self._rules().items():
            defaults[name] = rule(name, defaults[name])
        if "betas" not in defaults:
            defaults.setdefault("momentum", None)  # OneCycleLR and CyclicLR insist on the key
        self._closure_names = tuple(closures)
        for name, closure in closures.items():
            setattr(self, name, options.closure(name, closure))

        self._estimator = estimator
        self._metric = metric
        self._parts = [*before, estimator, metric, drawn or DrawnIterate()]
        self._set_mode(mode or Mode())
        groups.refuse_taken_counters(self._parts, defaults)
        self._roles: dict[tuple[int, int], Role] = {}
        """By the number of the group and the place in it, as frameworks replace the parameters."""
        self._workspace = Workspace()
        self._guard = FrameworkGuard()
        self._lr_watch = LrWatch()
        super().__init__(params, defaults)

    def _set_mode(self, mode: Mode) -> None:
        self._mode = mode
        self._counters = all_counters(self._parts, mode)

    # ---- the step

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return what ``closure`` returned at the current point."""
        return self._step(closure)

    profile_hook_step = staticmethod(calls.with_hooks_if_any)  # type: ignore[assignment]

    def _step(self, closure: Closure | None, **inputs: Any) -> Any:
        """The body of `step`. ``inputs`` are the extra arguments of a method's own ``step``."""
        with torch.set_grad_enabled(False):
            if closure is None and calls.is_allocation_request(self):
                self.state.update(self._trainable().new_states)
                return None
            self._guard.check_call(self, closure)
            try:
                return self._take_step(closure, inputs)
            except FloatingPointError:
                # If a step size of our own choosing led here, the step is tried once more from the snapshot.
                probe = partial(self.probe, closure)
                rescuer = next((part for part in self._parts if part.can_recover(probe)), None)
                if rescuer is None:
                    raise
            return self._take_step(closure, inputs, rescuer)

    def _take_step(self, closure: Closure | None, inputs: dict[str, Any], rescuer: Part | None = None) -> Any:
        """Attempt the step until no evaluation asks to start again, which each cause does at most once."""
        while True:
            step = self._stage(closure, self._trainable(), inputs)
            if rescuer is not None:
                rescuer.recover(step)
            try:
                return self._attempt(step)
            except GradientsOverwritten:
                self._workspace.copies_gradients = True
            except StartAgain:
                pass

    def _attempt(self, step: Step) -> Any:
        """Evaluate, check the gradients, update and commit; or undo everything."""
        evaluator = step.evaluator
        try:
            self._evaluate(step)
            evaluator.check()
            if evaluator.has_batch:
                for part in self._parts:
                    part.observe(step)
                update_weights(step, self._estimator, self._metric, self.fused)
                for part in self._parts:
                    part.conclude(step)
                self._workspace.grad_norm = step.grad_norm
        except Overflow:  # the loss scale was too high, so this batch is skipped
            step.roll_back(random_state=False)
        except BaseException:  # also a request to start again
            step.roll_back(random_state=True)
            raise
        evaluator.finish()
        if step.committed:
            self._lr_watch.after(step, self._metric)
        return evaluator.loss

    def _evaluate(self, step: Step) -> None:
        """Let each part prepare, for example by taking a snapshot, and then get the minibatch's gradients."""
        evaluator = step.evaluator
        needs_closure = step.trainable.needs_closure
        watch = evaluator.modules.is_watching or (step.restarted and needs_closure)
        with discovering(evaluator, self.model, self._params()) if watch else nullcontext():
            if step.params:
                for part in self._parts:
                    part.begin(step)
                for part in self._parts:
                    part.prepare(step)
            if step.params and needs_closure:
                self._estimator.evaluate(step)
                if evaluator.has_batch is None:
                    raise RuntimeError("the estimator's last step.evaluate must leave out extra=True")
            else:
                step["grad"] = evaluator.accumulated()

    def _stage(self, closure: Closure | None, trainable: TrainableParams, inputs: dict[str, Any]) -> Step:
        """A new step, in which nothing has happened yet."""
        workspace = self._workspace
        scale = self._loss_scale()
        if scale is not None and closure is not None:  # without one, the gradients already carry the scale
            scale.settle()
        evaluator = Evaluator(closure, trainable, workspace.modules, scale, self.check_finite)
        evaluator.copies = workspace.copies_gradients
        for name in self._closure_names:
            if inputs.get(name) is None:
                inputs[name] = getattr(self, name)
        return Step(self.param_groups, self.state, self._mode, self._counters, workspace, evaluator, inputs)

    def _trainable(self) -> TrainableParams:
        """The parameters that train now. The last step's list serves for as long as it is right."""
        needs_closure = self.needs_closure
        layouts = [self._layouts(group) for group in self.param_groups]
        known = self._workspace.trainable
        if known is None or known.signature != signature(
            self.param_groups, self.state, layouts, needs_closure
        ):
            known = TrainableParams(self.param_groups, self.state, layouts, self.layer_roles(), needs_closure)
            self._workspace.trainable = known
            groups.warn_of_lifted_penalties(self.param_groups, self._workspace.held)
        return known

    def _layouts(self, group: Group) -> list[Layout]:
        """The state that the parts keep for each of the group's parameters."""
        shared: Layout = {}
        for part in self._parts:
            shared.update(part.layout(group))
        return self._metric.extend_layout(shared, group, self._workspace.held)

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _loss_scale(self) -> LossScale | None:
        if self.grad_scaler is None or not self.grad_scaler.is_enabled():
            return None
        return LossScale(self.grad_scaler, self)

    # ---- for users

    @property
    def needs_closure(self) -> bool:
        """Whether `step` must be given a closure."""
        return self._estimator.needs_closure(self.param_groups)

    @property
    def step_size(self) -> float:
        """The first group's ``lr``, or if that was left out, the measured step (0 until the first step)."""
        group = self.param_groups[0]
        if self._mode.automatic_step:
            return float(group["lr"] * group["automatic_step"])
        return float(group["lr"])

    @property
    def grad_norm(self) -> Tensor | None:
        """The norm that ``max_grad_norm`` met in the last step, before it clipped; ``None`` without it.

        Reading it does not wait for the device. In a variance-reduced method it is the estimate's norm.
        """
        return self._workspace.grad_norm

    def zero_grad(self, set_to_none: bool = True) -> None:
        if not set_to_none:
            super().zero_grad(set_to_none)
            return
        for group in self.param_groups:  # torch's version also opens a profiler range, at every evaluation
            for param in group["params"]:
                param.grad = None

    def load_drawn_iterate(self) -> None:
        """Replace the weights by the iterate that was drawn at random, for use when training is over."""
        load_drawn(self.param_groups[0], self.state)

    # ---- for the library's budgets and diagnostics

    def layer_roles(self) -> dict[Tensor, Role]:
        """Each parameter's role in its layer, as it was known when its group was added."""
        roles = {}
        for number, group in enumerate(self.param_groups):
            for place, param in enumerate(group["params"]):
                roles[param] = self._roles.get((number, place)) or layers.default_role(param)
        return roles

    @property
    def metric(self) -> Metric:
        """The part that chooses the step sizes, for its traits."""
        return self._metric

    def curvature(self, group: Group, param: Tensor) -> Curvature | None:
        """What each entry's step is divided by, if that differs between entries."""
        state = self.state.get(param)
        if not state or not state.get("step"):
            return None
        return self._metric.curvature(group, state, param)

    def hold(self, param: Tensor, support: Tensor | None) -> None:
        """Record that a budget covers ``param``, with this rank's part of its support once that is final."""
        self._workspace.held[param] = support

    def restrain(self, param: Tensor, restraint: Restraint) -> None:
        """Add to the prox of ``param`` in the coming step, under a metric that `Metric.takes_restraints`."""
        self._workspace.restraints[param] = restraint
        self._workspace.held.setdefault(param, None)  # an unpickled optimizer has not been told yet

    def weights_edited(self) -> None:
        """Tell the parts that a budget has changed the weights since the last step."""
        for part in self._parts:
            part.weights_edited(self.param_groups)

    @contextmanager
    def probe(self, closure: Closure | None) -> Iterator[Step]:
        """A step in which to evaluate gradients. It is never committed, and leaves ``.grad`` as it was."""
        grads = {param: param.grad for param in self._params()}
        no_state = [[Layout()] * len(group["params"]) for group in self.param_groups]
        trainable = TrainableParams(self.param_groups, self.state, no_state, self.layer_roles(), True)
        step = self._stage(closure, trainable, {})
        modules = step.evaluator.modules
        try:
            self.zero_grad()
            watch = (
                discovering(step.evaluator, self.model, list(grads)) if modules.is_watching else nullcontext()
            )
            with modules.outside_training(), watch:
                yield step
        finally:
            step.evaluator.undo()
            for param, grad in grads.items():
                param.grad = grad

    # ---- for frameworks

    @property
    def settable(self) -> tuple[str, ...]:
        """The attributes that a user may replace between steps, such as ``full_closure``."""
        return (*options.RUNTIME_RULES, *getattr(self, "_closure_names", ()))

    def __setattr__(self, name: str, value: Any) -> None:
        """Lightning's wrapper subclasses what it wraps, and would otherwise keep a new closure to itself."""
        target = frameworks.unwrapped(self) if name in self.settable else self
        object.__setattr__(target, name, value)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """``GradScaler.step`` reads this just before it calls `step`."""
        return self._guard.answer_scaler(self)

    # ---- groups

    def _rules(self) -> dict[str, Rule]:
        return options.GROUP_RULES | options.COMMON_RULES | self._group_rules | self._common_rules

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, or refuse it whole. Mid-run it starts cleanly and a new snapshot is taken.

        Where the step size is automatic, a group's ``lr`` is a factor on it.
        """
        common = self.param_groups[0] if self.param_groups else {**self._counters, **self.defaults}
        common_rules = options.COMMON_RULES | self._common_rules
        group = groups.adopt(param_group, common, common_rules, self._closure_names, self._metric.decoupled)
        checkpoint.leave_old_mode(group, self._mode)
        group.update({name: common[name] for name in self._counters})
        for part in self._parts:
            group.update(part.group_counters)
        group.update(format=checkpoint.FORMAT, method=self._method(), penalize=True)
        super().add_param_group(group)
        try:
            groups.drop_repeats(group)
            roles = {param: layers.recall(param) for param in group["params"]}
            groups.check(group, self._rules(), self._parts, roles)
        except BaseException:
            self.param_groups.pop()
            raise
        number = len(self.param_groups) - 1
        for place, role in enumerate(roles.values()):
            if role.name:
                self._roles[number, place] = role
        self._workspace.modules.watch_again()
        self._guard.inspect_again()

    def _method(self) -> str:
        """The name in checkpoints: that of the class that chose the parts, so subclasses can load them."""
        return next(cls for cls in type(self).__mro__ if ProxOptimizer in cls.__bases__).__name__

    # ---- checkpoints

    def state_dict(self) -> dict[str, Any]:
        """The state as plain data that ``torch.load(weights_only=True)`` reads."""

        def export(_: torch.optim.Optimizer, packed: dict[str, Any]) -> dict[str, Any]:
            return checkpoint.export(packed, self.param_groups, self._mode)

        with self.register_state_dict_post_hook(export, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a checkpoint, or raise ``ValueError`` and stay unchanged."""
        check_group = partial(groups.check, rules=self._rules(), parts=self._parts, roles=self.layer_roles())

        def restore(saved: Any) -> checkpoint.Restored:
            return checkpoint.restore(saved, self.param_groups, self._identity, check_group, self._layouts)

        with checkpoint.loaded_by(self, restore, self._install):
            super().load_state_dict(state_dict)

    def _install(self, restored: checkpoint.Restored) -> None:
        old_mode = self._mode
        old_counters = self._counters
        self._set_mode(restored.mode)
        for group, saved in zip(self.param_groups, restored.groups, strict=True):
            group.update(saved)
            groups.drop_absent_momentum(group)
            for name in old_counters.keys() - self._counters.keys():
                del group[name]
        if restored.mode.automatic_step != old_mode.automatic_step:  # a step became a factor, or the reverse
            first = self.param_groups[0]
            self.defaults["lr"] = first.get("initial_lr", first["lr"])
        self.state.update(restored.state)
        self._workspace.forget_state()
        self._guard.inspect_again()

    def __getstate__(self) -> dict[str, Any]:
        """Everything but the closures, which would still point at the original model."""
        scale = self._loss_scale()
        if scale is not None:
            scale.settle()  # a scaler with a step on record refuses to be pickled
        own = {name: getattr(self, name) for name in _PICKLED}
        return super().__getstate__() | own | dict.fromkeys(self._closure_names)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_parts" not in state:  # torch's load_state_dict calls this too
            super().__setstate__(state)
            return
        super().__setstate__(checkpoint.upgrade_pickle(state))
        self._set_mode(self._mode)
        self._workspace = Workspace()
        self._guard = FrameworkGuard()
        self._lr_watch = LrWatch()


def require_optimizer(optimizer: Any) -> ProxOptimizer:
    """The torchprox optimizer itself, also from inside Lightning's or Accelerate's wrapper."""
    inner = frameworks.unwrapped(optimizer)
    if not isinstance(inner, ProxOptimizer):
        raise TypeError(
            f"optimizer must be one of torchprox's, got {type(optimizer).__name__}; "
            "ProxAdamW and ProxSGD stand in for torch's AdamW and SGD"
        )
    if inner is not optimizer:
        frameworks.pass_on_settings(optimizer, inner)
    return inner
