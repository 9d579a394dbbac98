"""One step in the making. Everything is staged here, and nothing changes before `Step.commit`."""

from __future__ import annotations

import math
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.evaluation.evaluator import Closure, Evaluator
from torchprox.core.evaluation.generators import draw_bits
from torchprox.core.roster import Cohort, Group, Layout, Roster, State
from torchprox.core.vectors import Vector

__all__ = ["Cohort", "Group", "Layout", "State", "Step"]

_AGE = itemgetter("step")


class Step:
    """The trainable parameters, and the vectors and counters that a method works on.

    ``step[name]`` is a vector of this rank's tensors: ``"x"`` for the weights, a gradient evaluated in
    this step, or a key of the per-parameter state. A part never writes into one; it calls `keep`.

    Attributes:
        settings: The first group, for the settings that hold for all.
        counters: The parts' shared counters. A part changes only its own.
        number: k, counted from 0.
        inputs: The closures, and the extra arguments of ``step``.
        restarted: Whether the set of trainable parameters has changed, which outdates any snapshot.
        at_snapshot: Whether x is the snapshot, taken in this step. Then ``snapshot_loss`` is its loss.
        moved: Whether the step starts from another point than the weights.
        retreats: Whether that is the last snapshot, because the gradient at the weights overflows.
        step_size: The automatic step size, which multiplies ``lr``. No step should exceed ``longest_step``.
        held: The supports outside which a density budget holds parameters at zero.
        cache: Room for what a part can rebuild at any time. Never saved, and not rolled back.
    """

    committed = at_snapshot = moved = retreats = False
    step_size, longest_step = 1.0, math.inf
    snapshot_loss: Any = None

    def __init__(self, optimizer: Any, roster: Roster, evaluator: Evaluator, inputs: dict[str, Any]) -> None:
        self.groups: list[Group] = optimizer.param_groups
        self.settings = settings = self.groups[0]
        self.counters = dict(
            zip(optimizer._counters, map(settings.__getitem__, optimizer._counters), strict=True)
        )
        self.number: int = settings["step"]
        self.roster, self.evaluator, self.inputs = roster, evaluator, inputs
        self.params, self.owners, self.states = roster.params, roster.owners, roster.states
        self.restarted = bool(roster.frozen) or 0 in map(_AGE, roster.states)
        self.held: dict[Tensor, Tensor] = optimizer._held
        self.cache: dict[str, Any] = optimizer._cache
        self.vectors = {"x": roster.weights()}
        self._all_state: dict[Tensor, State] = optimizer.state
        self._kept: dict[str, Vector] = {}
        self._recorded: list[tuple[Group, str, Any]] = []

    def __getitem__(self, name: str) -> Vector:
        if name not in self.vectors:
            self.vectors[name] = self.stored(name)
        return self.vectors[name]

    def __setitem__(self, name: str, vector: Vector) -> None:
        """Name a vector for the rest of this step."""
        self.vectors[name] = vector

    def gather(self, names: list[str], cohort: Cohort) -> dict[str, Vector]:
        """A cohort's part of these vectors."""
        found, everything = {}, len(cohort.indices) == len(self.params)
        for name in names:
            vector = self.vectors[name] if name in self.vectors else self.stored(name)
            found[name] = vector if everything else cohort.pick(vector)
        return found

    def stored(self, key: str) -> Vector:
        """A state vector as the last step left it."""
        if self.states and key not in self.states[0]:
            raise KeyError(
                f"there is no vector {key!r}; declare it in the part's layout, or evaluate it first"
            )
        tensors = map(itemgetter(key), self.states)
        return list(map(shards.local, tensors) if self.roster.sharded else tensors)

    def keep(self, key: str, vector: Vector, *, next_step: bool = False) -> None:
        """Replace a state vector, for this step too unless ``next_step``."""
        self._kept[key] = vector
        if not next_step:
            self.vectors[key] = vector

    def scratch(self, name: str) -> Vector:
        """An uninitialised vector that is reused from step to step."""
        if name not in self.cache or self.cache[name][0] is not self.roster:
            self.cache[name] = self.roster, list(map(torch.empty_like, self["x"]))
        return list(self.cache[name][1])

    def record(self, group: Group, key: str, value: Any) -> None:
        """Set one of a group's own counters once the step has succeeded."""
        self._recorded.append((group, key, value))

    def move(self, point: Vector) -> None:
        """Take the step from ``point`` in place of the current weights."""
        self.vectors["x"], self.moved = vectors.clone(point), True

    def retreat(self) -> None:
        self.move(self.stored("snapshot"))
        self.retreats = True

    def draw(self, purpose: str) -> float:
        """A uniform number in [0, 1), equal on all ranks and on a retry."""
        return draw_bits(self.settings["seed"], self.number, purpose) / 2**53

    def dot(self, left: Vector, right: Vector) -> float:
        return vectors.dot(left, right, self.params).item()

    def evaluate(self, name: str, at: str = "x", *, extra: bool = False) -> None:
        """Put the minibatch gradient at the point ``at`` under ``name``. The last call is not ``extra``."""
        self.vectors[name] = self.evaluator.minibatch(self[at] if at != "x" or self.moved else None, extra)

    def evaluate_other(self, name: str, at: str = "x", closure: Closure | None = None) -> Vector:
        """The gradient of the input ``name``, or of a ``closure`` that wraps it."""
        if self.inputs.get(name) is None:
            raise RuntimeError(
                f"this step needs {name}, which is None; set optimizer.{name} first. "
                "(Pickling and deepcopy leave closures out.)"
            )
        point = self[at] if at != "x" or self.moved else None
        return self.evaluator.fresh(closure or self.inputs[name], name, point)

    def commit(self) -> None:
        """Make the staged state, the counters and the updated weights the optimizer's own."""
        roster, x = self.roster, self.vectors["x"]
        for key, vector in self._kept.items():
            for state, param, tensor in zip(self.states, self.params, vector, strict=True):
                state[key] = shards.wrap(tensor, param) if roster.sharded else tensor
        for state, received in zip(self.states, self.evaluator.received, strict=True):
            state["used"] |= received
            state["step"] += roster.needs_closure or received
        if places := range(len(x)) if self.moved else roster.narrow:
            vectors.copy_([shards.local(self.params[i]) for i in places], [x[i] for i in places])
            for place in roster.narrow:
                self.states[place]["master"] = shards.wrap(x[place], self.params[place])
        self._all_state.update(roster.new_states)
        for param in roster.frozen:
            del self._all_state[param]
        self.counters["step"] += 1
        for group in self.groups:
            group.update(self.counters)
        for group, key, value in self._recorded:
            group[key] = value
        torch.clear_autocast_cache()
        self.committed = True
