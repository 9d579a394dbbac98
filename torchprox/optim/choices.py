"""Settings that were left out, and what is chosen in their place."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from torch.optim.optimizer import ParamsT

from torchprox.core import checkpoint, options
from torchprox.core.mode import Mode
from torchprox.core.parts import Metric
from torchprox.core.schedules.sizes import from_loader
from torchprox.metrics.adam import Adam
from torchprox.metrics.scalar import Scalar
from torchprox.prox.base import Number

ADAM_LR = 5e-3


class Chosen(NamedTuple):
    """What `choose` returns.

    Attributes:
        params: The parameters as they were given. An iterator has become a list.
        settings: ``lr`` and the sizes.
    """

    params: Any
    settings: dict[str, Any]
    mode: Mode


def choose(method: str, params: ParamsT, lr: Number | None, full_closure: Any, **sizes: Any) -> Chosen:
    """Decide a snapshot method's mode, and fill in ``lr`` and those of the ``sizes`` that are ``None``.

    Under the automatic step ``lr`` is 1: a factor for schedulers to act on.
    """
    listed = list(params) if isinstance(params, Iterator) else params
    automatic = lr is None and not _groups_give_lr(listed)
    left_out = tuple(name for name, value in sizes.items() if value is None)
    settings = {"lr": 1.0 if lr is None else lr, **sizes, **from_loader(method, full_closure, left_out)}
    return Chosen(listed, settings, Mode(automatic, left_out))


def _groups_give_lr(params: Any) -> bool:
    """Whether each group has a step size. That of a group from an automatic optimizer is only a factor."""
    if not isinstance(params, list | tuple):
        return False
    groups = [group for group in params if isinstance(group, dict)]
    with_lr = [group for group in groups if "lr" in group and not checkpoint.mode_of(group).automatic_step]
    if 0 < len(with_lr) < len(groups):
        raise ValueError("some groups have an lr and others have none; give the optimizer one, or no group")
    return bool(with_lr)


def lr_in(metric: str, lr: Number | None) -> Number | None:
    """Adam's metric has no automatic step, so there an ``lr`` that is left out has a default."""
    return ADAM_LR if metric == "adam" and lr is None else lr


def metric_settings(
    metric: str, scalar: Scalar, betas: tuple[float, float] | None, eps: float | None
) -> tuple[Metric, dict[str, Any]]:
    """The method's own ``scalar`` metric or Adam's, with the settings that go with it."""
    if options.choice("scalar", "adam")("metric", metric) == "adam":
        eps = 1e-8 if eps is None else eps
        settings = dict(metric=metric, betas=betas or (0.9, 0.999), eps=eps, amsgrad=False)
        return Adam(scalar.offset, decoupled=False), settings
    if betas is not None or eps is not None:
        raise ValueError("betas and eps belong to metric='adam'; pass that too, or leave them out")
    return scalar, {}
