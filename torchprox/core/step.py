"""One step in the making. Everything is staged here, and nothing changes before `Step.commit`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from torchprox.core import shards, vectors
from torchprox.core.evaluation import Closure, Evaluator
from torchprox.core.randomness import draw_bits
from torchprox.core.state import Layout, State, all_fit, staged
from torchprox.core.vectors import Vector

Group = dict[str, Any]


@dataclass(slots=True)
class Cohort:
    """The parameters that one multi-tensor update can serve: same group, device, dtype and age."""

    group: Group
    indices: list[int]
    age: int
    """How many steps these parameters have had since their state was made."""

    def pick(self, vector: Vector) -> Vector:
        return vector if len(vector) == len(self.indices) else [vector[i] for i in self.indices]


class Step:
    """The trainable parameters, and the vectors and counters that a method works on.

    ``step[name]`` is a vector of this rank's tensors: ``"x"`` for the weights, a gradient evaluated in
    this step, or a key of the per-parameter state. A part never writes into one; it calls `keep`.
    """

    evaluator: Evaluator
    closure: Closure

    def __init__(
        self,
        groups: list[Group],
        state: dict[Tensor, State],
        layout: Callable[[Group], Layout],
        counters: dict[str, Any],
        needs_closure: bool,
    ) -> None:
        self.groups = groups
        self.settings = groups[0]
        self.counters = {name: self.settings[name] for name in counters}
        self.number: int = self.counters["step"]
        """k, counted from 0."""
        self.inputs: dict[str, Any] = {}
        """The other closures, and the extra arguments of ``step``."""
        self.notes: dict[str, Any] = {}
        """What the parts tell each other within this step."""
        self.params: Vector = []
        self.owners: list[Group] = []
        self.states: list[State] = []
        self.restarted = False
        """Whether the set of trainable parameters has changed, which outdates any snapshot."""
        self.committed = False
        self._needs_closure = needs_closure
        self._all_state = state
        self._new_states: dict[Tensor, State] = {}
        self._frozen: Vector = []
        self._kept: dict[str, Vector] = {}
        self._group_updates: list[tuple[Group, str, Any]] = []
        self._moved = False
        self._vectors: dict[str, Vector] = {"x": []}
        for group in groups:
            params = []
            for param in group["params"]:
                if param.requires_grad or not (needs_closure or _is_frozen(param)):
                    params.append(param)
                elif needs_closure and state.get(param):
                    self._frozen.append(param)
                    self.restarted = True
            self._admit(params, group, layout(group))

    def _admit(self, params: Vector, group: Group, keys: Layout) -> None:
        states: list[Any] = list(map(self._all_state.get, params))
        weights = list(shards.all_local(params))
        if not all_fit(weights, states, keys):
            for index, param in enumerate(params):
                weights[index], states[index] = staged(param, states[index], keys)
            self._new_states.update(zip(params, states, strict=True))
        self.restarted |= 0 in map(itemgetter("step"), states)
        self.params += params
        self.owners += [group] * len(params)
        self.states += states
        self._vectors["x"] += weights

    def __getitem__(self, name: str) -> Vector:
        if name not in self._vectors:
            self._vectors[name] = self.stored(name)
        return self._vectors[name]

    def __setitem__(self, name: str, vector: Vector) -> None:
        """Name a vector for the rest of this step."""
        self._vectors[name] = vector

    def stored(self, key: str) -> Vector:
        """A state vector as the last step left it."""
        return shards.all_local([state[key] for state in self.states])

    def keep(self, key: str, vector: Vector, *, next_step: bool = False) -> None:
        """Replace a state vector, for this step too unless ``next_step``."""
        self._kept[key] = vector
        if not next_step:
            self._vectors[key] = vector

    @property
    def cache(self) -> dict[str, Any]:
        """Room for what a part can rebuild at any time. Never saved, and not rolled back."""
        return self.evaluator.surroundings.cache

    def scratch(self, name: str) -> Vector:
        """An uninitialised vector that is reused from step to step."""
        key = [(x.shape, x.stride(), x.dtype, x.device) for x in self["x"]]
        if name not in self.cache or self.cache[name][0] != key:
            self.cache[name] = key, [torch.empty_like(x) for x in self["x"]]
        return list(self.cache[name][1])

    def record(self, group: Group, key: str, value: Any) -> None:
        """Set one of a group's own counters once the step has succeeded."""
        self._group_updates.append((group, key, value))

    def move(self, point: Vector) -> None:
        """Take the step from ``point`` in place of the current weights."""
        self._vectors["x"] = vectors.clone(point)
        self._moved = True

    def draw(self, purpose: str) -> float:
        """A uniform number in [0, 1), equal on all ranks and on a retry."""
        return draw_bits(self.settings["seed"], self.number, purpose) / 2**53

    def dot(self, left: Vector, right: Vector) -> float:
        return vectors.dot(left, right, self.params).item()

    def evaluate(self, name: str, at: str = "x", *, extra: bool = False) -> None:
        """Put the minibatch gradient at the point ``at`` under ``name``. The last call is not ``extra``."""
        self[name] = self.evaluator.minibatch(self.closure, self._point(at), extra=extra)

    def evaluate_other(self, name: str, at: str = "x", closure: Closure | None = None) -> Vector:
        """The gradient of the input ``name``, or of a ``closure`` that wraps it."""
        if self.inputs.get(name) is None:
            raise RuntimeError(
                f"this step needs {name}, which is None; set optimizer.{name} first. "
                "(Pickling and deepcopy leave closures out.)"
            )
        return self.evaluator.fresh(closure or self.inputs[name], name, self._point(at))

    def _point(self, name: str) -> Vector | None:
        return None if name == "x" and not self._moved else self[name]

    def cohorts(self) -> list[Cohort]:
        """The parameters to update. As in torch, one that has never had a gradient is left alone."""
        found: dict[tuple[Any, ...], Cohort] = {}
        received = self.evaluator.received
        for index, (state, group, x) in enumerate(zip(self.states, self.owners, self["x"], strict=True)):
            if received[index] or (self._needs_closure and state["used"]):
                key = (id(group), x.is_cpu or x.device, x.dtype, state["step"])
                if key not in found:
                    found[key] = Cohort(group, [], state["step"])
                found[key].indices.append(index)
        return list(found.values())

    def attach_state(self) -> None:
        """Hand the staged per-parameter state to the optimizer."""
        self._all_state.update(self._new_states)

    def commit(self) -> None:
        """Make the staged state, the counters and the updated weights the optimizer's own."""
        for key, vector in self._kept.items():
            for state, param, tensor in zip(self.states, self.params, vector, strict=True):
                state[key] = shards.wrap(tensor, param)
        for param, state, x, received in zip(
            self.params, self.states, self["x"], self.evaluator.received, strict=True
        ):
            state["used"] |= received
            state["step"] += self._needs_closure or received
            if self._moved or "master" in state:
                shards.local(param).copy_(x)
                if "master" in state:
                    state["master"] = shards.wrap(x, param)
        self.attach_state()
        for param in self._frozen:
            del self._all_state[param]
        self.counters["step"] += 1
        for group in self.groups:
            group.update(self.counters)
        for group, key, value in self._group_updates:
            group[key] = value
        torch.clear_autocast_cache()
        self.committed = True


def _is_frozen(param: Tensor) -> bool:
    """For a tensor that needs no gradient: ``torch.optim`` still updates a bare one that was given one."""
    return isinstance(param, torch.nn.Parameter) or param.grad is None
