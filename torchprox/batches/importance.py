"""Importance sampling."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchprox.core import options


class ImportanceSampler:
    """Minibatches that draw row i with probability ``q_i ∝ scores[i]``, with replacement.

    Yields ``(rows, weights)`` with ``weights = 1 / (n q_i)``, so that ``(weights * losses).mean()`` is an
    unbiased estimate of the mean loss. The rows are on the CPU, and the weights on the device of the scores.

    Args:
        scores: One non-negative number per row, such as its Lipschitz constant. A row that scores 0 is
            never drawn, so its gradient should be zero.
        batch_size: The rows in a minibatch.
        num_batches: The minibatches in one iteration; by default, n rows' worth.
        generator: A CPU generator; by default torch's.

    Examples:
        >>> import torchprox
        >>> rows, weights = next(iter(torchprox.ImportanceSampler([0.0, 5.0], batch_size=3)))
        >>> rows.tolist(), weights.tolist()
        ([1, 1, 1], [0.5, 0.5, 0.5])
    """

    def __init__(
        self,
        scores: Tensor | Sequence[float],
        batch_size: int,
        *,
        num_batches: int | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        given = scores.detach() if isinstance(scores, Tensor) else torch.as_tensor(scores)
        exact = given.cpu().double()
        if exact.dim() != 1 or not (exact.isfinite().all() and (exact >= 0).all() and exact.sum() > 0):
            raise ValueError("scores must hold one finite, non-negative number per row, not all zero")
        self._batch_size = options.count("batch_size", batch_size)
        wanted = options.optional(options.count)("num_batches", num_batches)
        self._num_batches: int = wanted or math.ceil(len(exact) / batch_size)
        self._generator = generator
        self._cumulative = exact.cumsum(0)  # torch.multinomial stops at 2²⁴ rows
        self._device = given.device
        dtype = given.dtype if given.is_floating_point() else torch.get_default_dtype()
        self._weights = (exact.mean() / exact).to(dtype)

    def __len__(self) -> int:
        return self._num_batches

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for _ in range(self._num_batches):
            uniform = torch.rand(
                self._batch_size, dtype=torch.float64, generator=self._generator, device="cpu"
            )
            rows = torch.searchsorted(self._cumulative, (1 - uniform) * self._cumulative[-1])
            yield rows, self._weights[rows].to(self._device)
