"""What a call to ``step`` means, and whether it can be served."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox.core.distributed import shards
from torchprox.core.hosts import frameworks, internals

_NEEDS_CLOSURE = """\
{method} evaluates each minibatch at more than one point, so step needs a closure:
    def closure():
        optimizer.zero_grad()
        loss = loss_fn(model(x), y)
        loss.backward()
        return loss
    optimizer.step(closure)
Clip with max_grad_norm= on the optimizer, and never inside the closure, which can wreck the run. \
With Transformers, use torchprox.integrations.transformers.ClosureTrainer. \
ProxShampoo, ProxAdamW and ProxSGD need no closure."""


def with_hooks_if_any(step: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap ``step`` as torch does for hooks and the profiler, but skip the wrapper when there are none.

    A step reads values and may be undone, so under ``torch.compile`` it runs eagerly. See ``fused=True``.
    """
    wrapped = Optimizer.profile_hook_step(step)

    @functools.wraps(step)
    def either(self: Optimizer, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(wrapped)(self, *args, **kwargs)
        if internals.may_be_observed(self):
            return wrapped(self, *args, **kwargs)
        return step(self, *args, **kwargs)

    return either


def has_gradients(optimizer: Optimizer) -> bool:
    for group in optimizer.param_groups:
        for param in group["params"]:
            if param.grad is not None:
                return True
    return False


def is_allocation_request(optimizer: Optimizer) -> bool:
    """Whether this is ``torch.distributed.checkpoint`` asking for a template: lr 0, zero gradients."""
    groups = optimizer.param_groups
    if optimizer.state or any(group.get("lr") != 0 for group in groups):
        return False
    grads = [param.grad for group in groups for param in group["params"] if param.requires_grad]
    return all(grad is not None and (grad.is_meta or not shards.whole(grad).any()) for grad in grads)


def check(optimizer: Optimizer, closure: Any, needs_closure: bool) -> None:
    """Raise, with the remedy, if this call cannot give right weights."""
    attributes = vars(optimizer)
    if "found_inf" in attributes and (needs_closure or closure is not None):  # set by GradScaler.step
        del attributes["found_inf"], attributes["grad_scale"]
        raise RuntimeError(frameworks.SCALER_ROUTE)
    for group in optimizer.param_groups:
        if not 0 <= group["lr"] < math.inf:
            _clamp_or_refuse_lr(group)
    if closure is None and needs_closure:
        frameworks.inspect_callers(type(optimizer).__name__, needs_closure, has_closure=False)
        raise RuntimeError(_NEEDS_CLOSURE.format(method=type(optimizer).__name__))
    if closure is not None and not callable(closure):
        raise TypeError(f"closure must be a function that computes the loss, got {closure!r}")


def _clamp_or_refuse_lr(group: dict[str, Any]) -> None:
    """A schedule that ends at zero may round to just below it."""
    lr = group["lr"]
    rounding = 1e-7 * group.get("initial_lr", 0.0)
    if not -rounding <= lr < 0:
        raise ValueError(f"lr has become {lr!r}; has the scheduler run past its end?")
    group["lr"] = lr.zero_() if isinstance(lr, Tensor) else 0.0
