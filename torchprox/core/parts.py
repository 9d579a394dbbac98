"""The parts that a method is made of: an estimator, a metric, and the group's prox."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Sequence
from contextlib import AbstractContextManager
from dataclasses import InitVar, dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeVar

from torch import Tensor

from torchprox.core.mode import Mode
from torchprox.core.step import Cohort, Group, Layout, State, Step
from torchprox.core.vectors import Terms, Vector
from torchprox.prox import hooks
from torchprox.prox.base import Hook, Number, Operator
from torchprox.prox.builtin import Builtin
from torchprox.roles import Role

Probe = Callable[[], AbstractContextManager[Step]]
"""Opens a step that can evaluate gradients and is never committed."""


class Part:
    """A piece of a method. It declares its state and keeps none itself, so the core can save it all."""

    counters: ClassVar[dict[str, Any]] = {}
    """Plain values shared by all groups, with their first values; read and set in ``step.counters``."""
    group_counters: ClassVar[dict[str, Any]] = {}
    """Plain values that each group has its own of; set with ``step.record``."""

    def counters_in(self, mode: Mode) -> dict[str, Any]:
        """The shared counters that the part needs in this mode."""
        return self.counters

    def layout(self, group: Group) -> Layout:
        """The tensors kept per parameter."""
        return {}

    def check(self, group: Group) -> None:
        """Raise ``ValueError`` if this part cannot serve the group."""

    def begin(self, step: Step) -> None:
        """Do what must come before any part's `prepare`."""

    def prepare(self, step: Step) -> None:
        """Do what comes before the minibatch is evaluated, such as taking a snapshot."""

    def observe(self, step: Step) -> None:
        """Look at the minibatch's results before the update."""

    def conclude(self, step: Step) -> None:
        """Look at the new weights, once the step has been committed."""

    def weights_edited(self, groups: list[Group]) -> None:
        """React to a budget having changed the weights since the last step."""

    def can_recover(self, probe: Probe) -> bool:
        """Whether the step that has just met a gradient that is not finite can succeed after `recover`."""
        return False

    def recover(self, step: Step) -> None:
        """Set up the second try of such a step."""


def all_counters(parts: Sequence[Part], mode: Mode) -> dict[str, Any]:
    """The counters that all groups share, with their first values."""
    counters = {"step": 0}
    for part in parts:
        counters.update(part.counters_in(mode))
    return counters


@dataclass(slots=True)
class Estimate:
    """A cohort's gradient estimate, as coefficients of the step's named vectors."""

    terms: dict[str, float]
    store: str | None = None
    """A state vector that receives the estimate."""
    remember: bool = False
    """Whether ``"previous"`` receives the weights from before the update."""
    inertia: float | None = None
    """The step starts from ``x + inertia · (x − previous)``."""
    mixing: float = 1.0
    """The step ends at ``previous + mixing · (x − previous)``."""
    recurring: bool = True
    """Whether most steps have this form. A rare form is not worth compiling."""
    steady: InitVar[bool] = True
    """The name that `recurring` was released under."""

    def __post_init__(self, steady: bool) -> None:
        self.recurring &= steady


class Gradient(NamedTuple):
    """One term of an estimate: ``coefficient · ∇f``, with the raw gradient in ``step[name]``."""

    coefficient: float
    name: str
    decay_at: str | None = None
    """The point that weight decay acts on in this term. ``None`` where it cancels or is decoupled."""


def gradient_terms(group: Group, *gradients: Gradient | tuple[float, str, str | None]) -> dict[str, float]:
    """The terms of a sum of gradients, with the group's ``maximize`` and ``weight_decay``."""
    sign = -1.0 if group["maximize"] else 1.0
    weight_decay = group["weight_decay"]
    terms: dict[str, float] = {}
    for coefficient, name, point in gradients:
        terms[name] = terms.get(name, 0.0) + sign * coefficient
        if weight_decay and point:
            terms[point] = terms.get(point, 0.0) + weight_decay * coefficient
    return terms


class Estimator(Part, ABC):
    """Says where to evaluate the closure, and how the results make the estimate v."""

    def needs_closure(self, groups: list[Group]) -> bool:
        return True

    def evaluate(self, step: Step) -> None:
        """Evaluate the minibatch: reference points first, and last the current point, as ``"grad"``."""
        step.evaluate("grad")

    @abstractmethod
    def estimate(self, step: Step, cohort: Cohort) -> Estimate: ...


Precondition = Callable[[dict[str, Vector], dict[str, Number], Terms], tuple[Terms, Number | Vector]]
"""From the named vectors, the named numbers and the estimate, to a direction and its step sizes.

It must be elementwise, as it is given slices of the vectors.
"""


