"""A SciPy sparse matrix times a tensor, differentiable to any order."""

from typing import Any

import torch
from torch import Tensor


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Any, vector: Tensor) -> Tensor:
        ctx.matrix = matrix
        return torch.from_numpy(matrix @ vector.detach().cpu().numpy()).to(vector.device)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[None, Tensor]:
        return None, product(ctx.matrix.T, grads[0])


def product(matrix: Any, vector: Tensor) -> Tensor:
    """``matrix @ vector``. Transposing a SciPy matrix copies nothing, so no second matrix is kept."""
    return matrix @ vector if isinstance(matrix, Tensor) else _Product.apply(matrix, vector)
