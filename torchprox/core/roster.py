"""Which parameters train, and their state. It is worked out again only when something has changed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.vectors import Vector

Group = dict[str, Any]
State = dict[str, Any]
Layout = dict[str, Callable[[Tensor], Tensor]]
"""The state tensors of a parameter, each with the function that makes it from the weights."""

_KIND = attrgetter("requires_grad", "dtype", "device")


@dataclass(slots=True)
class Cohort:
    """The parameters that one multi-tensor update can serve: same group, device, dtype and age."""

    group: Group
    indices: list[int]
    age: int
    """How many steps these parameters have had since their state was made."""
    is_complex: bool = False
    prox_plan: Any = None
    """How the update last ran the group's prox."""

    def pick(self, vector: Vector) -> Vector:
        return vector if len(vector) == len(self.indices) else list(map(vector.__getitem__, self.indices))


def signature(groups: list[Group], state: dict[Tensor, State], layouts: Sequence[Layout]) -> list[Any]:
    """Equal for as long as a `Roster` stays right."""
    found: list[Any] = [*map(id, state.values()), *map(len, state.values()), *map(tuple, layouts)]
    for group in groups:
        found += [id(group), *map(id, group["params"]), *map(_KIND, group["params"])]
    return found


class Roster:
    """The trainable parameters, each with its group and a state that fits it. Making one changes nothing."""

    def __init__(
        self, groups: list[Group], state: dict[Tensor, State], layouts: Sequence[Layout], needs_closure: bool
    ) -> None:
        self.needs_closure = needs_closure
        self.signature: list[Any] | None = signature(groups, state, layouts)
        self.params: Vector = []
        self.owners: list[Group] = []
        self.states: list[State] = []
        self.frozen: Vector = []
        """Those whose state is outdated, and goes."""
        self.new_states: dict[Tensor, State] = {}
        for group, layout in zip(groups, layouts, strict=True):
            for param in group["params"]:
                # torch.optim also updates a bare tensor that needs no gradient but was given one.
                bare = not (param.requires_grad or needs_closure or isinstance(param, torch.nn.Parameter))
                if param.requires_grad or (bare and param.grad is not None):
                    self.params.append(param)
                    self.owners.append(group)
                    self.states.append(self._fitted(param, state.get(param), layout))
                elif needs_closure and state.get(param):
                    self.frozen.append(param)
                if bare or self.new_states or self.frozen:
                    self.signature = None
        self.dtypes = list(map(vectors.working_dtype, self.params))
        self.narrow = [place for place, param in enumerate(self.params) if param.dtype in vectors.NARROW]
        self.sharded = any(map(shards.is_sharded, self.params))
        self.devices = {param.device for param in self.params if not (param.is_cpu or param.is_meta)}
        self.device_types = {"cpu", *(device.type for device in self.devices)}
        self._cohorts: tuple[list[bool], list[Cohort]] = [], []

    def _fitted(self, param: Tensor, stored: State | None, layout: Layout) -> State:
        x, dtype = shards.local(param), vectors.working_dtype(param)
        layout = layout if dtype is x.dtype else {**layout, "master": Tensor.clone}
        state: State = {"step": 0, "used": False} | (stored or {})
        for key in [
            key for key, value in state.items() if vectors.is_real_state(value) and key not in layout
        ]:
            del state[key]
        for key, make in layout.items():
            if key not in state:
                made = make(x.to(dtype))
                state[key] = shards.wrap(made.clone() if made is x else made, param)
            elif (state[key].dtype, shards.local(state[key]).device) != (dtype, x.device):
                state[key] = shards.wrap(shards.local(state[key]).to(x.device, dtype), param)
        if stored and state.keys() == stored.keys() and all(state[key] is stored[key] for key in layout):
            return stored
        self.new_states[param] = state
        return state

    def weights(self) -> Vector:
        """This rank's weights in the working precision: copies of half-precision ones, else themselves."""
        x = list(map(shards.local, self.params) if self.sharded else self.params)
        if self.narrow:
            masters = [shards.local(self.states[place]["master"]) for place in self.narrow]
            widened = vectors.widened([x[place] for place in self.narrow], masters)
            for place, tensor in zip(self.narrow, widened, strict=True):
                x[place] = tensor
        return x

    def cohorts(self, received: list[bool]) -> list[Cohort]:
        """The parameters to update. As in torch, one that has never had a gradient is left alone."""
        if received != self._cohorts[0]:
            found: dict[tuple[Any, ...], Cohort] = {}
            for place, (state, group, param) in enumerate(
                zip(self.states, self.owners, self.params, strict=True)
            ):
                if received[place] or (self.needs_closure and state["used"]):
                    key = (id(group), param.device, self.dtypes[place], state["step"])
                    found.setdefault(key, Cohort(group, [], 0, param.is_complex())).indices.append(place)
            self._cohorts = list(received), list(found.values())
        for cohort in self._cohorts[1]:
            cohort.age = self.states[cohort.indices[0]]["step"]
        return self._cohorts[1]
