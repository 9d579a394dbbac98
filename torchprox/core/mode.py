"""Which of a method's settings the library chooses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Mode:
    """The constructor decides the mode, and a loaded checkpoint replaces it. Nothing else changes it.

    Attributes:
        automatic_step: Whether ``lr`` was left out. The step size is then measured, and each group's ``lr``
            is a factor on it.
        from_loader: The settings that were left out and follow from the loader, such as ``"epoch_length"``.
    """

    automatic_step: bool = False
    from_loader: tuple[str, ...] = ()

    @property
    def is_tuned(self) -> bool:
        """Whether the user gave all of these settings."""
        return not self.automatic_step and not self.from_loader

    def has_one_batch(self, settings: Mapping[str, Any]) -> bool:
        """Whether the settings that follow from the loader show that it has a single batch."""
        return any(settings[name] == 1 for name in self.from_loader)
