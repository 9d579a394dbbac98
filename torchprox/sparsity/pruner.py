"""Taking some of an optimizer's weights to a density, and holding them there."""

from __future__ import annotations

import json
import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import is_
from typing import Protocol

import torch
from torch import Tensor

from torchprox.core.step import Restraint
from torchprox.prox.builtin import Builtin
from torchprox.roles import Role
from torchprox.sparsity.adapters import adapter_for
from torchprox.sparsity.hidden_copies import HiddenCopies
from torchprox.sparsity.schedule import Ramp, Settings
from torchprox.sparsity.selection import penalty
from torchprox.sparsity.selection.masked import MaskedParam, apply_masks, starts_at_zero
from torchprox.sparsity.selection.scores import IDLE, ScoredParam
from torchprox.sparsity.selection.structures import Structure

Ramps = dict[Ramp, list[MaskedParam]]


class Covering(Protocol):
    """Says which weights a pruner thins."""

    def find(self, owned: set[Tensor]) -> dict[str, tuple[Tensor, Role]]:
        """Those among the optimizer's parameters, each by a key that outlasts its replacement."""

    def unpruned(self, member: MaskedParam) -> Tensor | None:
        """Where something other than the budget lets the member be nonzero, if not everywhere."""

    def merged(self, member: MaskedParam) -> Callable[[], Tensor] | None:
        """What computes the member with its adapters' updates, if it has any."""


@dataclass
class State:
    """What a checkpoint holds of a pruner, beside its settings.

    Attributes:
        steps: The optimizer's steps so far.
        step_length: How far the mean weight moved in the last step that was measured, in units of ``lr``.
        members: The covered parameters with their masks, by the covering's keys.
        copies: The keys under which the optimizer keeps copies of the weights.
    """

    steps: int = 0
    step_length: float = 0.0
    members: dict[str, MaskedParam] = field(default_factory=dict)
    copies: list[str] = field(default_factory=list)

    def history(self) -> str:
        """All but the steps and the masks, as text, which every kind of checkpoint carries unchanged."""
        members = {key: [each.joined, each.idle, each.mean_curvature] for key, each in self.members.items()}
        history: dict[str, object] = {"pace": self.step_length, "members": members}
        if self.copies:
            history["copies"] = self.copies
        return json.dumps(history)

    def load_history(self, text: str) -> None:
        history = json.loads(text)
        self.step_length = history["pace"]
        self.copies = history.get("copies", [])
        for key, member in self.members.items():
            member.joined, member.idle, member.mean_curvature = history["members"].get(key, (None, True, 0.0))


