"""Warning, once, of an ``lr`` that was meant for AdamW. It only looks, and none of its notes are saved.

Adam moves a weight by about ``lr``. The papers' methods move it by ``lr`` times its gradient, which in a
network is hundreds of times less.
"""

from __future__ import annotations

import warnings

from torchprox.core.parts import Metric
from torchprox.core.step import Step
from torchprox.core.vectors import Vector

ADAM_LIKE = 0.02
"""An ``lr`` up to this may have been meant for AdamW."""
WATCHED_STEPS = 20
LEAST_MOVE = 0.02
"""A network that trains from scratch moves by more than this share of its size in those steps."""
SAMPLE = 256
"""About this many entries of each matrix are watched."""


class LrWatch:
    """Waits for the end of the warm-up, and then measures how far the weights go."""

    def __init__(self) -> None:
        self._is_done = False
        self._peak = -1.0
        self._steps_at_peak = 0
        self._before: Vector = []

    def after(self, step: Step, metric: Metric) -> None:
        if self._is_done or metric.steps_by_lr:
            return
        is_resumed = self._peak < 0 and step.number > 0
        lr = max(float(group["lr"]) for group in step.groups)
        if is_resumed or max(lr, _scheduled_peak(step)) > ADAM_LIKE:
            self._is_done = True
        elif lr > self._peak or lr == 0:
            self._peak = lr
            self._steps_at_peak = 0
        elif step.mode.automatic_step:
            self._is_done = True
            _warn_of_factor(self._peak)
        elif metric.outgrows_lr:
            self._is_done = True
        else:
            self._measure(step)

    def _measure(self, step: Step) -> None:
        if self._steps_at_peak == 0:
            self._before = _sample(step)
        self._steps_at_peak += 1
        if self._steps_at_peak <= WATCHED_STEPS:
            return
        self._is_done = True
        now = _sample(step)
        is_network = len(now) > 1
        if is_network and [x.shape for x in now] == [x.shape for x in self._before]:
            move = sum(
                float((new.cpu() - old.cpu()).abs().sum()) for new, old in zip(now, self._before, strict=True)
            )
            size = sum(float(x.abs().sum()) for x in now)
            if move < LEAST_MOVE * size:
                _warn_of_step(step.settings["method"], self._peak, move / size)


def _scheduled_peak(step: Step) -> float:
    """The highest ``lr`` that torch's schedulers have announced."""
    return max(float(group.get("max_lr") or group.get("initial_lr") or 0.0) for group in step.groups)


def _sample(step: Step) -> Vector:
    matrices = [x for x in step["x"] if x.dim() > 1]
    return [x.detach().reshape(-1)[:: x.numel() // SAMPLE | 1].clone() for x in matrices]


def _warn_of_factor(peak: float) -> None:
    warnings.warn(
        f"this optimizer was built without lr, so lr is a factor on the step that it measures, and its "
        f"schedule peaks at {peak:g}. It will hardly train. Let the schedule peak at 1, as in "
        "OneCycleLR(optimizer, max_lr=1.0), or use ProxShampoo, which takes AdamW's lr and schedule.",
        stacklevel=2,
    )


def _warn_of_step(method: str, peak: float, share: float) -> None:
    warnings.warn(
        f"at lr={peak:g}, {method} has moved the weights by only {share:.2%} in {WATCHED_STEPS} steps. "
        "Its step is lr times the gradient, as in SGD, so an lr from AdamW is far too small. ProxShampoo "
        "takes AdamW's lr and schedule, and so does metric='shampoo' in PStorm, ProxSVRGPlus and ProxLSVRG. "
        "Or leave lr out of a snapshot method. Or raise it a hundredfold, and give PStorm lr_power=0 if the "
        "script has a schedule of its own.",
        stacklevel=2,
    )
