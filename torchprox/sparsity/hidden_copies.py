"""Copies of the weights in an optimizer's state, which would refill the zeros if they were left dense.

Schedule-free optimizers, Lookahead and averaging optimizers keep one. Each has its own name for it, so a copy
is told by its values: it lies near the weights.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

import torch
from torch import Tensor

from torchprox.core.distributed import shards
from torchprox.sparsity.selection.masked import MaskedParam

NEAR = 0.5
"""A copy's distance from the weights is at most this share of their norm, when it is first seen."""


class HiddenCopies:
    """Finds the keys of the state that hold copies.

    Args:
        state_of: From a member to those entries of its state that have a number for each weight.
    """

    def __init__(self, state_of: Callable[[MaskedParam], Mapping[str, Tensor]]) -> None:
        self._state_of = state_of
        self._judged: set[str] = set()

    def find_new(self, members: Iterable[MaskedParam]) -> list[str]:
        """The keys that hold copies, among those that no earlier call has met."""
        holders = defaultdict(list)
        for member in members:
            for key in self._state_of(member).keys() - self._judged:
                holders[key].append(member)
        self._judged.update(holders)
        return [key for key in sorted(holders) if self._is_near(key, holders[key])]

    def of(self, member: MaskedParam, keys: Sequence[str]) -> list[Tensor]:
        """This rank's parts of the member's copies."""
        state = self._state_of(member)
        return [shards.local(state[key]) for key in keys if key in state]

    def _is_near(self, key: str, members: list[MaskedParam]) -> bool:
        squares = []
        for member in members:
            weights = member.weights.float()
            difference = shards.local(self._state_of(member)[key]).to(weights) - weights
            squares.append(torch.stack([difference.norm(), weights.norm()]).square())
        distance, size = shards.total(squares, [member.param for member in members]).sqrt().tolist()
        return bool(distance < NEAR * size)