class Pruner:
    """The work of `sparsify` and `DensityBudget`. They call `before_step` and `after_step`, and save `state`.

    A weight that starts training late, such as a thawed one, has a ramp of its own over the steps that are
    left. The weights of one ramp share one budget. A frozen weight is left alone, and is not counted.
    """

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        covering: Covering,
        structure: Structure,
        settings: Settings,
        *,
        automatic_penalty: bool,
    ) -> None:
        self.adapter = adapter_for(optimizer)
        self.covering = covering
        self.structure = structure
        self.settings = settings
        self.automatic_penalty = automatic_penalty
        self.state = State()
        self._copies = HiddenCopies(self.adapter.possible_copies)
        self._known_params: list[Tensor] = []
        self._samples: dict[MaskedParam, Tensor] = {}
        self.follow_parameters()

    @property
    def current_density(self) -> float:
        """The share of the weights that the schedule allows now."""
        return float(self.settings.ramp_from().share(self.state.steps))

    def load_history(self, text: str) -> None:
        self.state.load_history(text)
        self._copies = HiddenCopies(self.adapter.possible_copies)  # the run may meet a key for the first time

    # ---- a step

    def before_step(self) -> None:
        """Hand the optimizer its masks and penalty if it takes them, or prepare to measure its step."""
        self._samples = {}
        for ramp, members in self.regroup().items():
            if self.adapter.takes_restraints:
                self._restrain(ramp, members)
            elif self.automatic_penalty and ramp.projects(self.state.steps + 1):
                moving = [member for member in members if self.adapter.groups[member.group]["lr"]]
                self._samples.update({member: penalty.sample(member) for member in moving})

    @torch.no_grad()
    def _restrain(self, ramp: Ramp, members: list[MaskedParam]) -> None:
        """Make the masks and the penalty part of the coming step's prox."""
        strengths = {}
        for member in members:
            if strength := self._strength(member, ramp, self.state.steps + 1):
                strengths[member] = strength * member.mean_curvature
        l1 = self.structure.as_l1(strengths)
        is_masked = self._is_masked(ramp)
        for member in members:
            restraint = Restraint(member.keep if is_masked else None, l1.get(member, 0.0))
            self.adapter.restrain(member.param, restraint)

    def step_counts(self, ramps: Ramps) -> bool:
        """False for a skipped step. Once the ramps are over that is not asked, as it waits for the device."""
        is_ramping = any(self.state.steps < ramp.end for ramp in ramps)
        return not (is_ramping and self.adapter.skipped_step())

    @torch.no_grad()
    def after_step(self, ramps: Ramps) -> None:
        """Count the step, choose the support and apply the penalty if they are due, and zero the rest."""
        self.state.steps += 1
        step = self.state.steps
        self.state.copies = sorted({*self.state.copies, *self._copies.find_new(self.state.members.values())})
        for ramp, members in ramps.items():
            for member in members:
                if member.idle and (member.role.adapted or self.adapter.had_gradient(member.param)):
                    member.idle = False
            if ramp.density < 1 and ramp.projects(step):
                self._project(members, ramp.share(step))
            if step % penalty.EVERY == 0 and not self.adapter.takes_restraints:
                self._penalise(ramp, members)
        self.cut(ramps)
        self.inform_optimizer(ramps)

    def _project(self, members: list[MaskedParam], share: float) -> None:
        """Choose the members' masks anew, to keep this share of their weights."""
        if self._samples:
            rates = [float(group["lr"]) for group in self.adapter.groups]
            self.state.step_length = penalty.measure_step_length(self._samples, rates)
            self._samples = {}
        scored = [self._scored(member) for member in members]
        if any(
            choice.curvature is None and not member.idle
            for member, choice in zip(members, scored, strict=True)
        ):
            for choice in scored:  # scores with a curvature cannot be compared with those without
                choice.curvature = None
        self.structure.select(scored, share, self.settings.round_widths)
        for member, choice in zip(members, scored, strict=True):
            if choice.allowed is not None:
                choice.keep &= choice.allowed
            member.keep = choice.keep
        if self.automatic_penalty:
            means = penalty.mean_curvatures(scored, bounded=self.adapter.takes_restraints)
            for member, mean in zip(members, means, strict=True):
                member.mean_curvature = mean
        self.adapter.weights_edited()

    def _scored(self, member: MaskedParam) -> ScoredParam:
        """The member with an empty mask to fill. A state dict may share the old one."""
        scored = ScoredParam.of(member, self.adapter.curvature(member))
        scored.keep = torch.empty_like(member.keep)
        scored.factor = (IDLE if member.idle else 1.0) / self.adapter.base_rate(member)
        scored.allowed = self.covering.unpruned(member)
        scored.merged = self.covering.merged(member)
        if self.settings.keep_zeros:
            scored.allowed = member.keep if scored.allowed is None else member.keep & scored.allowed
        return scored

    def gets_less_penalty(self, role: Role) -> bool:
        """Whether this layer's penalty is scaled by ``normalised_penalty``."""
        return role.normalised and self.structure.penalises_entries and self.settings.normalised_penalty != 1

    def _strength(self, member: MaskedParam, ramp: Ramp, step: int) -> float:
        """How far the automatic penalty moves a typical weight in this step, as a share of a steady step."""
        if not (self.automatic_penalty and ramp.penalises(step)):
            return 0.0
        if not (self.state.step_length or member.mean_curvature):  # the first projection measures them
            return 0.0
        is_direction = member.role.form == "direction"  # so its size has no meaning
        if member.idle or is_direction or member.role.adapted:
            return 0.0
        if self.adapter.has_own_penalty(self.adapter.groups[member.group]):
            return 0.0
        strength = self.settings.penalty * self.structure.strength(ramp.density)
        if self.gets_less_penalty(member.role):
            strength *= self.settings.normalised_penalty
        return strength

    def _penalise(self, ramp: Ramp, members: list[MaskedParam]) -> None:
        """Apply the penalty of the last few steps, for an optimizer that does not take it itself."""
        alike = defaultdict(list)
        for member in members:
            if strength := self._strength(member, ramp, self.state.steps):
                alike[member.group, strength].append(ScoredParam.of(member, self.adapter.curvature(member)))
        for (number, strength), scored in alike.items():
            group = self.adapter.groups[number]
            length = float(group["lr"])
            if scored[0].curvature is None or not self.adapter.steps_by_lr:
                length *= self.state.step_length * self.adapter.noise_gain(group)
            threshold = penalty.EVERY * length * strength
            with self.adapter.editing(scored) as weights:
                self.structure.penalise(scored, weights, threshold, self.state.steps // penalty.EVERY)

    def _is_masked(self, ramp: Ramp) -> bool:
        return self.settings.keep_zeros or self.state.steps > ramp.start or ramp.first < 1

    def cut(self, ramps: Ramps) -> None:
        """Zero the weights outside the masks."""
        masked = []
        for ramp, members in ramps.items():
            if self._is_masked(ramp):
                masked += members
        apply_masks([member.weights for member in masked], [member.keep for member in masked])
        if self.state.copies:
            for member in masked:
                for copy in self._copies.of(member, self.state.copies):
                    copy.mul_(member.keep.to(copy.device))
        torch.clear_autocast_cache()

    def inform_optimizer(self, ramps: Ramps) -> None:
        """Report the final supports, and lift a group's own penalty once none of its weights needs it."""
        steps = self.state.steps
        is_penalised: dict[int, bool] = defaultdict(bool)
        for ramp, members in ramps.items():
            for member in members:
                self.adapter.hold(member.param, member.keep if steps >= ramp.end else None)
                is_penalised[member.group] |= ramp.penalises(steps + 1)
        if not self.settings.hold_only:
            for number, is_on in is_penalised.items():
                self.adapter.set_own_penalty(self.adapter.groups[number], is_on)

    # ---- which weights

    def regroup(self) -> Ramps:
        """Start a ramp for members that have thawed, and return all that are being trained, by their ramp."""
        steps = self.state.steps
        by_start = defaultdict(list)
        for member in self.state.members.values():
            if member.trains:
                if member.joined is None:
                    member.joined = steps
                by_start[max(member.joined, self.settings.start)].append(member)
            elif member.joined is not None and steps < self.settings.ramp_from(member.joined).end:
                member.joined = None  # frozen on the way down, so it starts again when it thaws
        return {self.settings.ramp_from(start): members for start, members in by_start.items()}

    def follow_parameters(self) -> bool:
        """Keep up with parameters that are added, replaced or moved. Returns whether there are new ones."""
        params = [param for group in self.adapter.groups for param in group["params"]]
        unchanged = len(params) == len(self._known_params) and all(map(is_, params, self._known_params))
        if not unchanged:
            self._find_members()
            self._known_params = params
        for member in self.state.members.values():
            if member.keep.device != member.weights.device:
                member.follow(member.param)
        return not unchanged

    def _find_members(self) -> None:
        group_of = {
            param: number for number, group in enumerate(self.adapter.groups) for param in group["params"]
        }
        members = {}
        for key, (param, role) in self.covering.find(set(group_of)).items():
            members[key] = self.state.members.get(key) or self._admit(param, role, group_of.get(param, 0))
            members[key].follow(param)
        self.state.members = members

    def _admit(self, param: Tensor, role: Role, group: int) -> MaskedParam:
        prox = self.adapter.groups[group].get("prox")
        if isinstance(prox, Builtin) and prox.constraint_part() is not None:
            zeros = torch.zeros(param.shape, dtype=param.dtype, device="cpu")
            if prox.value(zeros) == math.inf:
                warnings.warn(
                    f"the budget cuts weights after the prox, so they will not meet {prox!r}, which does not "
                    f"allow all zeros. Leave {role.name or 'these parameters'} out of the budget.",
                    stacklevel=7,
                )
        member = MaskedParam.dense(param, role, group)
        if self.settings.keep_zeros and not starts_at_zero(param):
            member.load(member.weights != 0)
        return member
