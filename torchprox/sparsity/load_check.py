"""A warning when loading weights undoes a budget's work, as a trainer's best checkpoint can."""

from __future__ import annotations

import warnings
import weakref
from contextlib import nullcontext
from typing import Any

from torch import nn

from torchprox.sparsity.pruner import Pruner


class LoadCheck:
    """A hook for after the model's ``load_state_dict``. It does not keep the optimizer alive."""

    def __init__(self, pruner: Pruner) -> None:
        self._pruner = weakref.ref(pruner)

    def __call__(self, model: nn.Module, incompatible_keys: Any) -> None:
        pruner = self._pruner()
        if pruner is None:
            return
        end = pruner.settings.ramp_from().end
        members = [member for member in pruner.state.members.values() if member.trains]
        if pruner.state.steps < end or not members:
            return
        entries = sum(member.keep.numel() for member in members)
        allowed = sum(int(member.keep.count_nonzero()) for member in members)
        loaded = sum(int(member.weights.count_nonzero()) for member in members)
        if loaded > allowed:
            warnings.warn(
                f"the loaded weights have a density of {loaded / entries:.1%}, where sparsify had reached "
                f"{allowed / entries:.1%}: they are from before the ramp's end at step {end}. Choose the "
                "best checkpoint among the later ones, as with the Trainer's eval_delay, or keep the last.",
                stacklevel=4,
            )

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of the model gets a hook that does nothing, and that unpickles without torchprox."""
        return getattr, (nullcontext(), "__exit__")
