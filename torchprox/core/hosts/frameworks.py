"""Training frameworks: seeing through their wrappers, and refusing those that would train wrong weights.

They give the optimizer no sign of what they do around ``step``, so the call stack is read. That happens
on the first step, after loading and when gradients are found on entry, never in a steady step.
"""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torchprox.core.hosts.internals import runs_step_hooks

SCALER_ROUTE = (
    "GradScaler.step cannot drive a closure: its gradients would stay scaled. Build the optimizer with "
    "grad_scaler=scaler, call scaler.scale(loss).backward() in the closure, and call "
    "optimizer.step(closure) yourself. Under Lightning or Accelerate, use bf16 in place of fp16, or an "
    "optimizer that needs no closure, such as ProxAdamW."
)
_CALLERS = {
    "torch.amp.grad_scaler": "scaler",
    "torch.distributed.optim.zero_redundancy_optimizer": "zero",
    "accelerate.optimizer": "accelerate",
    "lightning.pytorch.core.optimizer": "lightning optimizer",
    "lightning.pytorch.loops.optimization.automatic": "lightning",
    "lightning.pytorch.loops.optimization.manual": "lightning by hand",
    "skorch.net": "skorch",
}
"""The modules that call ``step`` in each framework."""
_CLIPPING = (
    "{method} cannot use {setting}, which clips each evaluation and so biases the estimate. "
    "Pass max_grad_norm to the optimizer instead."
)


def unwrapped(optimizer: Any) -> Any:
    """The optimizer itself, from inside Lightning's or Accelerate's wrapper."""
    while isinstance(getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = optimizer.optimizer
    return optimizer


def with_hooks(optimizer: Any) -> Any:
    """The optimizer that runs step hooks, also from inside a wrapper that has none, such as Opacus's."""
    optimizer = unwrapped(optimizer)
    if not isinstance(optimizer, Optimizer) or runs_step_hooks(optimizer):
        return optimizer
    inside = [value for value in vars(optimizer).values() if isinstance(value, Optimizer)]
    if len(inside) != 1:
        raise TypeError(
            f"{type(optimizer).__name__} does not run torch's step hooks, and does not wrap exactly one "
            "optimizer that does. Pass each optimizer inside it in a call of its own."
        )
    return with_hooks(inside[0])


def state_of(optimizer: Optimizer, param: Tensor) -> dict[str, Any]:
    """The state that a parameter's steps use, which is empty if there is none or it is out of reach."""
    is_spread_over_ranks = hasattr(optimizer, "consolidate_state_dict")  # as in ZeroRedundancyOptimizer
    return {} if is_spread_over_ranks else optimizer.state.get(param) or {}


def pass_on_settings(wrapper: Any, optimizer: Any) -> None:
    """Give the optimizer what was set on Accelerate's wrapper, such as a new closure. Each goes over once."""
    attributes = getattr(wrapper, "__dict__", {})
    for name in attributes.keys() & set(optimizer.settable):
        passed_on = attributes.setdefault("_passed_on", {})
        if name not in passed_on or passed_on[name] is not attributes[name]:
            setattr(optimizer, name, attributes[name])
            passed_on[name] = attributes[name]


def _callers() -> Iterator[tuple[str, Any]]:
    """Which framework each calling function belongs to, if we know it, with the function's ``self``."""
    frame = inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        caller = _CALLERS.get(re.sub(r"^pytorch_lightning\.", "lightning.pytorch.", module))
        if caller is not None:
            yield caller, frame.f_locals.get("self")
        frame = frame.f_back


def inspect_callers(method: str, needs_closure: bool, has_closure: bool) -> Any:
    """Return Accelerate's wrapper, if it is calling. Raise, with the remedy, if a caller cannot be served."""
    callers = list(_callers())
    for kind, caller in callers:
        problem = _problem(method, kind, caller, needs_closure, has_closure)
        if problem:
            raise RuntimeError(problem)
    kinds = {kind for kind, _ in callers}
    if needs_closure and "lightning optimizer" in kinds and not kinds & {"lightning", "lightning by hand"}:
        warnings.warn(
            f"{method} is called from a part of Lightning that it does not know, so it cannot check that "
            "accumulate_grad_batches is 1 and gradient_clip_val is unset. Either would train wrong weights.",
            stacklevel=2,
        )
    wrappers = [caller for kind, caller in callers if kind == "accelerate" and caller is not None]
    return wrappers[-1] if wrappers else None


def _problem(method: str, kind: str, caller: Any, needs_closure: bool, has_closure: bool) -> str | None:
    """Why this caller cannot be served, if it cannot."""
    if kind == "scaler" and (has_closure or needs_closure) and caller.is_enabled():
        return SCALER_ROUTE
    if kind == "zero":
        return (
            f"{method} cannot run under ZeroRedundancyOptimizer, which shows it only this rank's "
            "parameters. Use DistributedDataParallel alone, or FSDP2 to shard the state."
        )
    if not needs_closure or caller is None:
        return None
    if kind == "accelerate":
        return _accelerate(method, caller)
    if kind == "lightning" and not _averaging(caller.trainer):
        return _lightning(method, caller.trainer)
    if kind == "skorch":
        return _skorch(method, caller)
    return None


def skips_batch(result: Any) -> bool:
    """Whether a closure that left no gradient was meant to: Lightning's does so to skip a batch."""
    trainers = (caller.trainer for kind, caller in _callers() if kind == "lightning")
    return any(result is None or _averaging(trainer) for trainer in trainers)


def end_iteration(loader: Any) -> None:
    """Tell Accelerate that a pass over its loader is over. It would otherwise wait for the last batch."""
    state = getattr(loader, "__dict__", {}).get("gradient_state")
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
    callbacks = {type(callback).__name__ for _, callback in getattr(net, "callbacks_", ())}
    if "GradientNormClipping" in callbacks:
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
