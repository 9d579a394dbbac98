"""Which parameters train, and their state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.vectors import Vector
from torchprox.roles import Role


class OwnShape(NamedTuple):
    """A state tensor that is not shaped like its weight. It is real, and every rank holds all of it.

    Attributes:
        make: Called as ``make(*shape, dtype=, device=)``.
    """

    shape: tuple[int, ...]
    make: Callable[..., Tensor] = torch.zeros


Group = dict[str, Any]
State = dict[str, Any]
Layout = dict[str, Callable[[Tensor], Tensor] | OwnShape]
"""The state tensors of a parameter, each with the function that makes it from the weights."""
Layouts = Sequence[Sequence[Layout]]
"""For each group, the layout of each of its parameters."""

_KIND = attrgetter("requires_grad", "dtype", "device")


@dataclass(slots=True)
class Cohort:
    """The parameters that one multi-tensor update can serve: same group, device, dtype and age.

    Attributes:
        indices: Their places in a vector.
        age: How many steps they have had since their state was made.
        prox_plan: How the last update ran the group's prox.
    """

    group: Group
    indices: list[int]
    age: int
    is_complex: bool = False
    prox_plan: Any = None

    def pick(self, vector: list[Any]) -> list[Any]:
        """The cohort's part of a vector."""
        if len(vector) == len(self.indices):
            return vector
        return vectors.pick(vector, self.indices)


def signature(
    groups: list[Group], state: dict[Tensor, State], layouts: Layouts, needs_closure: bool
) -> list[Any]:
    """A summary that stays equal for as long as a `TrainableParams` of these arguments stays right."""
    summary: list[Any] = [needs_closure]
    summary += map(id, state.values())
    summary += map(len, state.values())
    for group, own_layouts in zip(groups, layouts, strict=True):
        summary.append(id(group))
        summary += map(tuple, own_layouts)
        summary += map(id, group["params"])
        summary += map(_KIND, group["params"])
    return summary


class TrainableParams:
    """The parameters that train, each with its group and a state that fits it. Making one changes nothing.

    Attributes:
        params: The parameters. ``owners``, ``states``, ``roles`` and ``dtypes`` are in the same order.
        owners: Each one's group.
        dtypes: Each one's working precision.
        narrow: The places of the half-precision ones, which have a float32 master copy.
        new_states: The states that were made or changed, which the optimizer takes when a step commits.
        frozen: The parameters that no longer train, whose state goes when a step commits.
        signature: ``None`` if this list serves for one step only.
    """

    def __init__(
        self,
        groups: list[Group],
        state: dict[Tensor, State],
        layouts: Layouts,
        roles: dict[Tensor, Role],
        needs_closure: bool,
    ) -> None:
        self.needs_closure = needs_closure
        self.params: Vector = []
        self.owners: list[Group] = []
        self.states: list[State] = []
        self.new_states: dict[Tensor, State] = {}
        self.frozen: Vector = []
        has_bare_tensors = False
        for group, own_layouts in zip(groups, layouts, strict=True):
            for param, layout in zip(group["params"], own_layouts, strict=True):
                is_bare = not needs_closure and _is_bare(param)
                has_bare_tensors |= is_bare
                if param.requires_grad or (is_bare and param.grad is not None):
                    self._add(param, group, state.get(param), layout)
                elif needs_closure and state.get(param):
                    self.frozen.append(param)

        self.signature: list[Any] | None = None
        if not (has_bare_tensors or self.new_states or self.frozen):
            self.signature = signature(groups, state, layouts, needs_closure)
        self.roles = [roles[param] for param in self.params]
        self.dtypes = [vectors.working_dtype(param) for param in self.params]
        self.narrow = [place for place, param in enumerate(self.params) if param.dtype in vectors.NARROW]
        self.sharded = any(map(shards.is_sharded, self.params))
        self.devices = {param.device for param in self.params if not (param.is_cpu or param.is_meta)}
        self.device_types = {"cpu", *(device.type for device in self.devices)}
        self._received: list[bool] = []
        self._cohorts: list[Cohort] = []

    def _add(self, param: Tensor, group: Group, stored: State | None, layout: Layout) -> None:
        state = _fitted_state(param, stored or {}, layout)
        if stored and _holds_the_same(state, stored):
            state = stored
        else:
            self.new_states[param] = state
        self.params.append(param)
        self.owners.append(group)
        self.states.append(state)

    def weights(self) -> Vector:
        """This rank's weights in the working precision: copies of half-precision ones, else themselves."""
        x = [shards.local(param) for param in self.params] if self.sharded else list(self.params)
        if self.narrow:
            masters = [shards.local(self.states[place]["master"]) for place in self.narrow]
            vectors.put(x, self.narrow, vectors.widened(vectors.pick(x, self.narrow), masters))
        return x

    def cohorts(self, received: list[bool]) -> list[Cohort]:
        """The parameters to update, given which of them have received a gradient in this step."""
        if received != self._received:
            self._received = list(received)
            self._cohorts = self._form_cohorts(received)
        for cohort in self._cohorts:
            cohort.age = self.states[cohort.indices[0]]["step"]
        return self._cohorts

    def _form_cohorts(self, received: list[bool]) -> list[Cohort]:
        """A two-point method counts a missing gradient as zero, unless the parameter has never had one."""
        found: dict[tuple[Any, ...], Cohort] = {}
        for place, param in enumerate(self.params):
            state = self.states[place]
            group = self.owners[place]
            if received[place] or (self.needs_closure and is_used(state)):
                key = (id(group), param.device, self.dtypes[place], state["step"])
                cohort = found.setdefault(key, Cohort(group, [], 0, param.is_complex()))
                cohort.indices.append(place)
        return list(found.values())


def is_used(state: State) -> bool:
    """Whether the parameter has ever had a gradient.

    The flag is there only until it has. Code that resizes torch's state expects tensors and ``step`` alone.
    """
    return "step" in state and state.get("used", True)


def _is_bare(param: Tensor) -> bool:
    """Whether it is a plain tensor that needs no gradient. ``torch.optim`` updates one that is given one."""
    return not param.requires_grad and not isinstance(param, torch.nn.Parameter)


def _fitted_state(param: Tensor, stored: State, layout: Layout) -> State:
    """The stored state with just the layout's tensors, on the parameter's device and in its precision."""
    x = shards.local(param)
    dtype = vectors.working_dtype(param)
    if dtype is not x.dtype:
        layout = {**layout, "master": Tensor.clone}
    state: State = {"step": 0} if "step" in stored else {"step": 0, "used": False}
    for key, value in stored.items():
        if key in layout or not vectors.is_real_state(value):
            state[key] = value
    for key, make in layout.items():
        if isinstance(make, OwnShape):
            if key not in state:
                state[key] = make.make(*make.shape, dtype=dtype.to_real(), device=x.device)
            state[key] = state[key].to(x.device, dtype.to_real())
            continue
        if key not in state:
            made = make(x.to(dtype))
            state[key] = shards.wrap(made.clone() if made is x else made, param)
            continue
        own = shards.local(state[key])
        if own.dtype != dtype or own.device != x.device:
            state[key] = shards.wrap(own.to(x.device, dtype), param)
    return state


def _holds_the_same(state: State, other: State) -> bool:
    return state.keys() == other.keys() and all(state[key] is other[key] for key in state)
