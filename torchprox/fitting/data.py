"""The user's data, as batches on the model's device."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Dataset, TensorDataset

from torchprox.batches.rows import count_rows, map_items, take_rows

BATCH_ENTRIES = 1 << 20
"""Tensors are cut into batches of about this many entries, which stay in a CPU's cache."""
LARGEST_BATCH = 4096


class Batch(NamedTuple):
    """What ``loss_fn`` takes, and the number of terms in its mean."""

    data: Any
    rows: float


class Data:
    """The batches of a loader. With ``None`` for its only batch, it stands for a loss that has no data.

    Its random choices come from a generator of its own, so a fit can be repeated.
    """

    def __init__(
        self, loader: Iterable[Any], device: torch.device, rows: Callable[[Any], float] | None
    ) -> None:
        self._loader = loader
        self._device = device
        self._rows = rows or count_rows
        self._generator = torch.Generator().manual_seed(0)

    def batches(self) -> Iterator[Batch]:
        """All of this rank's rows."""
        return (self._batch(data) for data in self._loader)

    def sample(self, share: float) -> list[Batch]:
        """About this share of the rows, drawn anew on each call."""
        chosen = []
        credit = float(torch.rand((), generator=self._generator, device="cpu"))
        for number, data in enumerate(self._loader):
            credit += share
            if credit >= 1:
                chosen.append(self._batch(data))
                credit -= 1
            elif number == 0:
                first = data
        return chosen or [self._batch(first)]

    def minibatches(self) -> Iterator[Batch]:
        """One epoch for a stochastic method."""
        return self.batches()

    def cut(self, batch: Batch, rows: int) -> list[Batch]:
        """The batch in pieces of at most so many rows."""
        length = count_rows(batch.data)
        pieces = [
            take_rows(batch.data, length, slice(start, start + rows)) for start in range(0, length, rows)
        ]
        return [Batch(piece, float(self._rows(piece))) for piece in pieces]

    def _batch(self, data: Any) -> Batch:
        rows = 1.0 if data is None else float(self._rows(data))
        return Batch(map_items(self._to_device, data), rows)

    def _to_device(self, item: Any) -> Any:
        return item.to(self._device) if isinstance(item, Tensor) else item


class Table(Data):
    """Tensors with one row for each sample, which we batch ourselves."""

    def __init__(
        self, columns: Any, device: torch.device, rows: Callable[[Any], float] | None, batch_size: int | None
    ) -> None:
        self._columns = columns
        self.length = count_rows(columns)
        self._minibatch_size = batch_size or min(128, math.ceil(self.length / 16))
        self._batch_size = batch_size or _fitting_batch_size(columns, self.length)
        starts = range(0, self.length, self._batch_size)
        slices = [take_rows(columns, self.length, slice(start, start + self._batch_size)) for start in starts]
        super().__init__(slices, device, rows)

    def sample(self, share: float) -> list[Batch]:
        count = math.ceil(share * self.length)
        # One row from each of `count` equal stretches: no row twice, and no list of all rows.
        offsets = torch.rand(count, generator=self._generator, dtype=torch.float64, device="cpu")
        indices = ((torch.arange(count, device="cpu") + offsets) * (self.length / count)).long()
        shuffled = indices[torch.randperm(count, generator=self._generator, device="cpu")]
        return [self._pick(part) for part in shuffled.split(self._batch_size)]

    def minibatches(self) -> Iterator[Batch]:
        order = torch.randperm(self.length, generator=self._generator, device="cpu")
        return (self._pick(part) for part in order.split(self._minibatch_size))

    def _pick(self, indices: Tensor) -> Batch:
        return self._batch(map_items(lambda column: column[indices.to(column.device)], self._columns))


def as_data(
    data: Any, device: torch.device, rows: Callable[[Any], float] | None, batch_size: int | None
) -> Data:
    """Whatever `fit` takes as ``data``."""
    if data is None:
        return Data([None], device, rows)
    if isinstance(data, TensorDataset):
        data = data.tensors
    columns = _columns(data)
    if columns is None:
        _check_loader(data, batch_size)
        return Data(data, device, rows)
    if not all(isinstance(column, Tensor) and column.dim() for column in columns):
        kinds = ", ".join(type(column).__name__ for column in columns)
        raise TypeError(f"data must hold tensors with one row a sample, got {kinds}; use torch.as_tensor")
    lengths = [len(column) for column in columns]
    if len(set(lengths)) != 1 or not lengths[0]:
        raise ValueError(
            f"the tensors of data must have the same number of rows, at least one, got {lengths}. "
            "If they are batches, pass them as a list."
        )
    if any(column.layout != torch.strided for column in columns):  # torch cannot slice those
        return Data([data], device, rows)
    return Table(data, device, rows, batch_size)


def _columns(data: Any) -> list[Any] | None:
    """The tensors of a table, or ``None`` for a loader. A list holds batches, unless it is like [x, y]."""
    if isinstance(data, Mapping):
        return list(data.values())
    if hasattr(data, "shape"):
        return [data]
    if not isinstance(data, tuple | list) or not all(hasattr(item, "shape") for item in data):
        return None
    are_alike = len({(item.shape[1:], item.dtype) for item in data}) <= 1
    return None if isinstance(data, list) and are_alike else list(data)


def _check_loader(data: Any, batch_size: int | None) -> None:
    is_bare_dataset = isinstance(data, Dataset) and not isinstance(data, Iterable)
    if is_bare_dataset or isinstance(data, Iterator) or not isinstance(data, Iterable):
        raise TypeError(
            f"data must be a tuple of tensors, or a loader that can be iterated again and again, got "
            f"{type(data).__name__}; use a DataLoader or a list of batches"
        )
    if batch_size is not None:
        raise ValueError(f"batch_size={batch_size} is for tensors; a loader has its own")


def _fitting_batch_size(columns: Any, length: int) -> int:
    entries = sum(column.numel() for column in _columns(columns) or ())
    return min(max(BATCH_ENTRIES * length // max(entries, 1), 32), LARGEST_BATCH)
