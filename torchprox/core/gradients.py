"""Reading the gradients that a closure leaves in ``.grad``, and checking them."""

from __future__ import annotations

import torch
from torch import Tensor

from torchprox.core import shards, vectors
from torchprox.core.loss_scale import LossScale, Overflow
from torchprox.core.surroundings import Surroundings
from torchprox.core.swap import owns_memory
from torchprox.core.vectors import Vector


class GradientsOverwritten(Exception):
    """An evaluation wrote into the memory of an earlier one's gradient; the step must start again."""


class GradientReader:
    """The gradients of one step."""

    def __init__(
        self, params: Vector, surroundings: Surroundings, scale: LossScale | None, check_finite: bool
    ) -> None:
        self.params = params
        self.surroundings = surroundings
        self.ranks = surroundings.ranks
        self.scale = scale
        self.check_finite = check_finite or scale is not None
        self.received = [False] * len(params)
        self._unchecked: Vector = []
        self._borrowed: list[tuple[Tensor, int]] = []

    def check(self) -> None:
        """Raise, on all ranks together, if a gradient read since the last check is not finite."""
        if any(tensor._version != version for tensor, version in self._borrowed):
            raise GradientsOverwritten
        unchecked, self._unchecked = self._unchecked, []
        if self.check_finite and self.ranks.any(not vectors.all_finite(unchecked)):
            if self.scale is not None:
                raise Overflow("a gradient overflowed at the current loss scale")
            raise FloatingPointError(
                "a gradient is NaN or infinite; the step was not taken and nothing has changed. "
                "Check the batch, or lower lr or set max_grad_norm if training is diverging."
            )

    def clear(self) -> None:
        for param in self.params:
            param.grad = None

    def take(self, name: str, *, last: bool = False, copy: bool = False) -> Vector:
        """Read the gradient and clear ``.grad``."""
        if all(param.grad is None for param in self.params):
            raise no_backward(name)
        gradient = self.read(copy=copy, last=last)
        self.clear()
        return gradient

    def read(self, *, copy: bool, last: bool) -> Vector:
        """Dense, unscaled gradients in the working precision; a missing one is zero.

        Unless this is the last evaluation, a gradient is copied if a later backward might overwrite it.
        One that seems safe is only borrowed, and `check` makes sure that it was.
        """
        gradient = []
        for index, param in enumerate(self.params):
            grad, dtype = param.grad, vectors.working_dtype(param)
            if grad is None:
                weights = shards.local(param)
                zero = weights.new_zeros((), dtype=dtype).expand_as(weights)
                gradient.append(torch.zeros_like(weights, dtype=dtype) if copy else zero)
                continue
            self.received[index] = True
            if grad.layout is not torch.strided:
                grad = grad.to_dense()
            at_risk = not last and (copy or self.surroundings.copy_gradients or not owns_memory(grad))
            grad = shards.local(grad)
            if at_risk or grad.dtype is not dtype or grad.is_conj():
                grad = torch.empty_like(shards.local(param), dtype=dtype).copy_(grad)
            elif not last:
                self._borrowed.append((grad, grad._version))
            if self.scale is not None:
                grad = self.scale.remove(grad)
            gradient.append(grad)
            self._unchecked.append(grad)
        return gradient


def no_backward(name: str) -> RuntimeError:
    return RuntimeError(
        f"{name} left no gradient on any of the optimizer's parameters. "
        "It must compute the loss, call loss.backward() and return the loss."
    )
