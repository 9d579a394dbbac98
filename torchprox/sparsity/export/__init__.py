"""Turning zeros into a smaller or faster model, and loading that again."""

from torchprox.sparsity.export.convert import to_sparse
from torchprox.sparsity.export.linear import SparseLinear
from torchprox.sparsity.export.loading import load_into
from torchprox.sparsity.export.shrinking import shrink

__all__ = ["SparseLinear", "load_into", "shrink", "to_sparse"]
