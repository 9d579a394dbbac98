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
from torchprox.metrics.adaptive import Adaptive
from torchprox.metrics.scalar import Scalar
from torchprox.metrics.shampoo.metric import Shampoo
from torchprox.prox.base import Number

ADAPTIVE: dict[str, type[Adaptive]] = {metric.name: metric for metric in (Adam, Shampoo)}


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


def choose_metric(
    name: str, scalar: Scalar, lr: Number | None, betas: tuple[float, float] | None, eps: float | None
) -> tuple[Metric, Number | None, dict[str, Any]]:
    """The method's own ``scalar`` metric or an adaptive one, with its ``lr`` and its other settings.

    An adaptive metric has no automatic step, so there an ``lr`` that is left out has a default.
    """
    given = {key: value for key, value in dict(betas=betas, eps=eps).items() if value is not None}
    if options.choice("scalar", *ADAPTIVE)("metric", name) == "scalar":
        if given:
            raise ValueError(
                "betas and eps belong to metric='adam' or 'shampoo'; pass that too, or leave them out"
            )
        return scalar, lr, {}
    metric = ADAPTIVE[name](scalar.offset, decoupled=False)
    return metric, metric.default_lr if lr is None else lr, {"metric": name, **metric.defaults, **given}
