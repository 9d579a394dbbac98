"""Reading the gradients that a closure leaves in ``.grad``, and checking them."""

from __future__ import annotations

from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.distributed.ranks import Ranks
from torchprox.core.evaluation.loss_scale import LossScale, Overflow
from torchprox.core.hosts.internals import own_their_memory, version
from torchprox.core.roster import Roster
from torchprox.core.vectors import Vector

GRAD = attrgetter("grad")


class StartAgain(Exception):
    """The step has learnt something that outdates its evaluations."""


class GradientsOverwritten(StartAgain):
    """An evaluation wrote into the memory of an earlier one's gradient."""


class GradientReader:
    """The gradients of one step.

    Attributes:
        received: Whether each parameter has had a gradient in this step.
        loss: What the last closure returned.
        reads_loss: Whether `check` also fetches the loss as ``loss_value``, in the same wait for a device.
        copies: Whether no gradient may be borrowed, as the closure is known to reuse their memory.
    """

    loss: Any = None
    loss_value: float | None = None
    copies = reads_loss = overflowed = False

    def __init__(self, roster: Roster, ranks: Ranks, scale: LossScale | None, check_finite: bool) -> None:
        self.roster, self.params, self.ranks, self.scale = roster, roster.params, ranks, scale
        self.check_finite = check_finite or scale is not None
        self.received = [False] * len(roster.params)
        self._unchecked: Vector = []
        self._borrowed: Vector = []
        self._versions: list[int] = []

    def check(self) -> None:
        """Raise, on all ranks together, if a gradient read since the last check is not finite."""
        if list(map(version, self._borrowed)) != self._versions:
            raise GradientsOverwritten
        unchecked, self._unchecked = self._unchecked, []
        if not self.check_finite:
            return
        finite, self.loss_value = vectors.finite_with(unchecked, self.loss if self.reads_loss else None)
        if self.ranks.any(not finite) if self.ranks.groups else not finite:
            if self.scale is not None:
                self.overflowed = True
                raise Overflow("a gradient overflowed at the current loss scale")
            raise FloatingPointError(
                "a gradient is NaN or infinite; the step was not taken and nothing has changed. "
                "Check the batch, or lower lr or set max_grad_norm if training is diverging."
            )

    def clear(self) -> None:
        for param in self.params:
            param.grad = None

    def read(self, *, last: bool, keep: bool = False) -> tuple[Vector, bool]:
        """Dense, unscaled gradients in the working precision, and whether there was any. A missing one is 0.

        Unless this is the last evaluation, a gradient is copied if a later backward might overwrite it.
        One that seems safe is only borrowed, and `check` makes sure that it was. To ``keep`` is to copy.
        """
        grads: list[Any] = list(map(GRAD, self.params))
        safe = [last] * len(grads) if last or keep or self.copies else own_their_memory(grads)
        present, to_copy = [], []
        for place, (grad, dtype) in enumerate(zip(grads, self.roster.dtypes, strict=True)):
            if grad is None:
                continue
            present.append(place)
            self.received[place] = True
            if type(grad) is not Tensor or grad.layout is not torch.strided:
                grad = grads[place] = shards.part_of(
                    grad if shards.is_sharded(grad) else grad.to_dense(), self.params[place]
                )
            if not safe[place] or grad.dtype is not dtype or grad.is_conj():
                to_copy.append(place)
            elif not last:
                self._borrowed.append(grad)
                self._versions.append(version(grad))
        if to_copy:
            copies = self._empty(to_copy)
            vectors.copy_(copies, vectors.pick(grads, to_copy))
            vectors.put(grads, to_copy, copies)
        if self.scale is not None and present:
            vectors.put(grads, present, self.scale.remove(vectors.pick(grads, present)))
        self._unchecked += map(grads.__getitem__, present)
        if len(present) < len(grads):
            missing = [place for place, grad in enumerate(grads) if grad is None]
            vectors.put(grads, missing, vectors.zeroed(self._empty(missing), writable=keep))
        return grads, bool(present)

    def _empty(self, places: list[int]) -> Vector:
        return [torch.empty_like(shards.local(self.params[i]), dtype=self.roster.dtypes[i]) for i in places]
