"""The subproblem in the form that all the solvers share."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox.prox.base import Operator, Piecewise
from torchprox.solver.blocks import Block, unflatten
from torchprox.solver.matrix import LBFGSMatrix
from torchprox.solver.segments import FrozenSegment, OperatorSegment, PiecewiseSegment


class Subproblem:
    """``min ½ uᵀB u − forceᵀu + θ(u)`` over the scaled step ``u = D^{-1/2}(z − x)``.

    The scaling moves every step size into ``force = −D^{1/2} gradient`` and ``θ(u) = h(x + D^{1/2} u)``,
    so that one matrix ``B = scale·I + basisᵀ diag(shifts) basis`` serves them all.

    Attributes:
        piecewise: Whether `jacobian` is available.
        start: The solution for ``B = scale·I``, which is a proximal gradient step. As Newton's warm start, it
            picks the subgradient at ``x`` nearest to ``−gradient``, except where it crosses a kink or bound.
        reference: ``scale·‖start‖``, the norm of the gradient mapping at ``x``. Residuals are relative to it.
    """

    def __init__(
        self, matrix: LBFGSMatrix, x: Tensor, gradient: Tensor, blocks: Sequence[Block], dtype: torch.dtype
    ) -> None:
        self.basis, self.shifts, self.scale = matrix._basis.to(dtype), matrix._shifts, matrix._scale
        self.columns = self.basis.T
        self.least, self.greatest = matrix.least_eigenvalue, matrix.greatest_eigenvalue
        working = x.to(self.basis.device).to(dtype)
        self.force = gradient.to(self.basis.device).to(dtype, copy=True)
        for name, vector in (("x", working), ("gradient", self.force)):
            if not math.isfinite(vector.sum().item()) and not vector.isfinite().all():
                raise ValueError(f"{name} must be finite, got NaN or infinity; if it diverged, lower lr.")

        runs = _runs(blocks, x, working)
        self.sizes = [size for _, _, size in runs]
        self.segments: list[Any] = []
        self.piecewise = True
        for (block, terms, _), origin, force in zip(
            runs, self._split(working), self._split(self.force), strict=True
        ):
            if block.lr == 0:
                self.segments.append(FrozenSegment(block, origin, force, x))
            elif terms is not None:
                self.segments.append(PiecewiseSegment(terms, block.lr, origin, force))
            else:
                self.segments.append(OperatorSegment(block, origin, force, x))
                self.piecewise = False
        self.start = self.prox(self.force, self.scale)
        self.reference = self.scale * norm(self.start)

    def _split(self, vector: Tensor) -> Sequence[Tensor]:
        return vector.split_with_sizes(self.sizes) if len(self.sizes) > 1 else (vector,)

    def _parts(self, vector: Tensor, out: Tensor) -> Iterator[tuple[Any, Tensor, Tensor]]:
        return zip(self.segments, self._split(vector), self._split(out), strict=True)

    def prox(self, force: Tensor, curvature: float) -> Tensor:
        """Return ``argmin curvature/2·‖u‖² − forceᵀu + θ(u)``, where ``force − curvature·u ∈ ∂θ(u)``."""
        step = torch.empty_like(force)
        for segment, part, out in self._parts(force, step):
            segment.prox(part, curvature, out)
        return step

    def jacobian(self, step: Tensor, curvature: float) -> Tensor:
        """Return the diagonal generalised Jacobian of the `prox` that returned ``step``."""
        diagonal = torch.empty_like(step)
        for segment, part, out in self._parts(step, diagonal):
            segment.jacobian(part, curvature, out)
        return diagonal

    def point(self, step: Tensor) -> Tensor:
        """Return the point ``z`` for the latest result of `prox`."""
        point = torch.empty_like(step)
        for segment, part, out in self._parts(step, point):
            segment.point(part, out)
        return point

    def noise(self, step: Tensor, force: Tensor) -> float:
        """The residual that rounding ``step = prox(force, ·)`` can cause by itself."""
        size = force.abs() + self.force.abs()
        moved = size * self.jacobian(step, self.scale) if self.piecewise else size / self.scale
        growth = 1 + math.sqrt(len(step)) / 100  # of the error in a long dot product
        error = torch.finfo(step.dtype).eps * (growth * norm(step) + norm(moved))
        return self.greatest * (error + sum(segment.noise for segment in self.segments))


def norm(vector: Tensor) -> float:
    """The Euclidean norm, by the quickest call."""
    return math.sqrt(vector.dot(vector).item())


def _runs(blocks: Sequence[Block], x: Tensor, working: Tensor) -> list[tuple[Block, Piecewise | None, int]]:
    """Describe each block, joining neighbours that are treated alike: a network then costs few calls."""
    runs: list[tuple[Block, Piecewise | None, int]] = []
    offset, previous = 0, None
    for block in blocks:
        size = block.size
        if size == 0:
            continue
        if isinstance(block.prox, Operator):
            block.prox.check(unflatten(block, x[offset : offset + size]))
        terms = terms_of(block)
        offset += size
        key = None
        if terms is not None and any(isinstance(term, Tensor) for term in terms):
            terms = Piecewise(*(spread(term, block, working) for term in terms))
        elif terms is not None and block.lr > 0:
            key = (terms, block.lr)
        if key is not None and key == previous:
            size += runs.pop()[2]
        runs.append((block, terms, size))
        previous = key
    return runs


def terms_of(block: Block) -> Piecewise | None:
    """Its regulariser as an elastic net within bounds, if it is one."""
    if block.prox is None:
        return Piecewise()
    return block.prox.piecewise() if isinstance(block.prox, Operator) and not block.complex else None


def is_piecewise(blocks: Sequence[Block]) -> bool:
    return all(terms_of(block) is not None for block in blocks)


def spread(term: float | Tensor, block: Block, working: Tensor) -> float | Tensor:
    if not isinstance(term, Tensor):
        return term
    return term.to(working.device).to(working.dtype).expand(tuple(block.shape)).reshape(-1)
