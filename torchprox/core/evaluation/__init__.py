"""Evaluating a closure at another point, and leaving no trace of it."""

from torchprox.core.evaluation.evaluator import Closure, Evaluator, is_reference_pass, running

__all__ = ["Closure", "Evaluator", "is_reference_pass", "running"]
