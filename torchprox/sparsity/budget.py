"""Training to a chosen density."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchprox.core import options, shards, vectors
from torchprox.core.optimizer import ProxOptimizer, require_optimizer
from torchprox.core.step import Group
from torchprox.prox.builtin import Builtin
from torchprox.sparsity.selection import select_units, select_weights

FORMAT = 1
_RULES = {
    "density": options.positive_fraction,
    "total_steps": options.count,
    "ramp": options.positive_fraction,
    "interval": options.count,
    "structure": options.choice("weights", "units"),
}


class DensityBudget:
    """Takes an optimizer's weights to a final density. Call `step` after each of the optimizer's steps.

    During the ramp, every ``interval`` steps, it keeps the weights with the largest ``|x| / √step`` across
    all layers, which is the projection in the optimizer's own metric. The share kept falls as a cubic. Cut
    weights stay zero until the next projection, where they compete again with one step's growth. After the
    ramp the support is held and the penalty is lifted from the covered groups; constraints stay in force.

    Args:
        optimizer: Any torchprox optimizer.
        density: The share of the covered weights that end nonzero, rounded down. No layer is emptied.
        total_steps: The length of training.
        ramp: The share of training that the ramp takes.
        interval: The steps between projections.
        structure: ``"units"`` keeps or cuts whole neurons and filters: slices along dimension 0.
        params: The tensors covered. By default the trainable ones in groups that have a prox (in all
            groups, if none has), leaving out biases and other vectors unless there is nothing else. With
            ``"units"``, the optimizer's last matrix is taken for the output layer and left out too.

    Example:
        >>> import torch, torchprox
        >>> model = torch.nn.Linear(10, 10, bias=False)
        >>> optimizer = torchprox.ProxAdamW(model.parameters(), prox=torchprox.prox.L1(1e-4))
        >>> budget = torchprox.DensityBudget(optimizer, density=0.2, total_steps=20)
        >>> for x in torch.randn(20, 8, 10):
        ...     optimizer.zero_grad()
        ...     (model(x) - x).square().mean().backward()
        ...     optimizer.step()
        ...     budget.step()
        >>> torchprox.density(model)
        0.2
    """

    def __init__(
        self,
        optimizer: ProxOptimizer,
        density: float,
        total_steps: int,
        *,
        ramp: float = 0.7,
        interval: int = 50,
        structure: str = "weights",
        params: Iterable[Tensor] | None = None,
    ) -> None:
        self.optimizer = require_optimizer(optimizer)
        given = dict(
            density=density, total_steps=total_steps, ramp=ramp, interval=interval, structure=structure
        )
        self._settings = {name: rule(name, given[name]) for name, rule in _RULES.items()}
        self._covered = _cover(self.optimizer.param_groups, params, structure)
        self._entries = sum(param.numel() for param in self._covered)
        self._steps = 0
        self._cut = [torch.zeros_like(shards.local(p), dtype=torch.bool) for p in self._covered]
        least = sum(p.numel() // len(p) if structure == "units" else 1 for p in self._covered)
        if self._count(density) < least:
            raise ValueError(
                f"density={density!r} would empty a layer; these {len(self._covered)} layers need at least "
                f"{least} of their {self._entries} weights, a density of {least / self._entries:.3g}"
            )
        for param, number in self._covered.items():
            _warn_if_zeros_break(self.optimizer.param_groups[number]["prox"], param)
        self._inform_optimizer()

    @property
    def current_density(self) -> float:
        """The share of the weights that the schedule allows now."""
        final, progress = self._settings["density"], min(self._steps / self._ramp_steps, 1.0)
        return float(final + (1 - final) * (1 - progress) ** 3)

    @property
    def _ramp_steps(self) -> int:
        return max(1, round(self._settings["ramp"] * self._settings["total_steps"]))

    @torch.no_grad()
    def step(self) -> None:
        """Advance the schedule by one step."""
        self._steps += 1
        due = self._steps % self._settings["interval"] == 0 and self._steps < self._ramp_steps
        if due or self._steps == self._ramp_steps:
            self._select()
            self.optimizer._metric.weights_edited(self.optimizer.param_groups)
        for index, param in enumerate(self._covered):
            self._cut[index] = self._cut[index].to(param.device)
            shards.local(param).masked_fill_(self._cut[index], 0)
        torch.clear_autocast_cache()
        self._inform_optimizer()

    def _inform_optimizer(self) -> None:
        """Lift the penalty one step early, so that the last projection ranks even the weights it zeroed."""
        for param, cut in zip(self._covered, self._cut, strict=True):
            self.optimizer._surroundings.held[param] = cut if self._steps >= self._ramp_steps else None
        for number in self._covered.values():
            self.optimizer.param_groups[number]["penalize"] = self._steps < self._ramp_steps - 1

    def _count(self, density: float) -> int:
        return math.floor(density * self._entries + 1e-6)

    def _select(self) -> None:
        scores = []
        for param, number in self._covered.items():
            group, state = self.optimizer.param_groups[number], self.optimizer.state.get(param)
            score = shards.local(param).to(vectors.working_dtype(param)).abs().square()
            relative = self.optimizer._metric.relative_steps(group, state) if state else None
            # Only ratios of step sizes matter, so a schedule that has reached zero changes nothing.
            lr = float(group.get("initial_lr", group["lr"])) or 1.0
            scores.append(shards.gather(score / (lr if relative is None else lr * relative), param))
        select = select_units if self._settings["structure"] == "units" else select_weights
        masks = select(scores, self._count(self.current_density))
        self._cut = [shards.scatter(~mask, param) for mask, param in zip(masks, self._covered, strict=True)]

    def state_dict(self) -> dict[str, Any]:
        """The schedule's position and the support, as plain data."""
        cut = [shards.wrap(mask, param) for mask, param in zip(self._cut, self._covered, strict=True)]
        return {"format": FORMAT, "settings": dict(self._settings), "steps": self._steps, "cut": cut}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue from a checkpoint, or raise ``ValueError`` and stay unchanged."""
        if not isinstance(state_dict, Mapping) or not self.state_dict().keys() <= state_dict.keys():
            raise ValueError("this is not a DensityBudget's state dict")
        if state_dict["format"] > FORMAT:
            raise ValueError(
                f"the budget has format {state_dict['format']} and this release reads up to {FORMAT}; "
                "upgrade torchprox"
            )
        saved, own = ([tuple(t.shape) for t in tensors] for tensors in (state_dict["cut"], self._covered))
        if saved != own:
            raise ValueError(f"the budget was saved for shapes {saved} and this one covers {own}")
        settings = {name: rule(name, state_dict["settings"][name]) for name, rule in _RULES.items()}
        pairs = zip(state_dict["cut"], self._covered, strict=True)
        self._cut = [shards.part_of(mask, param).to(param.device, copy=True) for mask, param in pairs]
        self._settings, self._steps = settings, state_dict["steps"]
        self._inform_optimizer()


def _warn_if_zeros_break(prox: Any, param: Tensor) -> None:
    if isinstance(prox, Builtin) and prox.constraint:
        zeros = torch.zeros(param.shape, dtype=param.dtype, device="cpu")
        if prox.value(zeros) == math.inf:
            warnings.warn(
                f"the budget cuts weights after the prox, so they will not meet {prox!r}, which does not "
                "allow all zeros. Leave these parameters out of params=.",
                stacklevel=3,
            )


def _cover(groups: list[Group], chosen: Iterable[Tensor] | None, structure: str) -> dict[Tensor, int]:
    """The covered parameters, each with the number of its group."""
    numbers = {param: number for number, group in enumerate(groups) for param in group["params"]}
    if chosen is None:
        trainable = [p for p in numbers if p.requires_grad and p.dim() and p.numel()]
        penalised = [p for p in trainable if groups[numbers[p]]["prox"] is not None] or trainable
        chosen = [p for p in penalised if p.dim() > 1] or penalised
        matrices = [p for p in trainable if p.dim() > 1] or trainable
        if structure == "units" and len(chosen) > 1 and chosen[-1] is matrices[-1]:
            chosen.pop()  # the output layer, whose units are the classes
    chosen = [chosen] if isinstance(chosen, Tensor) else list(chosen)
    if not chosen or not all(
        isinstance(p, Tensor) and p in numbers and p.dim() and p.numel() for p in chosen
    ):
        raise ValueError("params must be one or more of the optimizer's parameters, none empty or a scalar")
    return {param: numbers[param] for param in chosen}
