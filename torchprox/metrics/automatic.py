"""The step size where ``lr`` is left out, and the cap on any step that the library chooses."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from torchprox.core.mode import Mode
from torchprox.core.parts import Part, Probe
from torchprox.core.schedules.snapshots import Snapshots
from torchprox.core.step import Group, Step
from torchprox.metrics import edits, progress, safeguard
from torchprox.metrics.barzilai_borwein import BarzilaiBorwein
from torchprox.metrics.curvature import largest_curvature
from torchprox.metrics.safeguard import Verdict
from torchprox.metrics.secant import refuse_saddles

TRUST = 0.85
"""After an interval that lowered the objective, the step stays above this share of the last one."""
FLOOR = 0.25
"""Small rises, which may be noise, do not take the step below this share of the measured one."""
STRICT_FROM = 10.0
"""The safeguard is strict with a metric that may multiply the step by this much."""
NOISE = 10.0
"""A rise below this many times the difference of two samples of the objective is not blamed on the step."""


class StepControl(Part):
    """Sets ``step.step_size`` and ``step.longest_step`` at each snapshot. It is the safeguard's one owner.

    If ``lr`` was left out, the step is ``step_factor / curvature``, within the safeguard's cap. If ``lr`` was
    given it does nothing, except to cap the steps of a ``fitted`` metric that has no ``step_bounds``.

    Args:
        snapshots: The part that takes the snapshots.
        step_factor: Gradient descent is stable below 2.
        max_multiple: The most that a metric may multiply the step by in some direction.
        fitted: The method's metric, if that fits its own steps.
        unless: Tells the steps in which the metric needs no control.
    """

    def __init__(
        self,
        snapshots: Snapshots,
        step_factor: float,
        max_multiple: float = 1.0,
        fitted: BarzilaiBorwein | None = None,
        unless: Callable[[Step], bool] | None = None,
    ) -> None:
        self.snapshots = snapshots
        self.step_factor = step_factor
        self.max_multiple = max_multiple
        self.fitted = fitted
        self.unless = unless

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "boldness" in state:  # the names in an earlier release's pickles
            StepControl.__init__(self, state["snapshots"], state["boldness"], state["stretch"])
        else:
            vars(self).update(state)

    def counters_in(self, mode: Mode) -> dict[str, Any]:
        if mode.automatic_step:
            # measured_step is step_factor / curvature, and automatic_step is that within the limits.
            return {"automatic_step": 0.0, "measured_step": 0.0, **safeguard.COUNTERS}
        return {} if self.fitted is None else safeguard.COUNTERS

    @property
    def _is_strict(self) -> bool:
        return self.max_multiple >= STRICT_FROM

    def _is_on(self, step: Step) -> bool:
        if self.unless is not None and self.unless(step):
            return False
        if step.mode.automatic_step:
            return True
        return self.fitted is not None and step.settings["step_bounds"] is None

    def begin(self, step: Step) -> None:
        """Make sure that the safeguard does not undo what the user has done to the weights."""
        if not self._is_on(step) or step.after_overflow:
            return
        edit = edits.find_edit(step)
        step.edited = edit.happened
        if edit.is_new_start:
            step.restarted = True
        elif edit.happened:
            safeguard.accept_next_rise([step.counters])

    def conclude(self, step: Step) -> None:
        if self._is_on(step):
            edits.remember_weights(step)

    def prepare(self, step: Step) -> None:
        if not self._is_on(step):
            return
        if step.restarted:
            refuse_saddles(step, "the choice of the step size")
        step.evaluator.reads_loss = True
        if step.mode.automatic_step:
            self._choose_step(step)
        elif self.fitted is not None:
            self._cap_fitted_steps(step, self.fitted)

    def observe(self, step: Step) -> None:
        if not self._is_on(step):
            return
        safeguard.watch(step, self.snapshots)
        if self._is_strict and not step.at_snapshot:
            safeguard.watch_closely(step, self.snapshots)
        progress.note_gradient(step)

    def weights_edited(self, groups: list[Group]) -> None:
        safeguard.accept_next_rise(groups)

    def can_recover(self, probe: Probe) -> bool:
        """Whether a step size that we chose has led to weights at which the full gradient is not finite."""
        with probe() as step:
            if not step.mode.automatic_step or step.restarted or edits.find_edit(step).is_new_start:
                return False
            try:
                step.evaluate_other("full_closure")
            except FloatingPointError:
                return True
        return False

    def recover(self, step: Step) -> None:
        step.move(step.stored("snapshot"))
        step.after_overflow = True

    # ---- where lr is given

    def _cap_fitted_steps(self, step: Step, fitted: BarzilaiBorwein) -> None:
        if step.restarted:
            safeguard.start(step)
        elif step.at_snapshot:
            verdict = safeguard.review(step, fitted.longest_step(step), floor=fitted.first_step(step))
            if verdict is Verdict.FAILED:
                safeguard.undo(step, self.snapshots)
        step.longest_step = safeguard.cap(step)

    # ---- where lr is left out

    def _choose_step(self, step: Step) -> None:
        counters = step.counters
        if step.restarted:
            counters["measured_step"] = self._measure(step, last_step=0.0)
            counters["automatic_step"] = counters["measured_step"]
            safeguard.start(step, cap=counters["automatic_step"])
            progress.check(step, counters["last_objective"])
        elif step.at_snapshot or step.after_overflow:
            self._update_step(step)
        step.step_size = counters["automatic_step"]
        step.longest_step = self._longest(step)

    def _update_step(self, step: Step) -> None:
        """Judge the interval that has just ended, and measure the step for the next."""
        counters = step.counters
        last_step = counters["automatic_step"]
        reached = math.inf if step.after_overflow else safeguard.objective(step)
        if step.after_overflow:
            safeguard.undo_overflow(step, self.snapshots, last_step)
            verdict = Verdict.FAILED
        else:
            verdict = self._review(step, last_step)
        size = counters["measured_step"] = self._measure(step, last_step)
        if verdict is Verdict.FELL:
            size = max(size, TRUST * last_step)
        counters["automatic_step"] = min(size, safeguard.cap(step))
        progress.check(step, reached)

    def _review(self, step: Step, last_step: float) -> Verdict:
        counters = step.counters
        before = dict(counters)
        floor = FLOOR * counters["measured_step"]
        verdict = safeguard.review(step, self._longest(step), floor, self._is_strict)
        if verdict is Verdict.FAILED:
            self._undo(step, before, floor)
            return verdict
        counters["failed_step"] *= safeguard.LATER_GROWTH  # an old failure counts for less and less
        if verdict is Verdict.FELL:
            # One steep minibatch can cut the step for an interval, and that is no reason to lower the cap.
            counters["step_cap"] = max(safeguard.cap(step), before["step_cap"])
            if safeguard.cap(step) < floor:  # it has been cut deeply, and comes back ever faster
                counters["cap_growth"] = min(
                    counters["cap_growth"] * safeguard.LATER_GROWTH, safeguard.FIRST_GROWTH
                )
        return verdict

    def _undo(self, step: Step, before: dict[str, Any], floor: float) -> None:
        """Undo the interval. ``before`` holds the counters as they were when it ended."""
        counters = step.counters
        last_step = before["automatic_step"]
        rise = safeguard.objective(step) - before["last_objective"]
        # The cap falls at least halfway, on a log scale, from the metric's longest step to the plain one.
        multiple = self.max_multiple**0.5
        if self._is_strict and rise > abs(before["last_objective"]) > 0:  # a rise grows as the step's square
            multiple = max(math.sqrt(abs(before["last_objective"]) / rise), 1 / self.max_multiple)
        safeguard.undo(step, self.snapshots, at_most=last_step * multiple)
        # Undoing has evaluated the last snapshot again, which shows the noise of a sampled full_closure.
        noise = abs(counters["last_objective"] - before["last_objective"])
        if rise < NOISE * noise:
            counters["failed_step"] = before["failed_step"]
            counters["step_cap"] = max(safeguard.cap(step), min(floor, last_step))

    def _measure(self, step: Step, last_step: float) -> float:
        curvature = largest_curvature(step, last_step, safeguard.objective(step))
        if not curvature:
            return last_step or 1.0
        return self.step_factor / curvature

    def _longest(self, step: Step) -> float:
        return float(min(safeguard.cap(step), self.max_multiple * step.counters["automatic_step"]))


AutomaticStep = StepControl
"""Its name in an earlier release's pickles."""
