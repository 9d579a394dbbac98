"""The minibatch gradient, as it is or with a one-step correction."""

from __future__ import annotations

from torch import Tensor

from torchprox.core.parts import Estimate, Estimator, Gradient, gradient_terms
from torchprox.core.step import Cohort, Group, Layout, Step


def evaluate_here_and_before(step: Step) -> None:
    """The minibatch gradient at the previous iterate, where there is one, and at the current one."""
    has_previous = not step.restarted or any(state["step"] for state in step.states)
    if has_previous:
        step.evaluate("reference_grad", at="previous", extra=True)
    step.evaluate("grad")


class Minibatch(Estimator):
    """``v = ∇f_I(x)``, with the weight decay unless ``decays`` is false."""

    _decays = True  # released pickles lack it

    def __init__(self, *, needs_closure: bool = False, decays: bool = True) -> None:
        self._needs_closure = needs_closure
        self._decays = decays

    def needs_closure(self, groups: list[Group]) -> bool:
        return self._needs_closure

    def estimate(self, step: Step, cohort: Cohort) -> Estimate:
        gradient = Gradient(1.0, "grad", decay_at="x" if self._decays else None)
        return Estimate(gradient_terms(cohort.group, gradient))


class Corrected(Estimator):
    """``v = ∇f_I(x_k) + γ β₁/(1 − β₁) (∇f_I(x_k) − ∇f_I(x_{k−1}))``, for Adam's moments (MARS)."""

    def needs_closure(self, groups: list[Group]) -> bool:
        return groups[0]["correction"] > 0

    def layout(self, group: Group) -> Layout:
        return {"previous": Tensor.clone} if group["correction"] > 0 else {}

    def evaluate(self, step: Step) -> None:
        evaluate_here_and_before(step)

    def estimate(self, step: Step, cohort: Cohort) -> Estimate:
        group = cohort.group
        corrected = group["correction"] > 0
        gradients = [Gradient(1.0, "grad")]
        if corrected and cohort.age:
            beta = float(group["betas"][0])
            weight = group["correction"] * beta / (1 - beta)
            gradients += [Gradient(weight, "grad"), Gradient(-weight, "reference_grad")]
        recurring = cohort.age > 0 or not corrected
        return Estimate(gradient_terms(group, *gradients), remember=corrected, recurring=recurring)
