"""The training loop and the problems that it solves."""

from torchprox.experiments.training.loop import Training

__all__ = ["Training"]
