"""The sparse matrix Z that minimises tr (Z − W) H (Z − W)ᵀ, where H is the Gram matrix of a layer's inputs.

ADMM chooses the support, with `TopK` or `NM` as its proximal map. Conjugate gradients then solve for the
weights on it. Every tensor has a first dimension for the groups of a convolution.

References: Boža, "Fast and Effective Weight Update for Pruned Large Language Models", 2024. Meng, Behdin,
Wang and Mazumder, "ALPS: Improved Optimization for Highly Sparse One-Shot Pruning for Large Language
Models", 2024.
"""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from torchprox.prox import NM, TopK

DAMPING = 0.01
"""A ridge towards the dense weights, beside H's unit diagonal. It settles what the inputs leave open."""
FLOOR = 0.01
"""An input that barely varies is scaled as if it gave this share of a typical input's output variance."""
EVENNESS = 0.5
"""Each output's error is divided by its size to this power, or a few large ones would take the budget."""
PENALTIES = (0.1, 0.13, 0.19, 0.3, 0.6)
"""ADMM's ρ in each stage. A low one lets the support move, and a high one settles it."""
ROUNDS = 5
"""In each stage."""
RAMP = 13
"""The rounds over which the density falls along a cubic."""
REFINEMENTS = 8
"""The steps of conjugate gradients."""
SAMPLED_ABOVE = 20_000
STRIDE = 37


def sparse_fit(dense: Tensor, gram: Tensor, count: int, pattern: NM | None) -> Tensor:
    """Weights with at most ``count`` nonzeros, none where ``dense`` has a zero. It overwrites ``gram``."""
    scale = _scale(dense, gram)
    gram.div_(scale).div_(scale.mT)
    gram.diagonal(dim1=1, dim2=2).add_(DAMPING)
    target = dense * scale
    sizes = _row_products(target @ gram, target).sqrt_()
    factors = torch.where(sizes > 0, sizes**-EVENNESS, 1.0)
    target *= factors
    sparse = _admm(target, gram, count, pattern)
    return _refine(sparse, target, gram).div_(factors).div_(scale)


def _scale(dense: Tensor, gram: Tensor) -> Tensor:
    """Each input's size. The floor keeps a rare input from getting huge weights, whatever its units."""
    variances = gram.diagonal(dim1=1, dim2=2).unsqueeze(1)
    squares = dense.square().mean(1, keepdim=True)
    contributions = variances * squares
    live = contributions[contributions > 0]
    typical = live.median() if len(live) else 1.0
    floor = torch.where(squares > 0, FLOOR * typical / squares, 1.0)
    return (variances + floor).clamp_(max=torch.finfo(dense.dtype).max).sqrt_()


def _admm(target: Tensor, gram: Tensor, count: int, pattern: NM | None) -> Tensor:
    allowed = target != 0
    surplus = max(int(allowed.count_nonzero()) - count, 0)
    sparse = target
    multiplier = torch.zeros_like(target)
    for stage, penalty in enumerate(PENALTIES):
        inverse = _shifted_inverse(gram, penalty)
        for turn in range(stage * ROUNDS + 1, (stage + 1) * ROUNDS + 1):
            dual = multiplier / penalty
            fitted = torch.baddbmm(target, sparse - dual - target, inverse, alpha=penalty)
            spare = int(surplus * max(1 - turn / RAMP, 0) ** 3)
            is_last = turn == len(PENALTIES) * ROUNDS
            sparse = _project(dual.add_(fitted).mul_(allowed), count, spare, pattern, exactly=is_last)
            multiplier.add_(fitted.sub_(sparse), alpha=penalty)
        del inverse
    return sparse


def _shifted_inverse(gram: Tensor, penalty: float) -> Tensor:
    """(H + ρI)⁻¹. H has a diagonal of about 1 and ρ is at least 0.1, so the factorisation always exists."""
    shifted = gram.clone()
    shifted.diagonal(dim1=1, dim2=2).add_(penalty)
    factor = torch.linalg.cholesky(shifted.cpu() if shifted.is_mps else shifted)  # older MPS has no inverse
    return torch.cholesky_inverse(factor).to(gram.device)


def _project(x: Tensor, count: int, spare: int, pattern: NM | None, exactly: bool) -> Tensor:
    """The ``count`` largest entries, or those of the pattern, and the ``spare`` largest of the others."""
    if pattern is None:
        return _largest(x, count + spare, exactly)
    kept = pattern(x, 1.0)
    return kept + _largest(x - kept, spare, exactly) if spare else kept


def _largest(x: Tensor, count: int, exactly: bool) -> Tensor:
    """Of a large matrix, about so many are found much sooner, by the threshold of a sample."""
    if exactly or count < SAMPLED_ABOVE:
        return TopK(count)(x, 1.0)
    sample = x.flatten()[::STRIDE].abs()
    dropped = round(len(sample) * (1 - count / x.numel()))
    return F.hardshrink(x, float(sample.kthvalue(dropped).values)) if dropped > 0 else x.clone()


def _refine(sparse: Tensor, target: Tensor, gram: Tensor) -> Tensor:
    """Conjugate gradients on the support. Each output's weights are a problem of their own."""
    support = sparse != 0
    residual = ((target - sparse) @ gram).mul_(support)
    direction = residual.clone()
    size = _row_products(residual, residual)
    for _ in range(REFINEMENTS):
        curved = (direction @ gram).mul_(support)
        step = _ratio(size, _row_products(direction, curved))
        sparse.addcmul_(step, direction)
        residual.addcmul_(step, curved, value=-1)
        new_size = _row_products(residual, residual)
        direction.mul_(_ratio(new_size, size)).add_(residual)
        size = new_size
    return sparse


def _row_products(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Zero for a row that has converged."""
    return torch.where(denominator > 0, numerator / denominator, 0.0)