@dataclass(slots=True)
class Scaling:
    """How a metric moves one cohort."""

    precondition: Precondition | None
    """``None`` if `Metric.solve` has put the new weights in ``step["solution"]``."""
    numbers: dict[str, float] = field(default_factory=dict)
    vectors: tuple[str, ...] = ()
    """The vectors that the kernel needs for it, and may update."""
    diagonal: bool = False
    """Whether the step sizes differ between coordinates. If not, the step is ``numbers["lr"]``."""
    decay: float | None = None
    """Multiplies the weights before the move: decoupled weight decay."""
    max_prox_move: float | None = None
    """The furthest that the prox may move a weight, where the step sizes have no bound."""

    @property
    def is_solved(self) -> bool:
        return self.precondition is None


class Curvature(NamedTuple):
    """What a diagonal metric divides ``lr`` by: ``factor · values^power + eps``, entry by entry."""

    values: Tensor
    power: float
    factor: Callable[[], float] = lambda: 1.0
    """A function, as reading it may wait for a device."""
    eps: float = 0.0

    def of(self, part: Tensor) -> Tensor:
        """The curvature at a part of `values`."""
        return part.float().pow(self.power).mul_(self.factor()).add_(self.eps)


def adam_curvature(second_moment: Tensor, beta2: Number, steps: Number, eps: float) -> Curvature:
    """``√v̂ + eps``."""

    @functools.cache
    def bias_correction() -> float:
        return (1 - float(beta2) ** max(float(steps), 1)) ** -0.5

    return Curvature(second_moment, 0.5, bias_correction, eps)


class Metric(Part, ABC):
    """Chooses the step sizes, in which the prox is also taken."""

    decoupled = False
    """Whether it applies the weight decay, as AdamW does, in place of the estimator."""
    steps_by_lr: ClassVar[bool] = False
    """Whether a steady gradient of any size moves a weight by about ``lr``."""
    outgrows_lr: ClassVar[bool] = False
    """Whether it soon fits steps of its own, so that a small ``lr`` does no harm."""
    takes_restraints: ClassVar[bool] = False
    """Whether `solve` takes a budget's mask and penalty from ``step.restraints``."""

    def extend_layout(self, shared: Layout, group: Group, under_budget: Container[Tensor]) -> list[Layout]:
        """For each of the group's parameters, the ``shared`` layout and what depends on the tensor."""
        return [shared] * len(group["params"])

    @abstractmethod
    def scaling(self, step: Step, cohort: Cohort) -> Scaling: ...

    def solves(self, step: Step) -> bool:
        """Whether this step is not elementwise, so that `solve` must run."""
        return False

    def solve(self, step: Step, cohorts: list[Cohort]) -> None:
        """Compute ``step["solution"]`` from ``step["estimate"]`` and ``step["start"]``.

        The start is x after decoupled weight decay and inertia.
        """
        raise NotImplementedError

    def curvature(self, group: Group, state: State, param: Tensor) -> Curvature | None:
        """What the metric divides ``lr`` by for this rank's part of a parameter, if that differs by entry."""
        return None


def active_prox(group: Group) -> Hook | None:
    """The group's prox, as it applies now.

    A density budget lifts penalties and keeps constraints. A user's prox may be either or both, so it is
    called with a step of zero, at which a penalty does nothing and a constraint still projects.
    """
    prox = group["prox"]
    if prox is None or group["penalize"]:
        return prox
    if isinstance(prox, Operator) and prox.constraint:
        return prox
    if isinstance(prox, Builtin) and all(isinstance(term, Builtin) for term in getattr(prox, "terms", ())):
        return prox.constraint_part()
    return _Lifted(prox)


Prox = TypeVar("Prox")


def for_layer(prox: Prox, role: Role) -> Prox | Operator:
    """The prox, told which axis of a weight holds its layer's inputs."""
    return prox.for_layer(role) if isinstance(prox, Builtin) else prox


def proxes(step: Step) -> list[Hook | None]:
    """The prox that applies now to each of the step's parameters."""
    pairs = zip(step.owners, step.trainable.roles, strict=True)
    return [for_layer(active_prox(group), role) for group, role in pairs]


@dataclass(frozen=True)
class _Lifted:
    """A user's prox without its penalty."""

    hook: Hook

    def __call__(self, x: Tensor, step: Number) -> Tensor:
        return hooks.apply(self.hook, x, step * 0.0)

    def value(self, x: Tensor) -> float:
        return 0.0


def needs_one_step(prox: Hook | None) -> bool:
    """Whether the prox cannot take a step for each coordinate."""
    hook = prox.hook if isinstance(prox, _Lifted) else prox
    return isinstance(hook, Operator) and not hook.tensor_step
