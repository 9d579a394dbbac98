"""The proximal step in Shampoo's metric: one round of ADMM, which goes on from the last step's.

With M the momentum, ξ the multiplier and u the last move in units of ``lr``::

    f = (H + ρ)⁻¹ (M + ξ + ρ u)
    z = prox(x − lr (f − ξ/ρ), lr/ρ), clamped to within `MAX_MOVE`·lr of x
    u ← (x − z)/lr;   ξ ← ξ + ρ (u − f)

At rest u = f = 0 and ξ = −M, so x = prox(x − (lr/ρ) M, lr/ρ), which is the condition for a minimiser.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.step import Restraint
from torchprox.core.update.proximal import apply_to_all, may_constrain, restore_constraint
from torchprox.metrics.shampoo.kronecker import Kronecker
from torchprox.metrics.shampoo.stacks import Stack
from torchprox.prox.base import Hook, Operator
from torchprox.prox.builtin import is_library
from torchprox.prox.separable import on_modulus, soft_threshold

MAX_MOVE = 4.0
"""The furthest that a weight moves in a step, in units of ``lr``, unless a constraint takes it further.

A gradient with few nonzeros would go much further. And where the gradients are tiny so is ρ, and a penalty
would erase the layer at once.
"""
RHO = 0.2
RHO_AT_BOUNDS = 0.5
RHO_WITHOUT_FACTORS = 0.03
"""Found by trial, on sparse networks and convex problems. See `_relative_rho`."""


def proximal_step(
    stack: Stack, metric: Kronecker, momentum: Tensor, prox: Hook | None, lr: float, eps: float
) -> Tensor:
    """The new weights. It stages the new multiplier and move."""
    x = stack.vector("start")
    multiplier = stack.vector("multiplier")
    restraints = [stack.step.restraints.get(param, Restraint()) for param in stack.params]
    keep = _mask(stack, restraints, x)
    if keep is not None:
        momentum = momentum * keep

    row_roots, column_roots = metric.roots()
    rho = _relative_rho(metric, prox) * _geometric_mean(row_roots) * _geometric_mean(column_roots)
    rho += eps  # to keep it positive; the one below is H's own
    pull = torch.addcmul(momentum + multiplier, rho, stack.vector("last_move"))
    free_move = metric.divide(pull, torch.addcmul(rho + eps, row_roots, column_roots))

    z = torch.add(x, torch.addcdiv(free_move, multiplier, rho, value=-1), alpha=-lr).contiguous()
    size = lr / rho
    _penalise(stack, restraints, z, size)
    if keep is not None:
        z.mul_(keep)
    if prox is not None:
        _apply(stack, prox, z, size)
    clamped = z.clamp(x - MAX_MOVE * lr, x + MAX_MOVE * lr)

    move = (x - clamped).div_(lr) if lr else torch.zeros_like(x)
    stack.keep_vector("last_move", move)
    stack.keep_vector("multiplier", torch.addcmul(multiplier, rho, move - free_move))
    if prox is not None and may_constrain(prox):
        tensors = stack.tensors(clamped)
        restore_constraint(prox, tensors, stack.tensors(z), tensors, stack.roles)
    return clamped


def _relative_rho(metric: Kronecker, prox: Hook | None) -> float:
    """ρ over the geometric mean of H's eigenvalues.

    The multiplier averages the gradient of a weight at zero, over more steps the smaller ρ is, and so keeps
    noise from reviving it. But a small ρ is slow to follow a rotated H, and slower still at a bound.
    """
    if isinstance(prox, Operator) and prox.constraint_part() is not None:
        return RHO_AT_BOUNDS
    is_diagonal = metric.rows.basis is None and metric.columns.basis is None
    return RHO_WITHOUT_FACTORS if is_diagonal and prox is not None else RHO


def _geometric_mean(values: Tensor) -> Tensor:
    return values.log().mean((1, 2), keepdim=True).exp_()


def _apply(stack: Stack, prox: Hook, z: Tensor, size: Tensor) -> None:
    """Apply the group's prox in place. One that acts on each entry alike takes the whole batch at once."""
    if isinstance(prox, Operator) and is_library(prox) and not stack.is_complex:
        coefficients = prox.coefficients()
        if coefficients is not None:
            prox.kernel(z, size, *coefficients)
            return
    tensors = stack.tensors(z)
    apply_to_all(prox, tensors, list(size.view(-1).unbind()), tensors, stack.roles)


def _mask(stack: Stack, restraints: list[Restraint], like: Tensor) -> Tensor | None:
    """1 where a budget lets a weight be nonzero and 0 elsewhere, or ``None`` for everywhere."""
    if all(restraint.keep is None for restraint in restraints):
        return None
    weights = vectors.pick(stack.step["x"], stack.places)
    masks = []
    for restraint, x in zip(restraints, weights, strict=True):
        keep = torch.ones_like(x, dtype=torch.bool) if restraint.keep is None else restraint.keep
        masks.append(keep.view(torch.uint8))  # torch converts quickly only from bytes
    if stack.is_complex:
        masks = [torch.complex(mask.float(), mask.float()) for mask in masks]
    return stack.batch(masks).to(like.dtype)


def _penalise(stack: Stack, restraints: list[Restraint], z: Tensor, size: Tensor) -> None:
    """Apply a budget's L1 penalty in place."""
    if not any(isinstance(restraint.l1, Tensor) or restraint.l1 for restraint in restraints):
        return
    for tensor, restraint, param, own_size in zip(
        stack.tensors(z), restraints, stack.params, size.view(-1), strict=True
    ):
        l1 = shards.gather(restraint.l1, param) if isinstance(restraint.l1, Tensor) else restraint.l1
        on_modulus(soft_threshold, tensor, l1 * own_size)
