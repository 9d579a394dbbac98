"""Running a model on an example batch, without leaving a trace in it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.batches.rows import map_items
from torchprox.core.evaluation.buffers import SavedBuffers
from torchprox.core.evaluation.generators import RandomState
from torchprox.core.hosts.internals import compiler_is_loaded
from torchprox.sparsity.units.module_state import ModuleState

CACHES = ("past_key_values", "cache_params")
"""Outputs that only feed the model itself again, and so may change shape."""


def tensors_in(value: Any) -> Iterator[Tensor]:
    if dataclasses.is_dataclass(value) and not isinstance(value, Mapping | type):
        value = vars(value)
    if isinstance(value, Mapping):
        value = [item for key, item in value.items() if key not in CACHES]
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from tensors_in(item)


def mapped(function: Callable[[Tensor], Any], value: Any) -> Any:
    """``value`` with the function applied to each tensor in it."""
    return map_items(lambda item: function(item) if isinstance(item, Tensor) else item, value)


def scrambled(example: Any) -> Any:
    """Another batch of the same form."""
    generator = torch.Generator().manual_seed(0)

    def noisy(x: Tensor) -> Tensor:
        if not x.is_floating_point():
            return x
        return x + torch.randn(x.shape, generator=generator, device="cpu").to(x)

    return mapped(noisy, example)


def call(model: nn.Module, example: Any) -> Any:
    """The model's result on a tensor, a tuple of arguments or a dict of keywords."""
    if isinstance(example, Mapping):
        return model(**example)
    if isinstance(example, tuple | list):
        return model(*example)
    return model(example)


@contextmanager
def undisturbed(model: nn.Module, training: bool = False) -> Iterator[None]:
    """Forward passes inside run eagerly and in the weights' own precision, and leave no trace.

    Normalisation keeps to its running statistics even when ``training``. Every use draws the same numbers.
    """
    state = ModuleState(model.modules())
    buffers = SavedBuffers()
    random_state = RandomState({param.device for param in model.parameters()})
    buffers.add(model.modules())
    try:
        for module in model.modules():
            module.training = training and not hasattr(module, "running_mean")
            if _has_autocast_forward(module):
                del vars(module)["forward"]
        with torch.compiler.set_stance("force_eager") if compiler_is_loaded() else nullcontext():
            yield
    finally:
        state.restore()
        buffers.restore()
        random_state.restore()


def _has_autocast_forward(module: nn.Module) -> bool:
    """Whether Accelerate, and so the ``Trainer``, has wrapped the class's ``forward`` for mixed precision."""
    original = getattr(vars(module).get("_original_forward"), "__func__", None)
    return "forward" in vars(module) and original is type(module).forward


@torch.no_grad()
def run(model: nn.Module, example: Any, training: bool = False, within: Any = None) -> list[Tensor]:
    """The output tensors, from an `undisturbed` pass inside the context ``within``."""
    example = mapped(Tensor.clone, example)  # the model may work in place
    with undisturbed(model, training), within or nullcontext():
        result = call(model, example)
    return list(tensors_in(result))


def agree(actual: list[Tensor], expected: list[Tensor]) -> bool:
    """Whether outputs are equal but for rounding."""
    if [each.shape for each in actual] != [each.shape for each in expected]:
        return False
    return all(map(_is_near, actual, expected))


def _is_near(new: Tensor, old: Tensor) -> bool:
    if not (old.is_floating_point() and old.numel()):
        return torch.equal(new, old)
    eps = torch.finfo(old.dtype).eps
    is_half_precision = eps > 1e-4
    tolerance = eps * (4 if is_half_precision else 256)
    return torch.allclose(new, old, rtol=tolerance, atol=tolerance * _scale(old), equal_nan=True)


def _scale(output: Tensor) -> float:
    """The largest ordinary entry. Infinities, and the huge numbers of masks, do not count."""
    sizes = output.abs().float().nan_to_num(0.0, 0.0).flatten()
    if sizes.any():
        sizes = sizes[sizes > 0]
    lower_quartile = sizes.kthvalue(1 + len(sizes) // 4).values
    return float(sizes[sizes <= 100 * lower_quartile].max())
