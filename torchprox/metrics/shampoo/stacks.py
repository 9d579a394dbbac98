"""Parameters of one shape as one batch of matrices, so that each operation serves them all."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.step import Cohort, Step
from torchprox.core.update.blocks import CPU_BLOCK, DEVICE_BLOCK
from torchprox.core.vectors import Vector


def real_shape(param: Tensor) -> tuple[int, ...]:
    """The shape of its real numbers."""
    return (*param.shape, 2) if param.is_complex() else tuple(param.shape)


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """A tensor is flattened after its first dimension, so a vector is one column."""
    return math.prod(shape[:1]), math.prod(shape[1:])


class Stack:
    """Some of a step's parameters, with one shape and the same keys of state.

    A batch has the shape count × rows × columns. Its matrices are real, and whole on every rank.
    """

    def __init__(self, step: Step, places: list[int]) -> None:
        self.step = step
        self.places = places
        self.params = vectors.pick(step.params, places)
        self.states = [step.states[place] for place in places]
        self.roles = [step.trainable.roles[place] for place in places]
        self.is_complex = self.params[0].is_complex()
        self._shape = real_shape(self.params[0])

    def __contains__(self, key: object) -> bool:
        return key in self.states[0]

    @property
    def is_proximal(self) -> bool:
        """Whether these parameters have a prox or a budget, and so the state of ADMM."""
        return "multiplier" in self

    # ---- what is shaped like the weights

    def batch(self, parts: Vector) -> Tensor:
        """The batch of tensors of which these are this rank's parts. It may share their memory."""
        if self.step.trainable.sharded:
            parts = list(map(shards.gather, parts, self.params))
        return vectors.real(_stacked(parts).resolve_conj()).reshape(-1, *matrix_shape(self._shape))

    def tensors(self, batch: Tensor) -> Vector:
        """Views of a contiguous batch's matrices, in the shape and dtype of the weights."""
        shaped = batch.view(-1, *self._shape)
        return list((torch.view_as_complex(shaped) if self.is_complex else shaped).unbind())

    def parts(self, batch: Tensor) -> Vector:
        """This rank's part of each of the `tensors`."""
        tensors = self.tensors(batch.contiguous())
        return list(map(shards.scatter, tensors, self.params)) if self.step.trainable.sharded else tensors

    def vector(self, name: str) -> Tensor:
        """The batch from one of the step's vectors."""
        return self.batch(vectors.pick(self.step[name], self.places))

    def keep_vector(self, key: str, batch: Tensor) -> None:
        for state, part, param in zip(self.states, self.parts(batch), self.params, strict=True):
            self.step.record(state, key, shards.wrap(part, param))

    # ---- what has a shape of its own

    def own(self, key: str) -> Tensor:
        return _stacked([state[key] for state in self.states])

    def keep_own(self, key: str, batch: Tensor) -> None:
        for state, tensor in zip(self.states, batch.unbind(), strict=True):
            self.step.record(state, key, tensor)


def stacks(step: Step, cohort: Cohort) -> Iterator[Stack]:
    """The cohort's parameters that have any entries, in stacks that are small enough to be worth a copy."""
    alike: dict[object, list[int]] = {}
    for place in cohort.indices:
        if step.params[place].numel():
            alike.setdefault((step.params[place].shape, "multiplier" in step.states[place]), []).append(place)
    for places in alike.values():
        first = step.params[places[0]]
        limit = CPU_BLOCK if first.is_cpu else DEVICE_BLOCK // 4  # as a step has many temporaries
        count = max(limit // first.numel(), 1)
        for start in range(0, len(places), count):
            yield Stack(step, places[start : start + count])


def _stacked(tensors: Vector) -> Tensor:
    return tensors[0].unsqueeze(0) if len(tensors) == 1 else torch.stack(tensors)
