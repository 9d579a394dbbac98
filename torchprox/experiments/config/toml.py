"""TOML tables: reading them from files and from ``--set``, and laying one over another."""

import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchprox.experiments.config.schema import Table
from torchprox.experiments.errors import RunError
from torchprox.experiments.text import read_text


def read(path: Path) -> Table:
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise RunError(f"{path} is not valid TOML: {error}") from error
    if not table:
        raise RunError(f"{path} holds no settings")
    if "\ufffd" in repr(table):
        raise RunError(f"{path} has a value in a legacy encoding; save the file as UTF-8")
    return table


def nest(key: str, value: Any) -> Table:
    """``nest("a.b", 1)`` is ``{"a": {"b": 1}}``."""
    head, _, rest = key.partition(".")
    return {head: nest(rest, value) if rest else value}


def flatten(table: Table, prefix: str = "") -> Table:
    """The inverse of `nest`, for every value in the table."""
    flat = {}
    for key, value in table.items():
        flat.update(flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value})
    return flat


def _inherited(key: str, old: Table, new: Table) -> Table:
    """What the table ``old`` passes on: nothing that belongs to another optimizer, prox or file."""
    changed = {name for name in ("name", "file") if name in old and new.get(name, old[name]) != old[name]}
    if key in ("optimizer", "prox") and "name" in changed:
        return {}
    if key == "data" and changed:
        return {name: value for name, value in old.items() if name not in ("file", "test_file")}
    return old


def merge(base: Table, override: Table) -> Table:
    """``override`` laid over ``base``. Naming a data file selects LIBSVM data."""
    merged = dict(base)
    for key, value in override.items():
        if isinstance(value, dict):
            if key == "data" and isinstance(value.get("file"), str):
                value = {"name": "libsvm"} | value
            if isinstance(old := base.get(key), dict):
                value = merge(_inherited(key, old, value), value)
        merged[key] = value
    return merged


def from_assignments(assignments: Iterable[str]) -> Table:
    """The table for some ``KEY=VALUE`` strings. A value that is not TOML is taken as a string."""
    table: Table = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not all(key.split(".")):
            raise RunError(f"--set takes KEY=VALUE, such as optimizer.lr=0.1; got {assignment!r}")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = {"True": True, "False": False}.get(text, text)
            if text.lstrip("+-").startswith(".") and text.lstrip("+-")[1:].isdigit():
                value = float(text)
        table = merge(table, nest(key, value))
    return table
