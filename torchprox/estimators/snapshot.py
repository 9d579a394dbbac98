"""Estimators that correct the minibatch gradient by its error at a snapshot."""

from __future__ import annotations

from torch import Tensor

from torchprox.core import vectors
from torchprox.core.parts import Estimate, Estimator, Gradient, gradient_terms
from torchprox.core.step import Cohort, Group, Layout, Step


class SVRG(Estimator):
    """``v = ∇f_I(x) − c (∇f_I(w) − ∇f(w))``, with I the minibatch, w the snapshot and c the ``correction``.

    Where x is w, one evaluation serves for both.
    """

    point = "x"
    """The vector at which the first gradient is taken."""

    def evaluate(self, step: Step) -> None:
        if step.at_snapshot:
            step.evaluate("grad")
        else:
            step.evaluate("reference_grad", at="snapshot", extra=True)
            step.evaluate("grad", at=self.point)

    def estimate(self, step: Step, cohort: Cohort) -> Estimate:
        correction = cohort.group["correction"]
        if step.at_snapshot:
            here = Gradient(1.0, "grad", decay_at="x")
            at_snapshot = Gradient(-correction, "grad")
        else:
            here = Gradient(1.0, "grad", decay_at=self.point)
            at_snapshot = Gradient(-correction, "reference_grad")
        full = Gradient(correction, "snapshot_grad")
        return Estimate(gradient_terms(cohort.group, here, at_snapshot, full), recurring=not step.at_snapshot)


class InertialSVRG(SVRG):
    """SVRG's estimate at ``z = x + λ (x − x_prev)``, for a step from ``y = x + β (x − x_prev)``."""

    point = "lookahead"

    def layout(self, group: Group) -> Layout:
        return {"previous": Tensor.clone}

    def evaluate(self, step: Step) -> None:
        if not step.at_snapshot:
            step["lookahead"] = step.scratch("lookahead")
            for cohort in step.trainable.cohorts([True] * len(step.params)):
                z, x, previous = step.gather(["lookahead", "x", "previous"], cohort).values()
                vectors.lerp_into(z, x, previous, -cohort.group["lookahead"])
        super().evaluate(step)

    def estimate(self, step: Step, cohort: Cohort) -> Estimate:
        estimate = super().estimate(step, cohort)
        estimate.remember = True
        if not step.at_snapshot:  # each epoch starts at rest
            estimate.inertia = cohort.group["momentum"]
        return estimate
