"""The user's data, as batches on the model's device."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.utils.data import Dataset, TensorDataset
from torch.utils.weak import WeakIdKeyDictionary

from torchprox.batches.rows import count_rows, is_sparse, map_items, take_rows
from torchprox.core.hosts.internals import version

BATCH_ENTRIES = 1 << 20
"""Tensors are cut into batches of about this many entries, which stay in a CPU's cache."""
LARGEST_BATCH = 4096
Rows = Callable[[Any], float]


class Batch(NamedTuple):
    """What ``loss_fn`` takes, and what its mean is divided by."""

    data: Any
    rows: float


class Data:
    """The batches of a loader. With ``None`` for its only batch, it stands for a loss that has no data.

    Its random choices come from a generator of its own, so a fit can be repeated.

    Attributes:
        is_row_mean: Whether the loss is a mean over rows that do not affect each other, so that any subset
            of them estimates it.
    """

    def __init__(self, loader: Iterable[Any], device: torch.device, rows: Rows | None) -> None:
        self.given_rows = rows
        self.is_row_mean = False
        self._loader = loader
        self._device = device
        self._generator = torch.Generator().manual_seed(0)
        self._lends_copies = True
        self._needs_copies = False
        self._by_columns = WeakIdKeyDictionary()

    def batches(self) -> Iterator[Batch]:
        """All of this rank's rows."""
        return map(self.batch, self._loader)

    def sample(self, share: float) -> list[Batch]:
        """About this share of the rows, drawn anew on each call."""
        chosen = []
        credit = float(torch.rand((), generator=self._generator, device="cpu"))
        for number, data in enumerate(self._loader):
            credit += share
            if credit >= 1:
                chosen.append(self.batch(data))
                credit -= 1
            elif number == 0:
                first = data
        return chosen or [self.batch(first)]

    def minibatches(self) -> Iterator[Batch]:
        """One epoch for a stochastic method."""
        return self.batches()

    def cut(self, batches: list[Batch], count: int) -> list[Batch]:
        """At least ``count`` pieces, if there are rows enough."""
        lengths = [count_rows(batch.data) for batch in batches]
        pieces = []
        for batch, length in zip(batches, lengths, strict=True):
            slices = _even_slices(length, math.ceil(count * length / sum(lengths)))
            pieces += [self.part(batch, wanted) for wanted in slices]
        return pieces

    def part(self, batch: Batch, wanted: slice) -> Batch:
        return self.batch(take_rows(batch.data, count_rows(batch.data), wanted))

    def batch(self, data: Any) -> Batch:
        rows = 1.0 if data is None else float((self.given_rows or count_rows)(data))
        return Batch(
            map_items(lambda item: item.to(self._device) if isinstance(item, Tensor) else item, data), rows
        )

    # ---- handing a batch to loss_fn

    @contextmanager
    def lend(self, batch: Batch) -> Iterator[Any]:
        """The batch in new containers, and as a copy unless ``loss_fn`` is known to leave it alone."""
        tensors: list[Tensor] = []

        def lent(item: Any) -> Any:
            if not isinstance(item, Tensor):
                return item.copy() if hasattr(item, "__array__") else item
            tensors.append(item.clone() if self._lends_copies or item.is_inference() else item)
            return tensors[-1]

        data = map_items(lent, batch.data)
        versions = list(map(version, tensors))
        has_csr = any(tensor.layout == torch.sparse_csr for tensor in tensors)
        with saved_tensors_hooks(self._for_backward, lambda saved: saved) if has_csr else nullcontext():
            yield data
        self._needs_copies |= versions != list(map(version, tensors))

    def stop_needless_copies(self) -> None:
        """To be called once ``loss_fn`` has seen every batch."""
        self._lends_copies = self._needs_copies

    def _for_backward(self, tensor: Tensor) -> Tensor:
        """Sparse rows by columns. torch would sort them so in every backward pass, at ten times its cost."""
        if tensor.layout != torch.sparse_csr or tensor.requires_grad:
            return tensor.detach()
        if tensor not in self._by_columns:
            self._by_columns[tensor] = tensor.to_sparse_csc()
        return self._by_columns[tensor]


