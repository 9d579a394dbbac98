"""Reading the gradients that a closure leaves in ``.grad``, and checking them."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.distributed.ranks import Ranks
from torchprox.core.evaluation.loss_scale import LossScale, Overflow
from torchprox.core.hosts.internals import own_their_memory, version
from torchprox.core.trainable import TrainableParams, is_used
from torchprox.core.vectors import Vector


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
    reads_loss = False
    copies = False
    overflowed = False

    def __init__(
        self, trainable: TrainableParams, ranks: Ranks, scale: LossScale | None, check_finite: bool
    ) -> None:
        self.trainable = trainable
        self.params = trainable.params
        self.ranks = ranks
        self.scale = scale
        self.check_finite = check_finite or scale is not None
        self.received = [False] * len(trainable.params)
        self._unchecked: Vector = []
        self._borrowed: Vector = []
        self._versions: list[int] = []

    def check(self) -> None:
        """Raise, on all ranks together, if a gradient read since the last check is not finite."""
        if list(map(version, self._borrowed)) != self._versions:
            raise GradientsOverwritten
        unchecked = self._unchecked
        self._unchecked = []
        if not self.check_finite:
            return
        finite, self.loss_value = vectors.finite_with(unchecked, self.loss if self.reads_loss else None)
        if not self.ranks.any(not finite):
            return
        if self.scale is not None:
            self.overflowed = True
            raise Overflow("a gradient overflowed at the current loss scale")
        raise FloatingPointError(
            "a gradient is NaN or infinite; the step was not taken and nothing has changed. "
            "Check the batch, or lower lr or set max_grad_norm if training is diverging."
        )

    def has_had_gradient(self, place: int) -> bool:
        """Whether the parameter at this place has had one, in this step or an earlier one."""
        return self.received[place] or is_used(self.trainable.states[place])

    def clear(self) -> None:
        for param in self.params:
            param.grad = None

    def read(self, *, last: bool, keep: bool = False) -> tuple[Vector, bool]:
        """Dense, unscaled gradients in the working precision, and whether there was any. A missing one is 0.

        Args:
            last: Whether no evaluation follows in this step, so that nothing can overwrite them.
            keep: Whether they must outlive the step, so that they are always copied.
        """
        grads: list[Any] = [param.grad for param in self.params]
        present = [place for place, grad in enumerate(grads) if grad is not None]
        self._secure(grads, present, last=last, keep=keep)
        if self.scale is not None and present:
            vectors.put(grads, present, self.scale.remove(vectors.pick(grads, present)))
        for place in present:
            self.received[place] = True
            self._unchecked.append(grads[place])
        if len(present) < len(grads):
            missing = [place for place, grad in enumerate(grads) if grad is None]
            vectors.put(grads, missing, vectors.zeroed(self._empty(missing), writable=keep))
        return grads, bool(present)

    def _secure(self, grads: Vector, present: list[int], *, last: bool, keep: bool) -> None:
        """Replace each gradient by a copy, if it has the wrong form or a later backward might overwrite it.

        One that seems safe is only borrowed, and `check` makes sure that it was.
        """
        if last:
            safe = [True] * len(grads)
        elif keep or self.copies:
            safe = [False] * len(grads)
        else:
            safe = own_their_memory(grads)
        to_copy = []
        for place in present:
            grad = grads[place]
            if type(grad) is not Tensor or grad.layout is not torch.strided:
                dense = grad if shards.is_sharded(grad) else grad.to_dense()
                grad = grads[place] = shards.part_of(dense, self.params[place])
            if not safe[place] or grad.dtype is not self.trainable.dtypes[place] or grad.is_conj():
                to_copy.append(place)
            elif not last:
                self._borrowed.append(grad)
                self._versions.append(version(grad))
        if to_copy:
            copies = self._empty(to_copy)
            vectors.copy_(copies, vectors.pick(grads, to_copy))
            vectors.put(grads, to_copy, copies)

    def _empty(self, places: list[int]) -> Vector:
        dtypes = self.trainable.dtypes
        return [torch.empty_like(shards.local(self.params[place]), dtype=dtypes[place]) for place in places]
