"""What `sparsify` and `DensityBudget` share: following a ramp, and holding the support after it."""

from __future__ import annotations

import json
import math
import warnings
from abc import ABC, abstractmethod
from collections import defaultdict
from operator import is_
from typing import Any

import torch
from torch import Tensor

from torchprox.core import options
from torchprox.core.distributed import shards
from torchprox.core.optimizer import ProxOptimizer
from torchprox.layers import Role
from torchprox.prox.builtin import Builtin
from torchprox.sparsity import optimizers
from torchprox.sparsity.schedule import Ramp
from torchprox.sparsity.selection import penalty
from torchprox.sparsity.selection.covered import IDLE, Covered, apply_masks
from torchprox.sparsity.selection.structures import Structure

RULES = {
    "density": options.positive_fraction,
    "total_steps": options.count,
    "ramp": options.positive_fraction,
    "interval": options.count,
}


class Engine(ABC):
    """Takes some of an optimizer's weights to a density.

    A weight that starts training late, such as a thawed one, has a ramp of its own over the steps that are
    left. The weights of one ramp share one budget. A frozen weight is left alone, and is not counted.
    """

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        settings: dict[str, Any],
        structure: Structure,
        automatic: bool,
    ) -> None:
        self.optimizer = optimizer
        self._settings, self._structure, self._automatic = settings, structure, automatic
        self._steps = 0
        self._pace = 0.0
        self._members: dict[str, Covered] = {}
        self._params: list[Tensor] = []
        self._samples: dict[Covered, Tensor] = {}

    @abstractmethod
    def _find(self) -> dict[str, tuple[Tensor, Role]]:
        """The weights to cover, by a key that outlasts their replacement."""

    def _allowed(self, member: Covered) -> Tensor | None:
        """Where a member may be nonzero, if not everywhere."""
        return None

    @property
    def current_density(self) -> float:
        """The share of the weights that the schedule allows now."""
        return float(self._ramp(0).share(self._steps))

    def _ramp(self, joined: int, settings: dict[str, Any] | None = None) -> Ramp:
        given = settings or self._settings
        start = max(joined, given.get("start", 0))
        ramp = Ramp.over(start, given["total_steps"], given["ramp"], given["interval"], given["density"])
        return ramp._replace(first=given["first"]) if "first" in given and not joined else ramp

    def _ramps(self) -> dict[Ramp, list[Covered]]:
        """The members that are being trained, by their ramp."""
        joined = defaultdict(list)
        for member in self._members.values():
            if member.param.requires_grad:
                member.joined = self._steps if member.joined is None else member.joined
                joined[max(member.joined, self._settings.get("start", 0))].append(member)
            elif member.joined is not None and self._steps < self._ramp(member.joined).end:
                member.joined = None
        return {self._ramp(step): members for step, members in joined.items()}

    def _follow_parameters(self) -> None:
        """Keep up with groups that are added, and with parameters that are replaced or moved."""
        groups = self.optimizer.param_groups
        params = [param for group in groups for param in group["params"]]
        if len(params) != len(self._params) or not all(map(is_, params, self._params)):
            numbers = {param: number for number, group in enumerate(groups) for param in group["params"]}
            members = {}
            for key, (param, role) in self._find().items():
                if param in numbers:
                    members[key] = self._members.get(key) or self._admit(key, param, role, numbers[param])
                    members[key].follow(param)
            self._members, self._params = members, params
        for member in self._members.values():
            if member.keep.device != member.weights.device:
                member.follow(member.param)

    def _admit(self, key: str, param: Tensor, role: Role, group: int) -> Covered:
        prox = self.optimizer.param_groups[group].get("prox")
        if isinstance(prox, Builtin) and prox.constraint:
            zeros = torch.zeros(param.shape, dtype=param.dtype, device="cpu")
            if prox.value(zeros) == math.inf:
                warnings.warn(
                    f"the budget cuts weights after the prox, so they will not meet {prox!r}, which does not "
                    f"allow all zeros. Leave {role.name or 'these parameters'} out of the budget.",
                    stacklevel=5,
                )
        return Covered(param, role, group)

    # ---- a step

    def _before_step(self) -> None:
        """Note some weights, if the length of this step is needed to scale the penalty."""
        self._samples = {
            member: penalty.sample(member)
            for ramp, members in self._ramps().items()
            if self._automatic and ramp.projects(self._steps + 1)
            for member in members
            if self.optimizer.param_groups[member.group]["lr"]
        }

    @torch.no_grad()
    def _advance(self) -> None:
        ramps = self._ramps()
        self._steps += 1
        for ramp, members in ramps.items():
            for member in members:
                member.idle = member.idle and not optimizers.had_gradient(self.optimizer, member.param)
            if ramp.density < 1 and ramp.projects(self._steps):
                self._project(members, ramp.share(self._steps))
            if self._automatic and ramp.penalises(self._steps) and self._steps % penalty.EVERY == 0:
                self._penalise(members, self._structure.strength(ramp.density))
        self._cut(ramps)
        self._inform_optimizer(ramps)

    def _project(self, members: list[Covered], share: float) -> None:
        groups = self.optimizer.param_groups
        self._read_curvature(members)
        if self._samples:
            self._pace = penalty.measure_pace(self._samples, [float(group["lr"]) for group in groups])
            self._samples = {}
        for member in members:
            member.factor = (IDLE if member.idle else 1.0) / optimizers.base_rate(groups[member.group])
            member.allowed = self._allowed(member)
            member.keep = torch.empty_like(member.keep)  # a state dict may share the old one
        self._structure.select(members, share)
        for member in members:
            if member.allowed is not None:
                member.keep &= member.allowed
            member.allowed = None
        scale = penalty.measure_scale(members) if self._automatic else 0.0
        for member in members:
            member.scale = scale
        if isinstance(self.optimizer, ProxOptimizer):
            self.optimizer.weights_edited()

    def _read_curvature(self, members: list[Covered]) -> None:
        for member in members:
            group = self.optimizer.param_groups[member.group]
            member.curvature = optimizers.curvature(self.optimizer, group, member.param)

    def _penalise(self, members: list[Covered], strength: float) -> None:
        self._read_curvature(members)
        members = [
            m for m in members if not m.idle and m.role.form != "direction" and (self._pace or m.scale)
        ]
        for number, group in enumerate(self.optimizer.param_groups):
            own = [member for member in members if member.group == number]
            if own and not optimizers.has_own_penalty(self.optimizer, group):
                is_adam = own[0].curvature is not None and "betas" in group
                length = float(group["lr"]) * (1.0 if is_adam else self._pace * optimizers.noise_gain(group))
                with optimizers.precise_weights(self.optimizer, own) as weights:
                    self._structure.pull(
                        own, weights, penalty.EVERY * length * strength, self._steps // penalty.EVERY
                    )

    def _cut(self, ramps: dict[Ramp, list[Covered]]) -> None:
        holding = self._settings.get("keep_zeros")
        members = [m for ramp, own in ramps.items() if holding or self._steps > ramp.start for m in own]
        apply_masks([member.weights for member in members], [member.keep for member in members])
        torch.clear_autocast_cache()

    def _inform_optimizer(self, ramps: dict[Ramp, list[Covered]]) -> None:
        """Tell one of ours which supports are final, and lift the penalty of a group whose all are."""
        if not isinstance(self.optimizer, ProxOptimizer):
            return
        penalised: dict[int, bool] = {}
        for ramp, members in ramps.items():
            for member in members:
                self.optimizer.hold(member.param, member.keep if self._steps >= ramp.end else None)
                penalised[member.group] = penalised.get(member.group) or ramp.penalises(self._steps + 1)
        for number, on in penalised.items() if not self._settings.get("hold_only") else ():
            self.optimizer.param_groups[number]["penalize"] = on

    # ---- what a checkpoint needs beside the position and the masks

    def _history(self) -> str:
        """As text, which every kind of checkpoint carries unchanged."""
        members = {key: [m.joined, m.idle, m.scale] for key, m in self._members.items()}
        return json.dumps({"pace": self._pace, "members": members})

    def _load_history(self, text: str) -> None:
        history = json.loads(text)
        self._pace = history["pace"]
        for key, member in self._members.items():
            member.joined, member.idle, member.scale = history["members"].get(key, (None, True, 0.0))

    def __str__(self) -> str:
        """A table by layer. Of sharded weights it counts this rank's part, so one rank may print it alone."""
        members = {m.role.name or key: m for key, m in self._members.items() if m.param.requires_grad}
        counts = {name: (int(m.weights.count_nonzero()), m.keep.numel()) for name, m in members.items()}
        shapes = {name: " x ".join(map(str, m.param.shape)) for name, m in members.items()}
        total = "this rank" if any(shards.is_sharded(m.param) for m in members.values()) else "total"
        counts[total] = sum(kept for kept, _ in counts.values()), sum(size for _, size in counts.values())
        first, second = max(map(len, counts)), max(map(len, ["shape", *shapes.values()]))
        lines = [f"{'layer':{first}}  {'shape':{second}}  {'nonzeros':>13}  density"]
        for name, (kept, size) in counts.items():
            lines.append(
                f"{name:{first}}  {shapes.get(name, ''):{second}}  {kept:13,}  {kept / max(size, 1):7.2%}"
            )
        return "\n".join(lines)

    def __repr__(self) -> str:
        return str(self)
