"""What an optimizer learns about the code around it."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

from torchprox.core.modules import Modules
from torchprox.core.ranks import Ranks
from torchprox.core.vectors import Vector


class Surroundings:
    """What an optimizer has learnt about the code it trains. Rebuilt when needed, never saved."""

    def __init__(self) -> None:
        self.modules = Modules()
        self.ranks = Ranks()
        self.others: Vector = []  # parameters of those modules that another optimizer trains
        self.held: dict[Tensor, Tensor | None] = {}  # where a density budget holds the weights at zero
        self.searched = False
        self.known = False
        self.copy_gradients = False
        self.cache: dict[str, Any] = {}

    def learn(self, module: nn.Module, owned: Vector) -> list[nn.Module]:
        """Include a module that the closures run, and return those in it that are new."""
        new = self.modules.add(module)
        if new:
            self.ranks.add_modules(new)
            mine = set(owned)
            self.others = [p for p in self.modules.parameters() if p.requires_grad and p not in mine]
        return new
