"""Counting and cutting the rows of a batch of any usual shape."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


def _leaves(batch: Any) -> Iterator[Any]:
    if isinstance(batch, Mapping):
        batch = tuple(batch.values())
    if isinstance(batch, tuple | list):
        for item in batch:
            yield from _leaves(item)
    else:
        yield batch


def count_rows(batch: Any) -> int:
    """The length that the batch's tensors share in their first dimension."""
    lengths = sorted({int(leaf.shape[0]) for leaf in _leaves(batch) if len(getattr(leaf, "shape", ()))})
    if len(lengths) != 1:
        found = f"tensors of lengths {lengths}" if lengths else "no tensor"
        raise ValueError(
            f"cannot tell how many rows a batch of type {type(batch).__name__} has: it holds {found}. "
            "Pass rows=, a function from a batch to its number of rows."
        )
    return lengths[0]


def take_rows(batch: Any, rows: int, wanted: slice | Tensor) -> Any:
    """Some of a batch's ``rows`` rows. A batch that holds plain lists takes only a slice."""

    def take(item: Any) -> Any:
        if isinstance(item, tuple | list):  # one string or number for each row
            return item[wanted] if len(item) == rows else item
        if tuple(getattr(item, "shape", ()))[:1] != (rows,):
            return item
        return _sparse_rows(item, wanted) if is_sparse(item) else item[wanted]

    return map_items(take, batch)


def is_sparse(item: Any) -> bool:
    return isinstance(item, Tensor) and item.layout != torch.strided


def _sparse_rows(matrix: Tensor, wanted: slice | Tensor) -> Tensor:
    """torch cannot index a sparse tensor. This takes COO and CSR, and keeps the layout."""
    if isinstance(wanted, slice) and matrix.layout == torch.sparse_csr:
        start, stop, _ = wanted.indices(len(matrix))
        firsts = matrix.crow_indices()[start : stop + 1]
        run = slice(*firsts[[0, -1]].tolist())
        parts = firsts - run.start, matrix.col_indices()[run], matrix.values()[run]
        return torch.sparse_csr_tensor(*parts, (stop - start, *matrix.shape[1:]), check_invariants=False)
    if isinstance(wanted, slice):
        wanted = torch.arange(*wanted.indices(len(matrix)))
    wanted = wanted.to(matrix.device)
    if matrix.layout == torch.sparse_coo:
        matrix = matrix.coalesce()
        firsts, ends = (torch.searchsorted(matrix.indices()[0], wanted + shift) for shift in (0, 1))
    else:
        firsts, ends = (matrix.crow_indices()[wanted + shift] for shift in (0, 1))
    counts = ends - firsts
    new_firsts = F.pad(counts.cumsum(0, dtype=counts.dtype), (1, 0))
    new_rows = torch.repeat_interleave(counts)
    entries = (firsts - new_firsts[:-1])[new_rows] + torch.arange(len(new_rows), device=matrix.device)
    rest: Any = matrix.values()[entries], (len(wanted), *matrix.shape[1:])
    if matrix.layout == torch.sparse_coo:
        indices = torch.cat([new_rows[None], matrix.indices()[1:, entries]])
        return torch.sparse_coo_tensor(indices, *rest, is_coalesced=True, check_invariants=False)
    return torch.sparse_csr_tensor(new_firsts, matrix.col_indices()[entries], *rest, check_invariants=False)


def join_rows(first: Any, second: Any) -> Any:
    """One batch with the rows of two small ones."""
    others: list[Any] = []
    map_items(others.append, second)

    def join(item: Any) -> Any:
        other = others.pop(0)
        if is_sparse(item):
            return torch.cat([item.to_dense(), other.to_dense()]).to_sparse(layout=item.layout)
        if isinstance(item, Tensor) and item.dim():
            return torch.cat([item, other])
        return item + other if isinstance(item, tuple | list) else item

    return map_items(join, first)


def map_items(function: Callable[[Any], Any], batch: Any) -> Any:
    """The batch in containers of the same types, with ``function`` applied to each tensor or plain list."""
    if isinstance(batch, Mapping):
        mapped = {key: map_items(function, value) for key, value in batch.items()}
        if type(batch) is dict or isinstance(batch, defaultdict):
            return mapped
        return type(batch)(mapped)  # type: ignore[call-arg]
    if isinstance(batch, tuple | list) and any(hasattr(leaf, "shape") for leaf in _leaves(batch)):
        items = [map_items(function, item) for item in batch]
        return type(batch)(*items) if hasattr(batch, "_fields") else type(batch)(items)
    return function(batch)
