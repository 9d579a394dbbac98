"""How a group's prox runs: inside the update's kernel if it can, and else after it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.parts import for_layer, needs_one_step
from torchprox.core.update.kernel import ProxKernel
from torchprox.core.vectors import Vector
from torchprox.prox import hooks
from torchprox.prox.base import Hook, Number, Operator
from torchprox.prox.builtin import Builtin, is_library
from torchprox.prox.manifolds import Sphere
from torchprox.prox.roots import can_read
from torchprox.prox.separable import L1, Kernel
from torchprox.roles import Role


def apply_prox(prox: Hook, x: Tensor, size: Number, param: Tensor) -> Tensor:
    """The prox of this rank's part ``x``, which it may overwrite. The operator sees the whole tensor."""
    if isinstance(size, Tensor) and size.ndim:
        size = shards.gather(size, param)
    return shards.scatter(hooks.apply(prox, shards.gather(x, param), size), param)


def apply_to_all(prox: Hook, x: Vector, sizes: float | Vector, params: Vector, roles: list[Role]) -> None:
    """Apply a group's prox in place to ``x``, which is this rank's part of ``params``."""
    saves_launches = not x[0].is_cpu and not any(map(shards.is_sharded, params))
    if saves_launches and isinstance(prox, Builtin) and is_library(prox):
        results = prox.map_all(x, sizes)
        if results is not None:
            vectors.copy_(x, results)
            return
    steps: Sequence[Number] = sizes if isinstance(sizes, list) else [sizes] * len(x)
    for tensor, size, param, role in zip(x, steps, params, roles, strict=True):
        tensor.copy_(apply_prox(for_layer(prox, role), tensor.detach(), size, param))


def restore_constraint(prox: Hook, near: Vector, far: Vector, params: Vector, roles: list[Role]) -> None:
    """Make ``near`` feasible again, where a limit held it back from the prox's own result, ``far``.

    At a step of zero a penalty does nothing, and a constraint still projects.
    """
    for own, unlimited, param, role in zip(near, far, params, roles, strict=True):
        held_back = shards.total([(own != unlimited).sum()], [param]) > 0
        if can_read(held_back) and not held_back:
            continue
        zero = 0.0 if needs_one_step(prox) else own.real.new_zeros(()).expand(own.shape)
        projected = apply_prox(for_layer(prox, role), own.detach().clone(), zero, param)
        own.copy_(torch.where(held_back, projected, unlimited))


def may_constrain(prox: Hook | None) -> bool:
    """Whether the prox holds a constraint, or is the user's own and so might."""
    if isinstance(prox, Operator) and is_library(prox):
        return prox.constraint_part() is not None
    return prox is not None


class ProxPlan:
    """Where one prox runs in an update, and whether its move is limited.

    In an adaptive metric, a weight with little gradient has a huge step, in which the prox would erase it.
    So the metric sets a longest move for the prox. A constraint is then met again by a plain projection.

    Attributes:
        is_limited: Whether that longest move applies to this prox.
        kernel: The prox as a part of the update's kernel, with its coefficients in ``numbers``.
        runs_after: Whether it runs after the kernel instead.
        can_fail: Whether it might raise with the weights half written.
    """

    def __init__(self, prox: Hook | None, has_max_move: bool, is_complex: bool, fused: bool) -> None:
        self._prox = prox
        self._planned_for = (has_max_move, fused)
        self._is_library = prox is None or is_library(prox)
        self.is_limited = has_max_move and _needs_limit(prox)
        self._reprojects = self.is_limited and may_constrain(prox)

        self.kernel: ProxKernel | None = None
        self.numbers: dict[str, float] = {}
        reprojects_outside = self._reprojects and not self._is_library
        if isinstance(prox, Operator) and not is_complex and not reprojects_outside:
            self._plan_kernel(prox, fused)
        self.runs_after = prox is not None and self.kernel is None
        self.can_fail = self.runs_after or not self._is_library

    def _plan_kernel(self, prox: Operator, fused: bool) -> None:
        coefficients = prox.coefficients()
        if coefficients is None:
            return
        self.numbers = {f"prox{place}": value for place, value in enumerate(coefficients)}
        limit: Literal["step", "move", None] = None
        if self.is_limited:
            # L1 moves a weight by step × λ, so limiting its step does the same and is quicker.
            limit = "step" if type(prox) is L1 else "move"
        if isinstance(prox, Kernel) and self._is_library and not fused:
            self.kernel = ProxKernel(prox.kernel_all, True, tuple(self.numbers), limit, self._reprojects)
        else:
            self.kernel = ProxKernel(prox.kernel, False, tuple(self.numbers), limit, self._reprojects)

    def serves(self, prox: Hook | None, has_max_move: bool, fused: bool) -> bool:
        """Whether the plan still holds. A user's operator may change itself, so its plan never does."""
        return self._is_library and prox is self._prox and self._planned_for == (has_max_move, fused)

    def limit(self, max_move: float) -> float:
        """The number that the kernel takes as its ``"limit"``."""
        if self.kernel is not None and self.kernel.limit == "step":
            max_move /= max(self.numbers["prox0"], 1e-30)
        return min(max_move, 1e30)

    def run_after(
        self, x: Vector, sizes: float | Vector, params: Vector, roles: list[Role], max_move: float | None
    ) -> None:
        """Apply the prox in place to ``x``, which is this rank's part of ``params``."""
        assert self._prox is not None
        if not self.is_limited or max_move is None:
            apply_to_all(self._prox, x, sizes, params, roles)
            return
        before = vectors.clone(x)
        apply_to_all(self._prox, x, sizes, params, roles)
        unlimited = vectors.clone(x) if self._reprojects else None
        vectors.keep_near_(x, before, max_move)
        if unlimited is not None:
            restore_constraint(self._prox, x, unlimited, params, roles)


def _needs_limit(prox: Hook | None) -> bool:
    """Whether a long step lets the prox move a weight far."""
    if not isinstance(prox, Operator) or not prox.constraint:
        return True
    ignores_steps = prox.separable or not prox.tensor_step
    only_ranks_by_steps = not prox.convex and not isinstance(prox, Sphere)
    return not (ignores_steps or only_ranks_by_steps)
