"""The gradient's second moment as a Kronecker product, fitted as in KL-Shampoo (Lin et al.).

With G̃ = AᵀGB the gradient in the bases of the rows and the columns, E[G̃²_ij] ≈ a_i b_j. All tensors here
are batches, and none is changed in place.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

FLOOR = 1e-4
"""This share of a side's mean variance is added to each of its variances."""
RIDGE = 1e-6
"""Added to a factor of unit mean diagonal before its QR, so that one of low rank keeps a whole basis."""


@dataclass
class Side:
    """The rows or the columns of a matrix.

    Attributes:
        variances: Of the gradient along each vector of the basis, as a column.
        factor: The gradient's covariance on this side. Without one, the basis is the identity.
        basis: Orthonormal columns, which follow the factor's eigenvectors.
    """

    variances: Tensor
    factor: Tensor | None = None
    basis: Tensor | None = None

    def refresh(self) -> None:
        """Take one step of orthogonal iteration. Unlike ``eigh``, that cannot fail to converge."""
        if self.factor is None or self.basis is None:
            return
        mean = self.factor.diagonal(dim1=1, dim2=2).mean(1).view(-1, 1, 1)
        scaled = self.factor / mean.clamp(min=torch.finfo(mean.dtype).tiny)
        image = torch.baddbmm(self.basis, scaled, self.basis, beta=RIDGE)
        eigenvalues = (self.basis * image).sum(1, keepdim=True)
        order = eigenvalues.argsort(dim=2, descending=True, stable=True)
        basis = _orthonormal(image.gather(2, order.expand_as(image)))
        overlaps = (basis.mT @ self.basis).square_()
        self.variances = overlaps @ self.variances
        self.basis = basis

    def floored(self) -> tuple[Tensor, Tensor]:
        """The variances with their floor, and their mean. Both are positive."""
        variances = self.variances + torch.finfo(self.variances.dtype).tiny
        mean = variances.mean(1, keepdim=True)
        return variances.add_(mean, alpha=FLOOR), mean

    def unrotated(self) -> Tensor:
        """The variances along the weights' own axes."""
        variances, _ = self.floored()
        return variances if self.basis is None else self.basis.square() @ variances


@dataclass
class Kronecker:
    """The metric ``H(V) = A (√(a bᵀ) ∘ AᵀVB) Bᵀ``. Of the variances, a has the scale and b a mean of 1."""

    rows: Side
    columns: Side

    def observe(self, gradient: Tensor, rate: float) -> None:
        """Move the variances and the factors this share of the way to those of ``gradient``."""
        rows, columns = self.rows, self.columns
        _, height, width = gradient.shape
        by_rows = _left(rows.basis, gradient)
        by_columns = _right(gradient, columns.basis)
        rotated = _left(rows.basis, by_columns) if height < width else _right(by_rows, columns.basis)
        squares = rotated.square()

        # Each side sees the gradient with the other side's variances divided out.
        column_weights = _inverse_shares(columns)
        rows.variances = rows.variances.baddbmm(squares, column_weights, beta=1 - rate, alpha=rate / width)
        row_weights = _inverse_shares(rows)
        columns.variances = columns.variances.baddbmm(
            squares.mT, row_weights, beta=1 - rate, alpha=rate / height
        )
        if rows.factor is not None:
            weighted = by_columns * column_weights.mT
            rows.factor = rows.factor.baddbmm(weighted, by_columns.mT, beta=1 - rate, alpha=rate / width)
        if columns.factor is not None:
            weighted = by_rows * row_weights
            columns.factor = columns.factor.baddbmm(weighted.mT, by_rows, beta=1 - rate, alpha=rate / height)

    def roots(self) -> tuple[Tensor, Tensor]:
        """√a as a column and √b as a row. Their product holds the eigenvalues of H."""
        row_variances, _ = self.rows.floored()
        return row_variances.sqrt_(), _inverse_shares(self.columns).rsqrt_().mT

    def divide(self, matrices: Tensor, eigenvalues: Tensor) -> Tensor:
        """Apply the inverse of the operator that has H's eigenvectors and these eigenvalues."""
        rows, columns = self.rows.basis, self.columns.basis
        result = _right(_left(rows, matrices), columns) / eigenvalues
        if rows is not None:
            result = rows @ result
        return result if columns is None else result @ columns.mT

    def mean_squares(self) -> Tensor:
        """E[G²] for each entry of the weights."""
        _, mean = self.columns.floored()
        return self.rows.unrotated() * (self.columns.unrotated() / mean).mT


def _inverse_shares(side: Side) -> Tensor:
    """The mean variance over each variance."""
    variances, mean = side.floored()
    return mean / variances


def _left(basis: Tensor | None, matrices: Tensor) -> Tensor:
    return matrices if basis is None else basis.mT @ matrices


def _right(matrices: Tensor, basis: Tensor | None) -> Tensor:
    return matrices if basis is None else matrices @ basis


def _orthonormal(columns: Tensor) -> Tensor:
    """The Q of a QR. Apple's MPS has none."""
    found = torch.linalg.qr(columns.cpu() if columns.is_mps else columns).Q
    return found.to(columns.device).contiguous()
