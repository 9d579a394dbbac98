"""The budget that `sparsify` returns: it follows an optimizer's steps, and lives in its state."""

from __future__ import annotations

import itertools
import warnings
import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor, nn

from torchprox import layers
from torchprox.core.distributed import shards
from torchprox.core.hosts import calls
from torchprox.roles import Role
from torchprox.sparsity import lora
from torchprox.sparsity.covering import ModelCovering
from torchprox.sparsity.load_check import LoadCheck
from torchprox.sparsity.pruner import Pruner
from torchprox.sparsity.record import Record, Saved
from torchprox.sparsity.schedule import Settings
from torchprox.sparsity.selection.masked import MaskedParam, apply_masks
from torchprox.sparsity.selection.structures import Structure
from torchprox.sparsity.table import Row, density_table, spared_list

_attached: WeakKeyDictionary[torch.optim.Optimizer, WeakSet[AttachedBudget]] = WeakKeyDictionary()


class AttachedBudget:
    """What `sparsify` returns. It prints as a table by layer, with what was spared and why."""

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        covering: ModelCovering,
        structure: Structure,
        settings: Settings,
    ) -> None:
        self.optimizer = optimizer
        self._covering = covering
        owned = {param for group in optimizer.param_groups for param in group["params"]}
        lora.keep_zeros(
            covering.model, {param for param, _ in covering.find(owned).values()}, settings.keep_zeros
        )
        self._pruner = Pruner(
            optimizer,
            covering,
            structure,
            settings,
            automatic_penalty=settings.density < 1 and settings.penalty > 0,
        )
        self._is_stepping = False
        self._check_cover()

        # Budgets on other weights of the same optimizer stay. One on the same weights gives way.
        attached = _attached.setdefault(optimizer, WeakSet())
        replaced = [other for other in attached if other._params() & self._params()]
        staying = [other for other in attached if other not in replaced]
        self._record: Record = Record(optimizer, _free_name({other._record.name for other in staying}))
        self._resume(replaced)
        for other in replaced:
            attached.remove(other)
            for hook in other._hooks:
                hook.remove()
        self._attach()
        load_check = covering.model.register_load_state_dict_post_hook(LoadCheck(self._pruner))
        self._hooks.append(load_check)
        weakref.finalize(self, load_check.remove)

    def _attach(self) -> None:
        optimizer = self.optimizer
        _attached.setdefault(optimizer, WeakSet()).add(self)
        self._hooks: list[Any] = [
            optimizer.register_step_pre_hook(torch.compiler.disable(self._on_step_start)),
            optimizer.register_step_post_hook(torch.compiler.disable(self._on_step_end)),
            optimizer.register_state_dict_pre_hook(self._on_save),
            optimizer.register_load_state_dict_pre_hook(self._on_load_start),
            optimizer.register_load_state_dict_post_hook(self._on_load_end),
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_hooks"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickled optimizer has no hooks, so the copy of the budget attaches itself to it."""
        vars(self).update(state)
        self._attach()

    @property
    def names(self) -> list[str]:
        """The names of the covered parameters, in the model's order."""
        return list(self._training_members())

    @property
    def spared(self) -> dict[str, str]:
        """Why each other parameter of two or more dimensions is not covered, by its name."""
        owned = {param for group in self.optimizer.param_groups for param in group["params"]}
        frozen = [member.role.name for member in self._members.values() if not member.trains]
        return self._covering.spared(owned) | dict.fromkeys(frozen, "frozen")

    @property
    def current_density(self) -> float:
        """The share of the weights that the schedule allows now."""
        return self._pruner.current_density

    @torch.no_grad()
    def apply(self, other_model: nn.Module) -> None:
        """Give a model of the same architecture, such as an average of the weights, the same zeros."""
        key_of = layers.keys(other_model)
        params = {key_of[name]: param for name, param in other_model.named_parameters()}
        weights = []
        masks = []
        for key, member in self._members.items():
            param = params.get(key)
            if param is None or param.shape != member.param.shape:
                raise ValueError(f"other_model has no parameter {key} of shape {tuple(member.param.shape)}")
            weights.append(shards.local(param))
            masks.append(shards.part_of(member.distributed_keep, param).to(weights[-1].device))
        apply_masks(weights, masks)

    def __repr__(self) -> str:
        members = self._training_members()
        rows = [Row.of(name, member.param, self._note(member.role)) for name, member in members.items()]
        return density_table(rows) + spared_list(self.spared)

    def _note(self, role: Role) -> str:
        notes = [self._pruner.structure.note(role)]
        if self._pruner.automatic_penalty and self._pruner.gets_less_penalty(role):
            notes.append("before a normalisation: less penalty")
        return "; ".join(filter(None, notes))

    # ---- which weights

    @property
    def _members(self) -> dict[str, MaskedParam]:
        return self._pruner.state.members

    def _training_members(self) -> dict[str, MaskedParam]:
        return {member.role.name: member for member in self._members.values() if member.trains}

    def _params(self) -> set[Tensor]:
        return {member.param for member in self._members.values()}

    def _check_cover(self) -> None:
        settings = self._pruner.settings
        if not self._members:
            raise ValueError(
                "sparsify found no weight to cover: the optimizer holds none of the model's linear, "
                f"convolution, attention or recurrent weights that fit structure={settings.structure!r} and "
                f"are not excluded. For other tensors, use "
                f"DensityBudget(params=...).{spared_list(self.spared)}"
            )
        training = list(self._training_members().values())
        self._pruner.structure.check(training, settings.density)
        if settings.hold_only and all(shards.local(member.param).all() for member in training):
            warnings.warn(
                "sparsify has no zeros to keep, as the weights have none; prune the model first", stacklevel=4
            )
        self._covering.warn_of_unknown_layers(sum(member.param.numel() for member in training), stacklevel=4)

    # ---- the optimizer's hooks

    def _on_step_start(self, optimizer: torch.optim.Optimizer, args: Any, kwargs: Any) -> None:
        self._catch_up()
        self._record.withdraw()
        has_closure = any(argument is not None for argument in (*args[1:], *kwargs.values()))
        self._is_stepping = has_closure or not calls.is_allocation_request(optimizer)
        self._pruner.adapter.begin_step()
        self._pruner.before_step()

    def _on_step_end(self, optimizer: torch.optim.Optimizer, args: Any, kwargs: Any) -> None:
        """This runs twice if a subclass's ``step`` calls ``super().step()``. Only the first call counts."""
        ramps = self._pruner.regroup()
        if self._is_stepping and self._pruner.step_counts(ramps):
            self._pruner.after_step(ramps)
        else:
            self._pruner.cut(ramps)
        self._is_stepping = False
        self._store()

    def _on_save(self, optimizer: torch.optim.Optimizer) -> None:
        self._catch_up()
        self._store()

    def _catch_up(self) -> None:
        """Follow what was done between steps. Some optimizers load a checkpoint without running the hooks."""
        if self._pruner.follow_parameters():  # the new ones may be adapters
            lora.keep_zeros(self._covering.model, self._params(), self._pruner.settings.keep_zeros)
        if self._record.was_replaced():
            self._resume()

    def _on_load_start(self, optimizer: torch.optim.Optimizer, state_dict: dict[str, Any]) -> None:
        self._pruner.follow_parameters()
        self._record.check(state_dict, self._members)

    def _on_load_end(self, optimizer: torch.optim.Optimizer) -> None:
        self._resume()

    def _store(self) -> None:
        self._record.write(self._pruner.settings, self._pruner.state)

    # ---- resuming

    def _resume(self, replaced: Sequence[AttachedBudget] = ()) -> None:
        """Take up what the optimizer's state holds: from a checkpoint, or from the ``replaced`` budgets."""
        saved = self._record.read(self._members)
        if saved is not None and self._has_same_goal(saved.settings, replaced):
            self._continue(saved)
        elif saved is not None:
            self._start_after(saved)
            if not replaced:
                warnings.warn(
                    f"the optimizer's state is from a run to density={saved.settings.density!r} with "
                    f"structure={saved.settings.structure!r}, so this budget starts a new ramp",
                    stacklevel=4,
                )
        self._pruner.inform_optimizer(self._pruner.regroup())
        self._store()

    def _has_same_goal(self, old: Settings, replaced: Sequence[AttachedBudget]) -> bool:
        new = self._pruner.settings
        covers_more = any(self._members.keys() - other._members.keys() for other in replaced)
        return old.density == new.density and old.structure == new.structure and not covers_more

    def _continue(self, saved: Saved) -> None:
        """Go on with the saved ramp, at the new pace if the run's length has changed."""
        pruner = self._pruner
        had_finished = saved.steps >= saved.settings.ramp_from().end
        would_be_skipped = saved.steps >= pruner.settings.ramp_from().end
        if had_finished or would_be_skipped:
            pruner.settings = saved.settings
        else:
            pruner.settings = replace(
                pruner.settings,
                first=saved.settings.first,
                normalised_penalty=saved.settings.normalised_penalty,
                round_widths=saved.settings.round_widths,
            )
        pruner.state.steps = saved.steps
        pruner.load_history(saved.history)
        for key, member in self._members.items():
            if key in saved.masks:
                member.load(saved.masks[key])
            elif member.joined is not None:  # only the groups were carried over, to another optimizer
                member.load(member.weights != 0)
            if member.role.adapted:  # an adapter's checkpoint does not hold the frozen weights
                member.weights.mul_(member.keep)

    def _start_after(self, saved: Saved) -> None:
        """Begin the ramp where the saved one stands, so that the model does not grow dense in between."""
        settings = self._pruner.settings
        if saved.settings.structure != settings.structure or settings.hold_only:
            return
        saved_share = saved.settings.ramp_from().share(saved.steps)
        kept = 0.0
        entries = 0
        for key, member in self._members.items():
            kept += member.param.numel() * (saved_share if key in saved.masks else 1)
            entries += member.param.numel()
            if key in saved.masks:
                member.load(member.keep & saved.masks[key].to(member.keep))
        self._pruner.settings = replace(settings, first=max(kept / entries, settings.density))


def _free_name(taken: set[str]) -> str:
    """The first of ``sparsify``, ``sparsify_1``, ``sparsify_2`` … that no other budget has."""
    numbered = (f"sparsify_{number}" for number in itertools.count(1))
    return next(name for name in itertools.chain(["sparsify"], numbered) if name not in taken)


Budget = AttachedBudget
"""Its released name."""
