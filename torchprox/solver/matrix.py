"""The limited-memory BFGS matrix, kept as its eigendecomposition."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox.solver.basis import Factorisation, by_gram, by_reflections, form

MAX_CONDITION = 1e14
"""Beyond this, float64 cannot tell ``σ + shift`` from zero."""
SINGLE_CONDITION = 1e4
"""Up to this condition number, float32 holds the least eigenvalue to three digits."""
LARGE = 2**18
"""A basis with fewer entries stays in the cache, and gives no reason to trade digits for time."""


class LBFGSMatrix:
    """The L-BFGS approximation ``B`` of a Hessian, in O(md) memory.

    Starting from ``σI``, with ``σ = yᵀy / sᵀy`` of the newest pair, each pair in turn updates::

        B ← B − B s sᵀ B / (sᵀ B s) + y yᵀ / (sᵀ y)

    The compact formula for the result inverts a matrix that degenerates as the pairs become dependent,
    which they do near convergence. So the pairs are expressed in an orthonormal basis, and the recursion
    runs in float64 on a square root of ``B`` in those ``min(2m, d)`` coordinates, which keeps it positive
    definite. That leaves ``B = σI + basisᵀ diag(shifts) basis``.

    The basis is kept in float32 only if the pairs are no wider than that, the matrix is large, and its
    condition number is at most 1e4. It lives on the pairs' device, or on the CPU if that lacks float64.

    Args:
        s: The steps, oldest first: an ``[m, d]`` tensor or a sequence of m flat tensors. They are copied.
        y: The matching changes in gradient. Every pair needs ``sᵀy > 0``.
        rough: Build it sooner, and keep five digits of the least eigenvalue.

    Attributes:
        least_eigenvalue: The least eigenvalue of ``B``. Any below 1e-14 of the greatest is raised to that.
        greatest_eigenvalue: The greatest eigenvalue of ``B``.

    Examples:
        >>> matrix = LBFGSMatrix(torch.tensor([[1.0, 0.0]]), torch.tensor([[2.0, 1.0]]))
        >>> matrix @ torch.tensor([1.0, 0.0])
        tensor([2., 1.])
        >>> round(matrix.least_eigenvalue, 3), round(matrix.greatest_eigenvalue, 3)
        (1.382, 3.618)

    Reference:
        Song, Wang, Yuan and Yue, equation 3.9; see `solve`. The bound on the least eigenvalue in their
        Proposition 16 does not hold, so the eigenvalue itself is computed.
    """

    @torch.no_grad()
    def __init__(
        self, s: Tensor | Sequence[Tensor], y: Tensor | Sequence[Tensor], *, rough: bool = False
    ) -> None:
        pairs = _stack(s, y)
        curvatures, self._scale = _curvatures(pairs)
        narrow = all(row.dtype != torch.float64 for row in (*s, *y))
        factorisation, values, vectors = _decompose(pairs, curvatures, self._scale, narrow, rough)
        spectrum = values.tolist() + [self._scale] * (len(values) < pairs.shape[1])
        self.least_eigenvalue: float = min(spectrum)
        self.greatest_eigenvalue: float = max(spectrum)
        single = (
            narrow
            and pairs.numel() >= LARGE
            and self.greatest_eigenvalue <= SINGLE_CONDITION * self.least_eigenvalue
        )
        self._basis = form(pairs, factorisation, vectors, torch.float32 if single else torch.float64)
        self._shifts = (values - self._scale).to(pairs.device)

    @property
    def shape(self) -> tuple[int, int]:
        """``(d, d)``."""
        return self._basis.shape[1], self._basis.shape[1]

    def __matmul__(self, v: Tensor) -> Tensor:
        """Return ``B v`` for a flat vector, in its dtype and on its device."""
        check_vector("v", v, self.shape[0])
        basis = self._basis.to(torch.promote_types(self._basis.dtype, v.dtype))
        moved = v.to(basis.device).to(basis.dtype)
        with torch.autocast(basis.device.type, enabled=False):
            product = moved.addmv(basis.T, (self._shifts * basis.mv(moved)).to(basis.dtype), beta=self._scale)
        return product.to(v.dtype).to(v.device)

    def inverse_norm(self, v: Tensor) -> float:
        """Return ``vᵀB⁻¹v`` for a flat vector."""
        v = v.to(self._basis.device).to(self._basis.dtype)
        along = self._basis.mv(v)
        across = torch.addmv(v, self._basis.T, along, alpha=-1)
        return float((along.square() / (self._shifts + self._scale)).sum() + across.dot(across) / self._scale)

    def __repr__(self) -> str:
        spectrum = f"{self.least_eigenvalue:.3g} to {self.greatest_eigenvalue:.3g}"
        return f"LBFGSMatrix(size {self.shape[0]}, eigenvalues {spectrum})"


class SpectralMatrix(LBFGSMatrix):
    """A matrix in the same form, from some of its eigenvectors.

    Args:
        vectors: Orthonormal rows in float64.
        values: Their eigenvalues, which are positive.
        rest: The eigenvalue of every other direction.
    """

    def __init__(self, vectors: Tensor, values: Tensor, rest: float) -> None:
        self._basis, self._shifts, self._scale = vectors, values - rest, rest
        spectrum = values.tolist()
        if len(vectors) < vectors.shape[1]:
            spectrum.append(rest)
        self.least_eigenvalue = min(spectrum)
        self.greatest_eigenvalue = max(spectrum)

    @classmethod
    def identity(cls, like: Tensor, multiple: float) -> SpectralMatrix:
        """That multiple of the identity, for flat vectors like this one."""
        first_axis = torch.eye(1, len(like), dtype=torch.float64, device=like.device)
        return cls(first_axis, first_axis.new_full((1,), multiple), multiple)


class DenseMatrix(SpectralMatrix):
    """A positive definite metric that is dense among the entries at ``indices``. The others hardly move.

    Args:
        symmetric: The dense part, whose eigenvalues lose their signs.
        size: The number of all entries.
        floor: An eigenvalue below this share of the greatest is taken for zero.
        raised_to: The share that it then gets.
    """

    def __init__(self, indices: Tensor, symmetric: Tensor, size: int, floor: float, raised_to: float) -> None:
        values, vectors = torch.linalg.eigh(symmetric)
        greatest = float(values.abs().max()) or 1.0
        is_flat = values.abs() < floor * greatest
        values = values.abs().masked_fill(is_flat, raised_to * greatest)
        self.indices = indices
        self.entries = (vectors * values) @ vectors.T
        self._flat_axes = vectors[:, is_flat] * math.sqrt(floor * greatest)
        basis = vectors.new_zeros(len(values), size).index_copy_(1, indices, vectors.T)
        super().__init__(basis, values, 10 * greatest)

    def curvature_at_floor(self, v: Tensor) -> float:
        """The part of ``vᵀBv`` along the axes that are taken for flat, if they were at the floor."""
        return float((v[self.indices] @ self._flat_axes).square().sum())

    def __matmul__(self, v: Tensor) -> Tensor:
        return (self._scale * v).index_copy_(0, self.indices, self.entries @ v[self.indices])


def check_vector(name: str, vector: Tensor, size: int | None = None) -> None:
    """Raise unless ``vector`` is a flat, real floating-point tensor of this size."""
    if not isinstance(vector, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(vector).__name__}; use torch.as_tensor.")
    if not vector.is_floating_point():
        raise TypeError(
            f"{name} must be real floating point, got {vector.dtype}; "
            "convert it, with torch.view_as_real if it is complex."
        )
    if vector.ndim != 1 or size not in (None, len(vector)):
        raise ValueError(
            f"{name} must have shape [{'d' if size is None else size}], got {list(vector.shape)}; "
            "flatten and concatenate the parameters, in the same order everywhere."
        )


def _stack(s: Tensor | Sequence[Tensor], y: Tensor | Sequence[Tensor]) -> Tensor:
    """Copy the pairs into the rows of one float64 tensor, the steps first."""
    for name, rows in (("s", s), ("y", y)):
        if isinstance(rows, Tensor) and rows.ndim != 2:
            raise ValueError(f"{name} must have shape [m, d], got {list(rows.shape)}; give each pair a row.")
    if len(s) != len(y) or len(s) == 0:
        raise ValueError(f"s and y must hold equally many vectors, at least one; got {len(s)} and {len(y)}.")
    check_vector("s[0]", s[0])
    device = "cpu" if s[0].is_mps else s[0].device
    stacked = torch.empty(2, len(s), len(s[0]), dtype=torch.float64, device=device)
    for name, rows, half in zip("sy", (s, y), stacked, strict=True):
        for i, row in enumerate(rows):
            check_vector(f"{name}[{i}]", row, half.shape[1])
            half[i] = row.to(device)
    return stacked.flatten(0, 1)


def _curvatures(pairs: Tensor) -> tuple[list[float], float]:
    """Return every ``sᵀy``, and ``σ``."""
    s, y = pairs.chunk(2)
    curvatures = torch.stack([a.dot(b) for a, b in zip(s, y, strict=True)]).tolist()
    for i, curvature in enumerate(curvatures):
        if not 0 < curvature < math.inf:
            raise ValueError(
                f"Every pair must be finite with sᵀy > 0, but pair {i} has sᵀy = {curvature:.3g}; "
                "skip or damp that pair."
            )
    return curvatures, (y[-1] / curvatures[-1]).dot(y[-1]).item()


def _decompose(
    pairs: Tensor, curvatures: list[float], scale: float, narrow: bool, rough: bool
) -> tuple[Factorisation, Tensor, Tensor]:
    """Return a basis for the pairs, and the eigenvalues and eigenvectors of ``B`` in it.

    The Gram matrix gives a basis several times sooner than reflections do. It is used if it leaves eight
    digits of the least eigenvalue, or five for pairs that came in a narrower dtype.
    """
    allowance = 1e11 if narrow or rough else 1e8
    if (rough or pairs.numel() >= LARGE) and (quick := by_gram(pairs, allowance)):
        factorisation, magnification = quick
        values, vectors = _spectrum(factorisation.coordinates, curvatures, scale)
        if magnification * values[0] <= allowance * values[-1]:
            return factorisation, values, vectors
    factorisation = by_reflections(pairs)
    return factorisation, *_spectrum(factorisation.coordinates, curvatures, scale)


def _spectrum(coordinates: Tensor, curvatures: list[float], scale: float) -> tuple[Tensor, Tensor]:
    """Run the BFGS recursion on a factor ``J`` of ``B = J Jᵀ``, and diagonalise. The greatest comes first."""
    root = math.sqrt(scale) * torch.eye(len(coordinates), dtype=torch.float64, device="cpu")
    for s, y, curvature in zip(*coordinates.T.chunk(2), curvatures, strict=True):
        direction = (s / s.abs().max()) @ root
        direction /= direction.norm()
        root.addr_(y / math.sqrt(curvature) - root @ direction, direction)
    if not root.square().sum().isfinite():
        raise ValueError("The pairs give a matrix beyond the range of float64; rescale the objective.")
    vectors, singular, _ = torch.linalg.svd(root)
    return singular.square().clamp(min=singular[0].item() ** 2 / MAX_CONDITION), vectors
