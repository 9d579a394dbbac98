"""The budget that `sparsify` returns: it follows an optimizer's steps, and lives in its state."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor, nn

from torchprox import layers
from torchprox.core.distributed import shards
from torchprox.core.hosts import calls
from torchprox.core.optimizer import ProxOptimizer
from torchprox.sparsity.engine import Engine
from torchprox.sparsity.record import Record, Saved
from torchprox.sparsity.selection.covered import Covered, apply_masks
from torchprox.sparsity.selection.structures import Structure

_attached: WeakKeyDictionary[torch.optim.Optimizer, WeakSet[Budget]] = WeakKeyDictionary()


class Budget(Engine):
    """What `sparsify` returns. It prints as a table by layer."""

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        settings: dict[str, Any],
        structure: Structure,
        excluded: set[str],
    ) -> None:
        super().__init__(optimizer, settings, structure, automatic=settings["density"] < 1)
        self._model, self._excluded = model, excluded
        self._stepping = False
        self._steps_of_ours = 0
        self._follow_parameters()
        self._check_cover([member for members in self._ramps().values() for member in members])

        # Budgets on other weights of the same optimizer stay. One on the same weights gives way.
        others, mine = _attached.setdefault(optimizer, WeakSet()), {m.param for m in self._members.values()}
        replaced = [other for other in others if any(m.param in mine for m in other._members.values())]
        names = (f"sparsify_{number}" if number else "sparsify" for number in itertools.count())
        taken = {other._record.name for other in others if other not in replaced}
        self._record: Record = Record(optimizer, next(name for name in names if name not in taken))
        self._resume(replaced)
        for other in replaced:
            others.remove(other)
            for hook in other._hooks:
                hook.remove()
        others.add(self)
        self._hooks: list[Any] = [
            optimizer.register_step_pre_hook(torch.compiler.disable(self._on_step_start)),
            optimizer.register_step_post_hook(torch.compiler.disable(self._on_step_end)),
            optimizer.register_state_dict_pre_hook(self._on_save),
            optimizer.register_load_state_dict_pre_hook(self._on_load_start),
            optimizer.register_load_state_dict_post_hook(lambda _: self._resume()),
        ]

    @property
    def names(self) -> list[str]:
        """The names of the covered parameters, in the model's order."""
        return [member.role.name for member in self._members.values() if member.param.requires_grad]

    @torch.no_grad()
    def apply(self, other_model: nn.Module) -> None:
        """Give a model of the same architecture, such as an average of the weights, the same zeros."""
        named = {layers.bare_name(name): param for name, param in other_model.named_parameters()}
        weights, masks = [], []
        for key, member in self._members.items():
            param = named.get(key)
            if param is None or param.shape != member.param.shape:
                raise ValueError(f"other_model has no parameter {key} of shape {tuple(member.param.shape)}")
            weights.append(shards.local(param))
            masks.append(shards.part_of(shards.wrap(member.keep, member.param), param).to(weights[-1].device))
        apply_masks(weights, masks)

    # ---- which weights

    def _find(self) -> dict[str, tuple[Tensor, layers.Role]]:
        owned = {param for group in self.optimizer.param_groups for param in group["params"]}
        found = {}
        for param, role in layers.roles(self._model).items():
            key = layers.bare_name(role.name)
            if role.kind == "vector" or role.form == "length" or param not in owned or key in self._excluded:
                continue
            if torch.nn.parameter.is_lazy(param):
                raise ValueError(
                    f"{role.name} has no shape yet; run one batch through the model before sparsify"
                )
            if role.form == "opaque" and role.kind == "weight" and param.requires_grad:
                raise ValueError(
                    f"{role.name} is under a parametrization, so its zeros would not be the layer's. "
                    "Remove the parametrization, or pass the layer as exclude="
                )
            if param.numel() and role.form != "opaque" and self._structure.fits(param, role):
                found[key] = param, role
        return found

    def _admit(self, key: str, param: Tensor, role: layers.Role, group: int) -> Covered:
        member = super()._admit(key, param, role, group)
        if self._settings["keep_zeros"]:
            member.load(member.weights != 0)
        return member

    def _allowed(self, member: Covered) -> Tensor | None:
        allowed = member.keep if self._settings["keep_zeros"] else None
        layer = self._model.get_submodule(member.role.name.rpartition(".")[0]) if member.role.pruned else None
        if layer is not None and (mask := layers.pruning_masks(layer).get(member.param)) is not None:
            unpruned = shards.part_of(mask, member.param) != 0
            return unpruned if allowed is None else allowed & unpruned
        return allowed

    def _check_cover(self, members: list[Covered]) -> None:
        if not self._members:
            raise ValueError(
                "sparsify found no weight to cover: the optimizer holds none of the model's linear, "
                "convolution, attention or recurrent weights that fit "
                f"structure={self._settings['structure']!r} and are not "
                "excluded. For other tensors, use DensityBudget(params=...)."
            )
        self._structure.check(members, self._settings["density"])
        unknown = {
            role.name: param.numel()
            for param, role in layers.roles(self._model).items()
            if role.kind == "matrix"
            and param.requires_grad
            and layers.bare_name(role.name) not in self._excluded
        }
        if sum(unknown.values()) > sum(member.param.numel() for member in members):
            warnings.warn(
                f"sparsify does not know the layers of {', '.join(list(unknown)[:5])}, and leaves them "
                "dense. If that is right, pass them as exclude=. Or use DensityBudget(params=...).",
                stacklevel=4,
            )

    # ---- following the optimizer

    def _on_step_start(self, optimizer: torch.optim.Optimizer, args: Any, kwargs: Any) -> None:
        self._follow_parameters()
        has_closure = any(argument is not None for argument in (*args[1:], *kwargs.values()))
        self._stepping = has_closure or not calls.is_allocation_request(optimizer)
        self._steps_of_ours = optimizer.param_groups[0].get("step", 0)
        self._before_step()

    def _on_step_end(self, optimizer: torch.optim.Optimizer, args: Any, kwargs: Any) -> None:
        if isinstance(optimizer, ProxOptimizer):
            skipped = optimizer.param_groups[0]["step"] == self._steps_of_ours
        else:  # GradScaler leaves it to a fused optimizer to skip
            skipped = bool(getattr(optimizer, "found_inf", False))
        if self._stepping and not skipped:
            self._advance()
        else:  # also a subclass's step, which ends after that of its base class
            self._cut(self._ramps())
        self._stepping = False
        self._store()

    def _on_save(self, optimizer: torch.optim.Optimizer) -> None:
        self._follow_parameters()
        self._store()

    def _store(self) -> None:
        self._record.write(self._settings, self._steps, self._history(), self._members)

    def _on_load_start(self, optimizer: torch.optim.Optimizer, state_dict: dict[str, Any]) -> None:
        self._follow_parameters()
        self._record.check(state_dict, self._members)

    def _resume(self, replaced: Sequence[Budget] = ()) -> None:
        """Take up the position that the optimizer's state holds, if it has one for this goal."""
        saved = self._record.read(self._members)
        goals = ("density", "structure")
        covers_more = any(self._members.keys() - other._members.keys() for other in replaced)
        if saved and not covers_more and all(saved.settings[key] == self._settings[key] for key in goals):
            old = self._settings | saved.settings
            # A finished ramp stays finished, and one that is under way is not skipped.
            if saved.steps >= self._ramp(0).end or saved.steps >= self._ramp(0, old).end:
                self._settings = old
            elif "first" in old:
                self._settings["first"] = old["first"]
            self._steps = saved.steps
            self._load_history(saved.history)
            for key, member in self._members.items():
                if key in saved.masks:
                    member.load(saved.masks[key])
                elif member.joined is not None:  # only the groups were carried over, to another optimizer
                    member.load(member.weights != 0)
        elif saved:
            self._follow_on(saved)
            if not replaced:
                warnings.warn(
                    f"the optimizer's state is from a run to density={saved.settings['density']!r} with "
                    f"structure={saved.settings['structure']!r}, so this budget starts a new ramp",
                    stacklevel=4,
                )
        self._inform_optimizer(self._ramps())
        self._store()

    def _follow_on(self, saved: Saved) -> None:
        """Begin the ramp where an earlier one stands, so that the model does not grow dense in between."""
        if saved.settings["structure"] != self._settings["structure"] or self._settings["hold_only"]:
            return
        share = self._ramp(0, saved.settings).share(saved.steps)
        sizes = {key: member.param.numel() for key, member in self._members.items()}
        kept = sum(size * (share if key in saved.masks else 1) for key, size in sizes.items())
        self._settings["first"] = max(kept / sum(sizes.values()), self._settings["density"])
        for key, mask in saved.masks.items():
            self._members[key].load(self._members[key].keep & mask.to(self._members[key].keep))
