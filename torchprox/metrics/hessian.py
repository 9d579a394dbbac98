"""Exact Hessian-vector products."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchprox.core.step import Step
from torchprox.core.vectors import Vector


@contextmanager
def _twice_differentiable(step: Step) -> Iterator[None]:
    """Keep clear of the fused attention and recurrent kernels, which have no second derivative."""
    is_recurrent = any(isinstance(module, torch.nn.RNNBase) for module in step.evaluator.modules.all)
    enabled = torch.backends.cudnn.enabled
    try:
        torch.backends.cudnn.enabled = enabled and not is_recurrent
        with sdpa_kernel(SDPBackend.MATH):
            yield
    finally:
        torch.backends.cudnn.enabled = enabled


def hessian_product(step: Step, at: str, s: Vector) -> Vector:
    """The Hessian of ``hessian_loss`` at the point ``at``, times ``s``, averaged over the ranks."""
    params = step.params
    ranks = step.evaluator.ranks
    scale = step.evaluator.scale

    def closure() -> torch.Tensor:
        ranks.synchronise_gradients(False)  # autograd.grad passes DDP by, so it must expect no backward
        try:
            with _twice_differentiable(step):
                loss = step.inputs["hessian_loss"]()
        finally:
            ranks.synchronise_gradients(True)
        if not getattr(loss, "requires_grad", False) or any(param.grad is not None for param in params):
            raise RuntimeError("hessian_loss must return the loss with its graph, and not call backward")
        scaled = scale.apply(loss) if scale else loss
        grads = torch.autograd.grad(scaled, params, create_graph=True, allow_unused=True)
        pairs = [(g, move) for g, move in zip(grads, s, strict=True) if g is not None and g.requires_grad]
        products = [torch.zeros_like(param) for param in params]
        if pairs:
            slope = sum((g * move.conj()).real.sum() for g, move in pairs)
            products = list(torch.autograd.grad(slope, params, materialize_grads=True))  # type: ignore[arg-type]
        for param, product in zip(params, products, strict=True):
            param.grad = product.to_dense().contiguous().clone()
            ranks.average_(param.grad)
        return loss.detach()

    received = list(step.evaluator.received)
    product = step.evaluate_other("hessian_loss", at, closure)
    step.evaluator.received = received  # a zero product does not mean that a parameter is in use
    return product