class Table(Data):
    """Tensors with one row for each sample, which we batch ourselves."""

    def __init__(self, columns: Any, device: torch.device, rows: Rows | None, batch_size: int | None) -> None:
        super().__init__([], device, rows)
        self.given_batch_size = batch_size
        self._columns = columns
        self._length = count_rows(columns)
        self._batch_size = batch_size or _fitting_batch_size(columns, self._length)
        self.set_whole(False)

    def set_whole(self, is_whole: bool) -> None:
        """Hand all rows over at once, or in batches."""
        slices = _even_slices(self._length, 1 if is_whole else math.ceil(self._length / self._batch_size))
        self._loader = [take_rows(self._columns, self._length, wanted) for wanted in slices]

    def sample(self, share: float) -> list[Batch]:
        count = math.ceil(share * self._length)
        # One row from each of `count` equal stretches: no row twice, and no list of all rows.
        offsets = torch.rand(count, generator=self._generator, dtype=torch.float64, device="cpu")
        indices = ((torch.arange(count, device="cpu") + offsets) * (self._length / count)).long()
        shuffled = indices[torch.randperm(count, generator=self._generator, device="cpu")]
        return list(self._picked(shuffled, self._batch_size))

    def minibatches(self) -> Iterator[Batch]:
        if not self.is_row_mean:
            return self.batches()
        order = torch.randperm(self._length, generator=self._generator, device="cpu")
        return self._picked(order, self.given_batch_size or min(128, math.ceil(self._length / 16)))

    def _picked(self, indices: Tensor, size: int) -> Iterator[Batch]:
        for wanted in _even_slices(len(indices), math.ceil(len(indices) / size)):
            yield self.batch(take_rows(self._columns, self._length, indices[wanted]))


def _even_slices(length: int, count: int) -> list[slice]:
    """None is left with one row, on which a loss that calls ``squeeze()`` would fail."""
    count = max(min(count, length // 2), 1)
    ends = [length * number // count for number in range(count + 1)]
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def as_data(data: Any, param: Tensor, rows: Rows | None, batch_size: int | None) -> Data:
    """Whatever `fit` takes as ``data``, for a model with this parameter."""
    if data is None:
        return Data([None], param.device, rows)
    if isinstance(data, TensorDataset):
        data = data.tensors
    columns = _columns(data)
    if columns is None:
        _check_loader(data, batch_size)
        return Data(data, param.device, rows)
    if not all(len(getattr(column, "shape", ())) for column in columns):
        kinds = ", ".join(type(column).__name__ for column in columns)
        raise TypeError(f"data must hold tensors with one row a sample, got {kinds}; use torch.as_tensor")
    lengths = [column.shape[0] for column in columns]
    if len(set(lengths)) != 1:
        raise ValueError(
            f"the tensors of data must have the same number of rows, got {lengths}. "
            "If they are batches, pass them as a list."
        )
    tensors = map_items(lambda column: _as_tensor(column, param.real.dtype), data)
    return Table(tensors, param.device, rows, batch_size)


def _as_tensor(column: Any, dtype: torch.dtype) -> Tensor:
    """Tensors keep their dtype. The floats of NumPy and SciPy get the model's, and integers become int64."""
    if isinstance(column, Tensor):
        if column.layout == torch.sparse_coo:
            return column.coalesce()
        return column.to_sparse_csr() if is_sparse(column) else column
    if hasattr(column, "tocsr"):
        matrix = column.tocsr(copy=True)
        matrix.sum_duplicates()
        offsets, indices = map(torch.from_numpy, (matrix.indptr, matrix.indices))
        values = torch.from_numpy(matrix.data).to(dtype)
        return torch.sparse_csr_tensor(offsets, indices, values, matrix.shape, check_invariants=True)
    array = column.__array__()
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"data must hold numbers, got an array of dtype {array.dtype}; convert it with astype"
        )
    tensor = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    dtypes = {"f": dtype, "c": dtype.to_complex(), "i": torch.int64}
    return tensor.to(dtypes.get(array.dtype.kind, tensor.dtype))


def _columns(data: Any) -> list[Any] | None:
    """The tensors of a table, or ``None`` for a loader. A list holds batches, unless it is like [x, y]."""
    if isinstance(data, Mapping):
        return list(data.values())
    if hasattr(data, "shape"):
        return [data]
    if not isinstance(data, tuple | list) or not all(hasattr(item, "shape") for item in data):
        return None
    are_alike = len({(item.shape[1:], getattr(item, "dtype", None)) for item in data}) <= 1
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
    tensors = _columns(columns) or []
    entries = sum((column.values() if is_sparse(column) else column).numel() for column in tensors)
    largest = LARGEST_BATCH * (4 if any(map(is_sparse, tensors)) else 1)
    return min(max(BATCH_ENTRIES * length // max(entries, 1), 32), largest)
