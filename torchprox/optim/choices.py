"""Settings that were left out, and what is chosen in their place."""

from __future__ import annotations

from typing import Any

from torch.optim.optimizer import ParamsT

from torchprox.core import options
from torchprox.core.parts import Metric
from torchprox.metrics.adam import Adam
from torchprox.metrics.scalar import Scalar
from torchprox.prox.base import Number

ADAM_LR = 5e-3


def step_settings(params: ParamsT, lr: Number | None) -> tuple[Any, dict[str, Any]]:
    """The parameters, as they may be an iterator, and ``lr``: if automatic, a factor of 1 for schedulers."""
    if lr is not None:
        return params, {"lr": lr}
    listed: Any = list(params) if hasattr(params, "__next__") else params
    given = (
        {"lr" in group for group in listed if isinstance(group, dict)}
        if isinstance(listed, list | tuple)
        else ()
    )
    if len(given) > 1:
        raise ValueError("some groups have an lr and others have none; give the optimizer one, or no group")
    return listed, {"lr": 1.0} if True in given else {"lr": 1.0, "automatic_step": 0.0}


def metric_settings(
    metric: str, scalar: Scalar, betas: tuple[float, float] | None, eps: float | None
) -> tuple[Metric, dict[str, Any]]:
    """The method's own ``scalar`` metric or Adam's, with the settings that go with it."""
    if options.choice("scalar", "adam")("metric", metric) == "adam":
        settings = dict(
            metric=metric, betas=betas or (0.9, 0.999), eps=1e-8 if eps is None else eps, amsgrad=False
        )
        return Adam(scalar.offset, decoupled=False), settings
    if betas is not None or eps is not None:
        raise ValueError("betas and eps belong to metric='adam'; pass that too, or leave them out")
    return scalar, {}


def with_wait(settings: dict[str, Any]) -> dict[str, Any]:
    """Random snapshot timing counts its wait, unless both ``lr`` and ``refresh_prob`` are the user's."""
    return settings | ({"wait_left": 0} if settings.keys() & {"automatic_step", "from_loader"} else {})
