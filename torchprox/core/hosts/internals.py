"""The private functions and fields of torch's that we call or read.

Three kinds stand where they are used: the ``torch._foreach_*`` operators, the class names of parametrisations
in `torchprox.layers`, and ``_step_supports_amp_scaling``, which torch reads from an optimizer.

Each is looked up only when it is needed, so a name that torch drops costs one feature or one shortcut.
``tests/core/hosts/test_internals.py`` says what we assume of each.
"""

from __future__ import annotations

import signal
import sys
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

signals: Any = sys.modules.get("_signal", signal)
"""`signal` without its enum look-ups, which a small step would feel."""
version: Callable[[Tensor], int] = attrgetter("_version")
"""Counts the writes to a tensor and its views."""


def may_be_observed(optimizer: Any) -> bool:
    """Whether a step hook or the profiler may be present."""
    try:
        shared = sys.modules["torch.optim.optimizer"]
        own = optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
        hooks = own or shared._global_optimizer_pre_hooks or shared._global_optimizer_post_hooks
        return bool(hooks) or torch.autograd._profiler_enabled()
    except AttributeError:
        return True


def own_their_memory(tensors: list[Any]) -> list[bool]:
    """For each tensor, whether nothing else can be reaching its memory.

    Views, flat buffers, shards, NumPy arrays and other processes all show in the storage. A captured
    device graph holds a bare address that does not show, so only CPU tensors qualify.
    """
    owned = [False] * len(tensors)
    try:
        for place, tensor in enumerate(tensors):
            if type(tensor) in (Tensor, nn.Parameter) and tensor.is_cpu and tensor.layout is torch.strided:
                storage = tensor.untyped_storage()
                users = torch._C._storage_Use_Count(storage._cdata)  # the tensor and `storage` are two
                owned[place] = users <= 2 and storage.resizable() and not storage.is_shared()
    except AttributeError:
        pass
    return owned


def parameter_slots(module: nn.Module) -> dict[str, Any]:
    """The module's own table of parameters, those that are ``None`` included."""
    return module._parameters


def buffer_slots(module: nn.Module) -> dict[str, Tensor | None]:
    """The module's own table of buffers, those that are ``None`` included."""
    return module._buffers


def scaler_records(scaler: torch.amp.GradScaler) -> dict[int, dict[str, Any]]:
    """What the scaler will count in its next update, by the optimizer's ``id``."""
    return scaler._per_optimizer_states


def scale_tensor(scaler: torch.amp.GradScaler) -> Tensor | None:
    """The scale, without waiting for its device; ``None`` until a loss has been scaled."""
    return scaler._scale


def is_fsdp_root(module: Any) -> bool:
    return bool(module._get_fsdp_state()._is_root)


def forget_iterator(loader: Any) -> None:
    """Make a ``DataLoader`` with persistent workers start its own."""
    loader._iterator = None


def mark_length_dynamic(tensor: Tensor) -> None:
    torch._dynamo.mark_dynamic(tensor, 0)


def convolve(layer: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """A convolution layer's own arithmetic on other weights, without its hooks."""
    return layer._conv_forward(x, weight, bias)


def free_cublas_workspaces() -> None:
    """cuBLAS keeps 8 MiB or more for each thread that has used it."""
    getattr(torch._C, "_cuda_clearCublasWorkspaces", lambda: None)()


def uncompiled(module: nn.Module) -> nn.Module:
    """The module that ``torch.compile`` wrapped, or the same one."""
    return dict(module.named_children()).get("_orig_mod", module)


def compiler_is_loaded() -> bool:
    """Whether anything can have been compiled. Loading the compiler only to ask would take seconds."""
    return "torch._dynamo" in sys.modules


def runs_step_hooks(optimizer: torch.optim.Optimizer) -> bool:
    """False for a wrapper that never called the constructor of ``Optimizer``."""
    return "_optimizer_state_dict_pre_hooks" in vars(optimizer)
