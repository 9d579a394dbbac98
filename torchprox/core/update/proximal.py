"""How a group's prox runs: inside the update's kernel if it can, and else after it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torchprox import layers
from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.update.kernel import ProxKernel
from torchprox.core.vectors import Vector
from torchprox.prox import hooks
from torchprox.prox.base import Hook, Number, Operator
from torchprox.prox.builtin import Builtin, is_library
from torchprox.prox.roots import can_read
from torchprox.prox.separable import L1, Kernel


def apply_prox(prox: Hook, x: Tensor, size: Number, param: Tensor) -> Tensor:
    """The prox of this rank's part ``x``, which it may overwrite. The operator sees the whole tensor."""
    if isinstance(size, Tensor):
        size = shards.gather(size, param)
    return shards.scatter(hooks.apply(for_param(prox, param), shards.gather(x, param), size), param)


def for_param(prox: Hook, param: Tensor) -> Hook:
    """The prox, told which axis of this weight holds its layer's inputs."""
    return prox.for_layer(layers.recall(param)) if isinstance(prox, Builtin) else prox


class ProxPlan:
    """Decided once for one of the library's operators, which cannot change, and in every step for others.

    In an adaptive metric, a weight with little gradient has a huge step, in which the prox would erase it.
    So the metric sets a reach, and the prox moves no weight further. A constraint is then met again by a
    plain projection. One whose map ignores the step sizes, or only ranks by them, is left alone.
    """

    def __init__(self, prox: Hook | None, has_reach: bool, is_complex: bool, fused: bool) -> None:
        self.prox, self.key = prox, (has_reach, fused)
        self.library = prox is None or is_library(prox)
        constraint = isinstance(prox, Operator) and prox.constraint
        self.limited = has_reach and not (
            isinstance(prox, Operator) and constraint and (prox.separable or not prox.convex)
        )
        self.reprojects = self.limited and (constraint or not self.library)
        self.kernel: ProxKernel | None = None
        self.numbers: dict[str, float] = {}
        self.slope = 1.0
        given = (
            prox.coefficients()
            if isinstance(prox, Operator) and not (is_complex or self.reprojects)
            else None
        )
        if isinstance(prox, Operator) and given is not None:
            self.numbers = {f"prox{i}": value for i, value in enumerate(given)}
            limit: Literal["step", "move", None] = "move" if self.limited else None
            if (
                self.limited and type(prox) is L1
            ):  # it moves a weight by step × λ, so this is the same and quicker
                limit, self.slope = "step", max(given[0], 1e-30)
            run = prox.kernel_all if isinstance(prox, Kernel) and self.library and not fused else prox.kernel
            self.kernel = ProxKernel(run, run != prox.kernel, tuple(self.numbers), limit)
        self.runs_after = prox is not None and self.kernel is None
        self.can_fail = self.runs_after or not self.library

    def run_after(self, x: Vector, sizes: float | Vector, params: Vector, reach: float | None) -> None:
        free = vectors.clone(x) if self.limited else []
        self._apply(x, sizes, params)
        if self.limited and reach is not None:
            unlimited = vectors.clone(x) if self.reprojects else []
            vectors.keep_near_(x, free, reach)
            for near, far, param in zip(x, unlimited, params, strict=False):
                self._reproject(near, far, param)

    def _apply(self, x: Vector, sizes: float | Vector, params: Vector) -> None:
        prox = self.prox
        steps: Sequence[Number] = sizes if isinstance(sizes, list) else [sizes] * len(x)
        assert prox is not None
        together = self.library and not (x[0].is_cpu or any(map(shards.is_sharded, params)))
        if together and isinstance(prox, Builtin) and (results := prox.map_all(x, sizes)) is not None:
            return vectors.copy_(x, results)
        for tensor, size, param in zip(x, steps, params, strict=True):
            tensor.copy_(apply_prox(prox, tensor.detach(), size, param))
        return None

    def _reproject(self, near: Tensor, far: Tensor, param: Tensor) -> None:
        """At a step of zero a penalty does nothing, and a constraint still projects."""
        assert self.prox is not None
        changed = shards.total([(near != far).sum()], [param]) > 0
        if not can_read(changed) or changed:
            zero = near.real.new_zeros(()).expand(near.shape)
            near.copy_(torch.where(changed, apply_prox(self.prox, near.detach().clone(), zero, param), far))
