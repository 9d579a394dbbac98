"""One step in the making.

Its counters and new state are staged here. The update writes in place, and `Step.commit` follows at once.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.evaluation.evaluator import Closure, Evaluator
from torchprox.core.evaluation.generators import draw_bits
from torchprox.core.evaluation.modules import Modules
from torchprox.core.mode import Mode
from torchprox.core.trainable import Cohort, Group, Layout, OwnShape, State, TrainableParams
from torchprox.core.vectors import Vector

__all__ = ["Cohort", "Group", "Layout", "OwnShape", "Restraint", "State", "Step", "Workspace"]

_AGE = itemgetter("step")


class Restraint(NamedTuple):
    """What a density budget adds to one parameter's prox in one step. Tensors are this rank's part.

    Attributes:
        keep: Where the weights may be nonzero, if not everywhere.
        l1: The strength of an L1 penalty, for all entries or for each.
    """

    keep: Tensor | None = None
    l1: float | Tensor = 0.0


@dataclass
class Workspace:
    """What an optimizer keeps from step to step, and never saves.

    Attributes:
        modules: The modules that the closures have been seen to run.
        trainable: The last step's trainable parameters.
        held: The parameters under a density budget. Each has its support once that is final, else ``None``.
        restraints: What budgets ask of the coming step.
        cache: Room for what a part can rebuild at any time. It is not rolled back.
        copies_gradients: Whether the closure is known to reuse the memory of its gradients.
        grad_norm: That of the last step's estimate before clipping, if it was clipped.
    """

    modules: Modules = field(default_factory=Modules)
    trainable: TrainableParams | None = None
    held: dict[Tensor, Tensor | None] = field(default_factory=dict)
    restraints: dict[Tensor, Restraint] = field(default_factory=dict)
    cache: dict[str, Any] = field(default_factory=dict)
    copies_gradients: bool = False
    grad_norm: Tensor | None = None

    def forget_state(self) -> None:
        """Drop what was derived from the optimizer's state, which has been replaced."""
        self.trainable = None
        self.cache = {}


