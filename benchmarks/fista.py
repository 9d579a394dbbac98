"""Full-batch FISTA, as the rival of `fit` and of the snapshot methods."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchprox.prox.momentum import next_momentum


def fista(
    loss: Callable[[Tensor], Tensor], prox: Callable[[Tensor, float], Tensor], x: Tensor
) -> Iterator[tuple[Tensor, float]]:
    """Yield each iterate with the passes so far, in which a loss without its gradient counts as a half.

    The step is found by backtracking and may grow again, and the momentum restarts when it points uphill.
    """
    step, age, passes, point = 1.0, 1.0, 0.0, x
    while True:
        value = loss(point.requires_grad_())
        (gradient,) = torch.autograd.grad(value, point)
        passes += 1
        with torch.no_grad():
            step *= 1.1
            rounding = 8 * torch.finfo(x.dtype).eps * abs(value)
            while True:
                new = prox(point - step * gradient, step)
                move = new - point
                passes += 0.5
                if loss(new) <= value + (gradient * move).sum() + move.square().sum() / (2 * step) + rounding:
                    break
                step /= 2
            if (move * (new - x)).sum() < 0:
                age = 1.0
            momentum, age = next_momentum(age)
            point = new + momentum * (new - x)
            x = new
        yield x, passes
