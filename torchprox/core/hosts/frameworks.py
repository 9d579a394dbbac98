"""Training frameworks: seeing through their wrappers, and refusing those that would train wrong weights.

They give the optimizer no sign of what they do around ``step``, so the call stack is read. That happens
on the first step, after loading and when gradients are found on entry, never in a steady step.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

from torch.optim import Optimizer

SCALER_ROUTE = (
    "GradScaler.step cannot drive a closure: its gradients would stay scaled. Build the optimizer with "
    "grad_scaler=scaler, call scaler.scale(loss).backward() in the closure, and call "
    "optimizer.step(closure) yourself. Under Lightning or Accelerate, use bf16 in place of fp16, or an "
    "optimizer that needs no closure, such as ProxAdamW."
)
_CLIPPING = (
    "{method} cannot use {setting}, which clips each evaluation and so biases the estimate. "
    "Pass max_grad_norm to the optimizer instead."
)


def unwrapped(optimizer: Any) -> Any:
    """The optimizer itself, from inside Lightning's or Accelerate's wrapper."""
    while isinstance(getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = optimizer.optimizer
    return optimizer


def _callers() -> Iterator[tuple[str, Any]]:
    """The module of each calling function that we know of, with its ``self``."""
    frame = inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if "lightning" in module and module.endswith(".loops.optimization.automatic"):
            module = "lightning"
        if module.partition(".")[0] in ("torch", "accelerate", "lightning", "skorch"):
            yield module, frame.f_locals.get("self")
        frame = frame.f_back


def inspect_callers(method: str, needs_closure: bool, has_closure: bool) -> Any:
    """Return Accelerate's wrapper, if it is calling. Raise, with the remedy, if a caller cannot be served."""
    wrapper = None
    for module, caller in _callers():
        problem = None
        if module == "torch.amp.grad_scaler" and (has_closure or needs_closure):
            problem = SCALER_ROUTE if caller.is_enabled() else None
        elif module == "torch.distributed.optim.zero_redundancy_optimizer":
            problem = (
                f"{method} cannot run under ZeroRedundancyOptimizer, which shows it only this rank's "
                "parameters. Use DistributedDataParallel alone, or FSDP2 to shard the state."
            )
        elif module == "accelerate.optimizer" and caller is not None:
            wrapper, problem = caller, _accelerate(method, caller) if needs_closure else None
        elif needs_closure and module == "lightning" and not _averaging(caller.trainer):
            problem = _lightning(method, caller.trainer)
        elif needs_closure and module == "skorch.net":
            problem = _skorch(method, caller)
        if problem:
            raise RuntimeError(problem)
    return wrapper


def skips_batch(result: Any) -> bool:
    """Whether a closure that left no gradient was meant to: Lightning's does so to skip a batch."""
    trainers = (caller.trainer for module, caller in _callers() if module == "lightning")
    return any(result is None or _averaging(trainer) for trainer in trainers)


def end_iteration(loader: Any) -> None:
    """Accelerate's loader counts as the one being trained on until its end, which a pass may not reach."""
    state = vars(loader).get("gradient_state") if hasattr(loader, "__dict__") else None
    if state is not None and state.active_dataloader is loader:
        loader.end()


def _averaging(trainer: Any) -> bool:
    """Whether this is the last epoch of weight averaging, which only refreshes BatchNorm's statistics."""
    return bool(getattr(trainer.fit_loop, "_skip_backward", False))


def _accelerate(method: str, wrapper: Any) -> str | None:
    if wrapper.gradient_state.num_steps > 1:
        return (
            f"{method} cannot use Accelerate's gradient_accumulation_steps, which skips the closure on most "
            "batches. Set it to 1 and build the closure with torchprox.accumulate."
        )
    return None


def _skorch(method: str, net: Any) -> str | None:
    if any(
        type(callback).__name__ == "GradientNormClipping" for _, callback in getattr(net, "callbacks_", ())
    ):
        return _CLIPPING.format(method=method, setting="skorch's GradientNormClipping")
    return None


def _lightning(method: str, trainer: Any) -> str | None:
    if trainer.accumulate_grad_batches > 1:
        return (
            f"{method} cannot use Lightning's accumulate_grad_batches, which replays only the last "
            "micro-batch. Set it to 1; for large batches use manual optimization with torchprox.accumulate."
        )
    if trainer.gradient_clip_val:
        return _CLIPPING.format(method=method, setting="Lightning's gradient_clip_val")
    return None
