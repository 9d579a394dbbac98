"""Checking who calls an optimizer's ``step``, and how."""

from __future__ import annotations

import warnings
import weakref
from typing import Any

from torchprox.core.hosts import calls, frameworks


class FrameworkGuard:
    """Refuses the calls that would train wrong weights.

    Reading the call stack is slow. So the guard reads it in the first step, and later only on a sign of
    change.
    """

    def __init__(self) -> None:
        self._callers_known = False
        self._scaler_has_called = False
        self._warned_of_gradients = False
        self._wrapper: weakref.ref[Any] | None = None
        """Accelerate's wrapper, if that is the caller."""

    def inspect_again(self) -> None:
        """Read the call stack in the next step."""
        self._callers_known = False

    def answer_scaler(self, optimizer: Any) -> bool:
        """Whether ``GradScaler.step`` should leave the unscaling to the optimizer.

        It then sets ``found_inf`` on the optimizer, by which `calls.check` refuses it wherever it would be
        driving a closure. A plain step on ready gradients is left to the scaler.
        """
        self._scaler_has_called = True
        return optimizer.needs_closure or not calls.has_gradients(optimizer)

    def check_call(self, optimizer: Any, closure: Any) -> None:
        """Raise, with the remedy, if this call of ``step`` cannot be served."""
        needs_closure = optimizer.needs_closure
        has_closure = closure is not None
        calls.check(optimizer, closure, needs_closure)

        has_stale_gradients = needs_closure and calls.has_gradients(optimizer)
        may_be_scaled = self._scaler_has_called and has_closure
        if not self._callers_known or has_stale_gradients or may_be_scaled:
            wrapper = frameworks.inspect_callers(type(optimizer).__name__, needs_closure, has_closure)
            self._wrapper = None if wrapper is None else weakref.ref(wrapper)
            self._callers_known = True
        if self._wrapper is not None:
            frameworks.pass_on_settings(self._wrapper(), optimizer)
        if has_stale_gradients:
            self._discard_gradients(optimizer)

    def _discard_gradients(self, optimizer: Any) -> None:
        if not self._warned_of_gradients:
            self._warned_of_gradients = True
            warnings.warn(
                f"{type(optimizer).__name__}.step found gradients and discards them. Gradient accumulation "
                "belongs inside the closure; see torchprox.accumulate.",
                stacklevel=6,
            )
        optimizer.zero_grad()
