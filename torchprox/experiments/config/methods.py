"""The ``[optimizer]``, ``[prox]`` and ``[budget]`` tables: checked against the library, then built."""

import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

import torchprox
from torchprox.core.options import SharedOptions
from torchprox.experiments.config import formulas, toml
from torchprox.experiments.config.schema import Config, Table
from torchprox.experiments.errors import RunError, spelled, unknown
from torchprox.prox.base import Operator
from torchprox.prox.serial import from_data

_SUPPLIED = {
    "optimizer.prox": "use the [prox] table",
    "optimizer.batch_size": "use the top-level batch_size",
    "optimizer.num_batches": "it follows from batch_size",
    "optimizer.full_closure": "use sampling.snapshot_size",
    "optimizer.hessian_loss": "use sampling.hessian_size",
    "optimizer.params": "the run supplies it",
    "optimizer.model": "the run supplies it",
    "optimizer.grad_scaler": "runs are in float32 or float64",
    "budget.optimizer": "the run supplies it",
    "budget.params": "a run's budget covers all its weights",
    "budget.total_steps": "it follows from epochs",
}


@functools.cache
def _presets() -> Table:
    return toml.read(Path(__file__).with_name("presets.toml"), keep_case=True)


@functools.cache
def _subclasses(module: Any, base: type) -> dict[str, type]:
    members = {name: getattr(module, name) for name in module.__all__}
    return {
        name: cls
        for name, cls in members.items()
        if isinstance(cls, type) and issubclass(cls, base) and cls is not base
    }


def _lookup(key: str, table: Table) -> type:
    if key == "budget":
        return torchprox.DensityBudget
    if key == "prox":
        classes, others = _subclasses(torchprox.prox, Operator), {}
    else:
        classes, others = _subclasses(torchprox, torchprox.ProxOptimizer), _presets()
    if "name" not in table:
        raise RunError(f"{key}.name is missing; the choices are: {', '.join(classes | others)}")
    if not isinstance(table["name"], str) or table["name"] not in classes:
        raise unknown(f"{key}.name", table["name"], classes | others)
    return classes[table["name"]]


def _arguments(key: str, table: Table) -> Table:
    return {name: value for name, value in table.items() if name != "name" or key == "budget"}


@functools.cache
def _required(cls: type) -> list[str]:
    return [name for name, each in inspect.signature(cls).parameters.items() if each.default is each.empty]


@functools.cache
def _annotations(cls: type) -> dict[str, str]:
    """The type of each keyword that the class takes, as text."""
    found: dict[str, str] = {}
    for name, parameter in inspect.signature(cls).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            found |= {option: str(kind) for option, kind in SharedOptions.__annotations__.items()}
        else:
            found[name] = str(parameter.annotation)
    return found


def with_names_spelled(table: Table) -> Table:
    """The run's table, with the optimizer's and the operator's name in the library's letter case."""
    names = {"optimizer": [*torchprox.__all__, *_presets()], "prox": torchprox.prox.__all__}
    for key, known in names.items():
        if isinstance(given := table.get(key), dict) and (name := spelled(given.get("name"), known)):
            table = table | {key: given | {"name": name}}
    return table


def apply_preset(table: Table) -> Table:
    """The run's table, with a preset's name replaced by what it stands for."""
    given = table.get("optimizer")
    if not isinstance(given, dict) or str(given.get("name")) not in _presets():
        return table
    preset = _presets()[given["name"]]
    return toml.merge(table, preset) | {"optimizer": preset["optimizer"] | _arguments("optimizer", given)}


def check(config: Config) -> None:
    """Refuse an unknown name, an unknown keyword or a missing one."""
    for key in ("optimizer", "prox", "budget"):
        if (table := getattr(config, key)) is None:
            continue
        cls = _lookup(key, table)
        known = [name for name in _annotations(cls) if f"{key}.{name}" not in _SUPPLIED]
        for name in _arguments(key, table):
            if remedy := _SUPPLIED.get(f"{key}.{name}"):
                raise RunError(f"{key}.{name} cannot be set; {remedy}")
            if name not in known:
                raise unknown(f"{cls.__name__} key", name, known, f"{key}.")
        for name in _required(cls):
            if name in known and name not in table:
                raise RunError(f"{key}.{name} is missing; {cls.__name__} needs it")


def _resolved(key: str, table: Table, variables: formulas.Variables) -> Table:
    annotations = _annotations(_lookup(key, table))
    values = {}
    for name, value in _arguments(key, table).items():
        words = re.findall(r"\w+", annotations[name])
        is_count = isinstance(value, str) and "int" in words and "float" not in words
        values[name] = (formulas.count if is_count else formulas.resolve)(f"{key}.{name}", value, variables)
    return values


def _construct(key: str, build: Callable[[], Any]) -> Any:
    try:
        return build()
    except (TypeError, ValueError) as error:
        raise RunError(f"in [{key}]: {error}") from error


def build_prox(config: Config, variables: formulas.Variables) -> Operator | None:
    if config.prox is None:
        return torchprox.prox.NonNegativeBall(1.0) if config.problem.name == "nnpca" else None
    data = {"name": config.prox["name"], **_resolved("prox", config.prox, variables)}
    return _construct("prox", lambda: from_data(data))


def build_optimizer(
    config: Config,
    model: torch.nn.Module,
    prox: Operator | None,
    variables: formulas.Variables,
    **offered: Any,
) -> torch.optim.Optimizer:
    """The config's optimizer, given those of the ``offered`` keywords that it takes."""
    cls = _lookup("optimizer", config.optimizer)
    accepted = _annotations(cls)
    keywords = {name: value for name, value in offered.items() if name in accepted and value is not None}
    keywords |= {"prox": prox} | _resolved("optimizer", config.optimizer, variables)
    return _construct("optimizer", lambda: cls(model.parameters(), **keywords))


def build_budget(config: Config, optimizer: torch.optim.Optimizer, variables: formulas.Variables) -> Any:
    if config.budget is None:
        return None
    keywords = _resolved("budget", config.budget, variables) | {"total_steps": variables["steps"]()}
    return _construct("budget", lambda: _lookup("budget", {})(optimizer, **keywords))
