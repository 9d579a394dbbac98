"""One tensor under a budget, with its mask."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.update.blocks import DEVICE_BLOCK, blocks
from torchprox.roles import Role


@dataclass(eq=False)
class MaskedParam:
    """A parameter that a budget thins.

    Attributes:
        group: The number of its parameter group.
        keep: This rank's part of the mask, which is true on the support.
        joined: The step at which it began to be trained.
        idle: Whether it has never had a gradient.
        mean_curvature: That of all the weights kept in the last projection. It scales the automatic penalty.
    """

    param: Tensor
    role: Role
    group: int
    keep: Tensor
    joined: int | None = None
    idle: bool = True
    mean_curvature: float = 0.0
    _distributed: tuple[Tensor, Tensor] | None = field(default=None, init=False, repr=False)

    @staticmethod
    def dense(param: Tensor, role: Role, group: int) -> MaskedParam:
        """With a mask that keeps everything."""
        return MaskedParam(param, role, group, torch.ones_like(shards.local(param), dtype=torch.bool))

    @property
    def trains(self) -> bool:
        """Whether it is being trained, itself or as part of a model with adapters."""
        return self.param.requires_grad or self.role.adapted

    @property
    def weights(self) -> Tensor:
        """This rank's part."""
        return shards.local(self.param).detach()

    @property
    def distributed_keep(self) -> Tensor:
        """The whole mask, spread over the ranks as the parameter is."""
        if self._distributed is None or self._distributed[0] is not self.keep:
            self._distributed = (self.keep, shards.wrap(self.keep, self.param))
        return self._distributed[1]

    def follow(self, param: Tensor) -> None:
        """Stay with the weight when a framework moves, replaces or shards it."""
        keep = self.keep
        if param is not self.param:
            keep = shards.scatter(shards.gather(keep, self.param), param)
        self.param = param
        self.load(keep)

    def load(self, keep: Tensor) -> None:
        """Take a copy of this rank's part of a mask."""
        self.keep = torch.empty_like(self.weights, dtype=torch.bool).copy_(keep)


def starts_at_zero(param: Tensor) -> bool:
    """A layer that is all zeros was initialised so, as an adapter or a gate is, and has not been pruned."""
    return not shards.total([shards.local(param).count_nonzero()], [param])


def apply_masks(weights: list[Tensor], masks: list[Tensor]) -> None:
    """Zero the weights outside their masks, in a few launches however many they are."""
    for places in vectors.alike(weights):
        named = {"x": vectors.pick(weights, places), "keep": vectors.pick(masks, places)}
        limit = None
        if not named["x"][0].is_cpu:  # a block's masks are copied, which should take less than the weights do
            entries = sum(x.numel() for x in named["x"])
            limit = min(DEVICE_BLOCK, entries * 2 // 3 + 1)
        for block in blocks(named, limit):
            _multiply(block["x"], block["keep"])


def _multiply(weights: list[Tensor], masks: list[Tensor]) -> None:
    """torch multiplies quickly only by its own dtype, and converts quickly only from bytes."""
    torch._foreach_mul_(weights, vectors.copy_like(weights, [mask.view(torch.uint8) for mask in masks]))
