"""Counting and cutting the rows of a batch of any usual shape."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any


def _leaves(batch: Any) -> Iterator[Any]:
    if isinstance(batch, Mapping):
        batch = tuple(batch.values())
    if isinstance(batch, tuple | list):
        for item in batch:
            yield from _leaves(item)
    elif len(getattr(batch, "shape", ())):
        yield batch


def count_rows(batch: Any) -> int:
    """The length that the batch's tensors share in their first dimension."""
    lengths = sorted({int(leaf.shape[0]) for leaf in _leaves(batch)})
    if len(lengths) != 1:
        found = f"tensors of lengths {lengths}" if lengths else "no tensor"
        raise ValueError(
            f"cannot tell how many rows a batch of type {type(batch).__name__} has: it holds {found}. "
            "Pass rows=, a function from a batch to its number of rows."
        )
    return lengths[0]


def take_rows(batch: Any, rows: int, wanted: slice) -> Any:
    """Some of a batch's ``rows`` rows."""

    def take(item: Any) -> Any:
        if isinstance(item, tuple | list):  # one string or number for each row
            return item[wanted] if len(item) == rows else item
        return item[wanted] if tuple(getattr(item, "shape", ()))[:1] == (rows,) else item

    return map_items(take, batch)


def map_items(function: Callable[[Any], Any], batch: Any) -> Any:
    """The batch in containers of the same types, with ``function`` applied to each tensor or plain list."""
    if isinstance(batch, Mapping):
        mapped = {key: map_items(function, value) for key, value in batch.items()}
        return mapped if type(batch) is dict else type(batch)(mapped)  # type: ignore[call-arg]
    if isinstance(batch, tuple | list) and next(_leaves(batch), None) is not None:
        items = [map_items(function, item) for item in batch]
        return type(batch)(*items) if hasattr(batch, "_fields") else type(batch)(items)
    return function(batch)
