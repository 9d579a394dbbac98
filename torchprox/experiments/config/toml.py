"""TOML tables: reading them from files and from ``--set``, and laying one over another."""

import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchprox.experiments import limits
from torchprox.experiments.config.schema import Table
from torchprox.experiments.errors import RunError
from torchprox.experiments.text import read_text


def _parse(text: str, source: object, keep_case: bool = False) -> Table:
    try:
        return _tidied(tomllib.loads(text), source, 0, keep_case)
    except RecursionError:
        raise _too_deep(source) from None


def _too_deep(source: object) -> RunError:
    return RunError(f"{source} nests its tables and lists more than {limits.NESTING} deep")


def _tidied(value: Any, source: object, depth: int, keep_case: bool) -> Any:
    """With its keys in lower case, but for the user's own labels under ``when``."""
    if depth > limits.NESTING:
        raise _too_deep(source)
    if isinstance(value, list):
        return [_tidied(item, source, depth + 1, False) for item in value]
    if not isinstance(value, dict):
        return value
    table = {}
    for key, item in value.items():
        name = key if keep_case else key.lower()
        if name in table:
            raise RunError(f"{source} sets {name} twice, in different letter cases")
        table[name] = _tidied(item, source, depth + 1 + key.count("."), name == "when")
    return table


def read(path: Path, *, keep_case: bool = False) -> Table:
    """With ``keep_case``, the outermost keys are names, and stay as they are written."""
    text = read_text(path, limits.CONFIG_BYTES)
    legacy = RunError(f"{path} is in a legacy encoding that cannot be told for sure; save the file as UTF-8")
    try:
        table = _parse(text, path, keep_case)
    except ValueError as error:
        garbled = any("\ufffd" in line.partition("#")[0] for line in text.splitlines())
        raise (legacy if garbled else RunError(f"{path} is not valid TOML: {error}")) from error
    if not table:
        raise RunError(f"{path} holds no settings")
    if "\ufffd" in repr(table):
        raise legacy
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
    changed -= {"name"} if str(new.get("name")).lower() == str(old.get("name")).lower() else set()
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
        if key.count(".") > limits.NESTING:
            raise _too_deep("--set")
        try:
            value = _parse(f"value = {text}", "--set")["value"]
        except ValueError:
            value = {"true": True, "false": False}.get(text.lower(), text)
            if text.lstrip("+-").startswith(".") and text.lstrip("+-")[1:].isdigit():
                value = float(text)
        table = merge(table, _tidied(nest(key, value), "--set", 0, keep_case=False))
    return table