class Step:
    """The trainable parameters, and the vectors and counters that a method works on.

    ``step[name]`` is a vector of this rank's tensors: ``"x"`` for the weights, a gradient evaluated in
    this step, or a key of the per-parameter state. A part never writes into one; it calls `keep`.

    Attributes:
        settings: The first group, for the settings that hold for all.
        counters: The parts' shared counters. A part changes only its own.
        number: k, counted from 0.
        inputs: The closures, and the extra arguments of ``step``.
        restarted: True in the first step, and when the set of trainable parameters has changed.
        at_snapshot: Whether x is the snapshot, taken in this step. Then ``snapshot_loss`` is its loss.
        moved: Whether the step starts from another point than the weights.
        edited: Whether the user is known to have changed the weights since the last step.
        after_overflow: Whether this is a second try, because the gradient at the weights was not finite.
        step_size: The automatic step size, which multiplies ``lr``. It is 1 where ``lr`` is given.
        longest_step: What no metric's step should exceed.
        held: See `Workspace`, as for ``restraints``, ``cache`` and ``grad_norm``.
    """

    committed = False
    at_snapshot = False
    snapshot_loss: Any = None
    moved = False
    edited = False
    after_overflow = False
    step_size = 1.0
    longest_step = math.inf
    grad_norm: Tensor | None = None

    def __init__(
        self,
        groups: list[Group],
        state: dict[Tensor, State],
        mode: Mode,
        counter_names: Iterable[str],
        workspace: Workspace,
        evaluator: Evaluator,
        inputs: dict[str, Any],
    ) -> None:
        self.groups = groups
        self.settings = groups[0]
        self.mode = mode
        self.counters = {name: self.settings[name] for name in counter_names}
        self.number: int = self.settings["step"]
        self.held = workspace.held
        self.restraints = workspace.restraints
        self.cache = workspace.cache
        self.evaluator = evaluator
        self.inputs = inputs

        self.trainable = trainable = evaluator.trainable
        self.params = trainable.params
        self.owners = trainable.owners
        self.states = trainable.states
        has_new_params = 0 in map(_AGE, trainable.states)
        self.restarted = has_new_params or bool(trainable.frozen)
        self.vectors = {"x": trainable.weights()}

        self._optimizer_state = state
        self._kept: dict[str, Vector] = {}
        self._recorded: list[tuple[Group | State, str, Any]] = []

    def __getitem__(self, name: str) -> Vector:
        if name not in self.vectors:
            self.vectors[name] = self.stored(name)
        return self.vectors[name]

    def __setitem__(self, name: str, vector: Vector) -> None:
        """Name a vector for the rest of this step."""
        self.vectors[name] = vector

    def gather(self, names: list[str], cohort: Cohort) -> dict[str, Vector]:
        """A cohort's part of these vectors."""
        return {name: cohort.pick(self[name]) for name in names}

    def stored(self, key: str) -> Vector:
        """A state vector as the last step left it. It has ``None`` for a parameter without this key."""
        if self.states and not any(key in state for state in self.states):
            raise KeyError(
                f"there is no vector {key!r}; declare it in the part's layout, or evaluate it first"
            )
        tensors: list[Any] = [state.get(key) for state in self.states]
        return [shards.local(tensor) for tensor in tensors] if self.trainable.sharded else tensors

    def keep(self, key: str, vector: Vector, *, next_step: bool = False) -> None:
        """Replace a state vector once the step succeeds. Unless ``next_step``, this step sees the new one."""
        self._kept[key] = vector
        if not next_step:
            self.vectors[key] = vector

    def scratch(self, name: str) -> Vector:
        """An uninitialised vector that is reused from step to step."""
        made_for, vector = self.cache.get(name, (None, []))
        if made_for is not self.trainable:
            vector = [torch.empty_like(x) for x in self["x"]]
            self.cache[name] = (self.trainable, vector)
        return list(vector)

    def record(self, owner: Group | State, key: str, value: Any) -> None:
        """Set one of a group's own counters, or an entry of one parameter's state, once the step succeeds."""
        self._recorded.append((owner, key, value))

    def move(self, point: Vector) -> None:
        """Take the step from ``point`` in place of the current weights."""
        self.vectors["x"] = vectors.clone(point)
        self.moved = True

    def on_supports(self, gradient: Vector) -> Vector:
        """A gradient without its entries for the weights that a budget holds at zero."""
        supports = [self.held.get(param) for param in self.params]
        pairs = zip(gradient, supports, strict=True)
        return [part if support is None else part * support.to(part.device) for part, support in pairs]

    def draw(self, purpose: str) -> float:
        """A uniform number in [0, 1), equal on all ranks and on a retry."""
        return draw_bits(self.settings["seed"], self.number, purpose) / 2**53

    def dot(self, left: Vector, right: Vector) -> float:
        """The inner product of two vectors, over all ranks' shards."""
        return vectors.dot(left, right, self.params).item()

    def norm(self, vector: Vector) -> float:
        return math.sqrt(self.dot(vector, vector))

    def evaluate(self, name: str, at: str = "x", *, extra: bool = False) -> None:
        """Put the minibatch gradient at the point ``at`` under ``name``.

        An ``extra`` evaluation leaves no trace in buffers or logs. The step's last one is not extra.
        """
        self.vectors[name] = self.evaluator.minibatch(self._point(at), extra)

    def evaluate_other(self, name: str, at: str = "x", closure: Closure | None = None) -> Vector:
        """The gradient of the input ``name``, such as ``"full_closure"``, or of a ``closure`` around it."""
        if name != "closure" and self.inputs.get(name) is None:
            raise RuntimeError(
                f"this step needs {name}, which is None; set optimizer.{name} first. "
                "(Pickling and deepcopy leave closures out.)"
            )
        return self.evaluator.other(closure or self.inputs[name], name, self._point(at))

    def _point(self, name: str) -> Vector | None:
        """The vector to put into the parameters, or ``None`` if they hold it already."""
        if name == "x" and not self.moved:
            return None
        return self[name]

    def commit(self) -> None:
        """Make the staged state, the counters and the updated weights the optimizer's own."""
        self._commit_state()
        self._commit_weights()
        self.counters["step"] += 1
        for group in self.groups:
            group.update(self.counters)
        for owner, key, value in self._recorded:
            owner[key] = value
        self.restraints.clear()
        torch.clear_autocast_cache()
        self.committed = True

    def _commit_state(self) -> None:
        trainable = self.trainable
        for key, vector in self._kept.items():
            for state, param, tensor in zip(self.states, self.params, vector, strict=True):
                state[key] = shards.wrap(tensor, param)
        for state, received in zip(self.states, self.evaluator.received, strict=True):
            if received:
                state.pop("used", None)
            if received or trainable.needs_closure:
                state["step"] += 1
        self._optimizer_state.update(trainable.new_states)
        for param in trainable.frozen:
            del self._optimizer_state[param]

    def _commit_weights(self) -> None:
        """The update wrote into x, which is the parameters themselves unless it was moved or widened."""
        x = self.vectors["x"]
        copies = range(len(x)) if self.moved else self.trainable.narrow
        if copies:
            vectors.copy_([shards.local(self.params[place]) for place in copies], vectors.pick(x, copies))
        for place in self.trainable.narrow:
            self.states[place]["master"] = shards.wrap(x[place], self.params[place])

    def roll_back(self, *, random_state: bool) -> None:
        """Undo what the evaluations and a half-written update have done. A committed step stays."""
        if not self.committed:
            self.evaluator.undo(random_state=random_state)
        if self.trainable.needs_closure:
            self.evaluator.clear()
