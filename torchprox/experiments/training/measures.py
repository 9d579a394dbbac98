"""How well a model fits."""

import torch
from torch import nn

from torchprox.experiments.training.batches import Examples
from torchprox.experiments.training.problems import Problem

Record = dict[str, float]


@torch.no_grad()
def fit(model: nn.Module, problem: Problem, examples: Examples, name: str) -> Record:
    """``NAME_loss``, and ``NAME_accuracy`` if the problem has classes."""
    loss = correct = 0.0
    for features, labels in examples.chunks():
        outputs = model(features)
        loss += float(problem.losses(outputs, labels).cpu().double().sum())
        correct += int(problem.correct(outputs, labels).sum()) if problem.correct else 0
    record = {f"{name}_loss": loss / len(examples)}
    return record | {f"{name}_accuracy": correct / len(examples)} if problem.correct else record
