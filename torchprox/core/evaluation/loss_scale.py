"""Working with ``torch.amp.GradScaler``, which expects one backward pass per step."""

from __future__ import annotations

import torch

from torchprox.core import vectors
from torchprox.core.hosts.internals import scale_tensor, scaler_records
from torchprox.core.vectors import Vector


class Overflow(FloatingPointError):
    """A scaled gradient overflowed, so the step is skipped."""


class LossScale:
    """One scale for all the evaluations of a step, and the report to the scaler afterwards."""

    def __init__(self, scaler: torch.amp.GradScaler, optimizer: torch.optim.Optimizer) -> None:
        self._scaler = scaler
        self._key = id(optimizer)
        record = scaler_records(scaler).get(self._key)
        self._unscaled = record is not None and record["stage"].name == "UNSCALED"

    def apply(self, loss: torch.Tensor) -> torch.Tensor:
        return self._scaler.scale(loss)

    def remove(self, grads: Vector) -> Vector:
        """The gradients without the scale. The user's ``scaler.unscale_`` may have removed it already."""
        if self._unscaled:
            return grads
        return vectors.times(grads, self._tensor().reshape(()).reciprocal())

    def _tensor(self) -> torch.Tensor:
        if (scale := scale_tensor(self._scaler)) is None:
            raise RuntimeError(
                "grad_scaler was given but has never scaled a loss; "
                "call grad_scaler.scale(loss).backward() in place of loss.backward()"
            )
        return scale

    def report(self, *, overflowed: bool) -> None:
        """Leave the step on record for the loop's ``scaler.update()``, or for `settle` if that never comes.

        The scale does not change here, since the gradients of another optimizer may still carry it.
        """
        if self._unscaled:
            return
        self.settle()
        flag = torch.full_like(self._tensor(), float(overflowed))
        scaler_records(self._scaler)[self._key]["found_inf_per_device"] = {flag.device: flag}

    def settle(self) -> None:
        """Count a step that is still on record."""
        if self._key in scaler_records(self._scaler) and not self._unscaled:
            self._scaler.update()
