"""One way to call whatever a parameter group holds as its ``prox``."""

from __future__ import annotations

from torch import Tensor

from torchprox.prox import arguments
from torchprox.prox.base import Hook, Number
from torchprox.prox.builtin import is_library


def apply(prox: Hook, x: Tensor, step: Number) -> Tensor:
    """Return the result of an operator or a user's ``hook(x, step)``, which may overwrite ``x``.

    The result is ``x`` itself if the hook worked in place.

    Examples:
        >>> import torch
        >>> def clip(x, step):
        ...     x.clamp_(max=1.0)
        >>> apply(clip, torch.tensor([0.5, 2.0]), 0.1)
        tensor([0.5000, 1.0000])
    """
    arguments.function("prox", prox)
    shape = x.shape
    try:
        result = prox(x, step)
    except (TypeError, ValueError, RuntimeError) as error:
        if isinstance(step, Tensor) and step.ndim and not is_library(prox):
            error.add_note(
                f"The prox {_name(prox)} was given a tensor as its step, with one for each entry. If it "
                "takes only a number, subclass torchprox.prox.Operator and set tensor_step = False."
            )
        raise
    if result is None:
        result = x
    if not isinstance(result, Tensor):
        raise TypeError(
            f"the prox {_name(prox)} returned a {type(result).__name__}; "
            "it must return a tensor, or change x in place and return None"
        )
    if result.shape != shape:
        raise ValueError(
            f"the prox {_name(prox)} returned shape {tuple(result.shape)} for a parameter of shape "
            f"{tuple(shape)}; it must keep the shape"
        )
    return result


def _name(prox: Hook) -> str:
    return getattr(prox, "__name__", None) or repr(prox)
