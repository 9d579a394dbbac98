"""Noticing that the user has changed the weights between two steps, which the safeguard must not undo."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.hosts.internals import version
from torchprox.core.step import Step
from torchprox.core.update.blocks import flatten

SAMPLE = 64
"""The entries of each tensor that are compared."""
LARGE = 0.1
"""An edit is large if it moves the sampled entries by this share of their norm."""


class Edit(NamedTuple):
    """What happened to the weights since the last step.

    Attributes:
        is_new_start: Whether it was large, and no habit such as clamping after every step.
    """

    happened: bool = False
    is_new_start: bool = False


class _Trace(NamedTuple):
    """The weights as a step left them."""

    sample: Tensor
    versions: list[int]
    followed_an_edit: bool


def remember_weights(step: Step) -> None:
    """Note the weights once a step has been committed."""
    weights = [shards.local(param) for param in step.params]
    step.cache["weights"] = _Trace(_sample(weights), list(map(version, weights)), step.edited)


def find_edit(step: Step) -> Edit:
    """Compare the weights with what the last step left, and agree on the answer with the other ranks."""
    trace = step.cache.get("weights")
    if trace is None or step.restarted:
        return Edit()
    distance = _relative_distance(step, trace)
    edits, large_edits = step.evaluator.ranks.sum(distance > 0, distance > LARGE)
    return Edit(happened=edits > 0, is_new_start=large_edits > 0 and not trace.followed_an_edit)


def _relative_distance(step: Step, trace: _Trace) -> float:
    weights = [shards.local(param) for param in step.params]
    # Reading an accelerator's weights means a wait, so there only a counted write prompts it.
    if not weights[0].is_cpu and list(map(version, weights)) == trace.versions:
        return 0.0
    now = _sample(weights)
    before = trace.sample.to(now)
    if now.shape != before.shape or torch.equal(now, before):
        return 0.0
    if step.held:  # the zeros are a density budget's doing
        before = before * (now != 0)
    return float((now - before).norm() / before.norm().clamp(min=torch.finfo(now.dtype).tiny))


def _sample(weights: list[Tensor]) -> Tensor:
    parts = []
    for weight in weights:
        (flat,) = flatten([weight]) or [weight.detach().flatten()]
        parts.append(vectors.real(flat[:: (len(flat) // SAMPLE) | 1]).flatten().to(weights[0].device))
    joined = torch.cat(parts)
    return joined.to(vectors.working_dtype(joined))
