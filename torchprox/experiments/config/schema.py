"""The settings of one run, and the check of a TOML table against them."""

import math
from dataclasses import dataclass, field, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

from torchprox.experiments import limits
from torchprox.experiments.errors import RunError, spelled, unknown

Table = dict[str, Any]
Metric = Literal[
    "objective",
    "gap",
    "stationarity",
    "density",
    "train_loss",
    "train_accuracy",
    "test_loss",
    "test_accuracy",
]
T = TypeVar("T")


def _positive(default: Any) -> Any:
    return field(default=default, metadata={"must be positive": lambda value: value > 0})


def _not_negative(default: Any) -> Any:
    return field(default=default, metadata={"must not be negative": lambda value: value >= 0})


@dataclass(frozen=True)
class DataConfig:
    name: Literal["digits", "mnist", "libsvm", "synthetic"] = "digits"
    file: str | None = None
    test_file: str | None = None
    test_shift: int | None = field(
        default=None, metadata={"must be -1, 0 or 1": lambda value: abs(value) <= 1}
    )
    rows: int = _positive(1000)
    features: int = _positive(100)
    fill: float = field(default=1.0, metadata={"must be in (0, 1]": lambda value: 0 < value <= 1})
    unit_rows: bool | None = None
    validation: float = _not_negative(0)
    seed: int = _not_negative(0)


@dataclass(frozen=True)
class ProblemConfig:
    name: Literal["mlp", "logistic", "sigmoid_svm", "sigmoid_regression", "nnpca"] = "mlp"
    hidden: tuple[int, ...] = _positive((120, 84))
    start: float | None = None
    optimum: float | None = field(default=None, metadata={"must not be zero": lambda value: value != 0})


@dataclass(frozen=True)
class SamplingConfig:
    order: Literal["shuffle", "independent", "importance"] = "shuffle"
    snapshot_size: int | str = _positive("n")
    hessian_size: int | str | None = _positive(None)


@dataclass(frozen=True)
class StopConfig:
    gap: float | None = _positive(None)
    step: float | None = _positive(None)
    passes: float | None = _positive(None)


@dataclass(frozen=True)
class MeasureConfig:
    per_epoch: int = _positive(1)
    stationarity: bool = True
    plot: tuple[Metric, ...] = ()


@dataclass(frozen=True)
class Config:
    """Everything that decides one run."""

    seed: int = field(default=0, metadata={"must be in [0, 2**63)": lambda value: 0 <= value < 2**63})
    epochs: int = _positive(10)
    batch_size: int | str = _positive(32)
    steps_per_epoch: int | str = _positive("ceil(n / b)")
    schedule: Literal["constant", "cosine"] = "constant"
    dtype: Literal["float32", "float64"] | None = None
    device: str = "cpu"
    threads: int = field(
        default=1,
        metadata={
            f"must be positive, and at most {limits.THREADS}": lambda value: 0 < value <= limits.THREADS
        },
    )
    data: DataConfig = DataConfig()
    problem: ProblemConfig = ProblemConfig()
    optimizer: dict = field(default_factory=lambda: {"name": "PStorm"})
    prox: dict | None = None
    budget: dict | None = None
    sampling: SamplingConfig = SamplingConfig()
    stop: StopConfig = StopConfig()
    measure: MeasureConfig = MeasureConfig()

    @property
    def is_network(self) -> bool:
        return self.problem.name == "mlp"

    @property
    def precision(self) -> str:
        return self.dtype or ("float32" if self.is_network else "float64")


WORDS: dict[type, str] = {
    list: "a list of tables",
    int: "a whole number",
    float: "a finite number",
    str: "a string",
    bool: "true or false",
    dict: "a table",
}


def _fits(kind: Any, value: Any) -> bool:
    if kind is float:
        return _fits(int, value) or (type(value) is float and math.isfinite(value))
    return type(value) is kind and (kind is not int or abs(value) <= 2**64)


def _convert(key: str, kind: Any, value: Any) -> Any:
    kinds = [kind]
    if get_origin(kind) in (Union, UnionType):
        kinds = [option for option in get_args(kind) if option is not NoneType]
    kind = kinds[0]
    if isinstance(kind, type) and is_dataclass(kind):
        return parse(kind, _convert(key, dict, value), f"{key}.")
    if get_origin(kind) is Literal:
        if (word := spelled(value, get_args(kind))) is None:
            raise unknown(key, value, get_args(kind))
        return word
    if get_origin(kind) is tuple:
        if not isinstance(value, list | tuple):
            raise RunError(f"{key} must be a list, got {value!r}")
        if len(value) > limits.LAYERS:
            raise RunError(f"{key} has {len(value):,} entries, and the limit is {limits.LAYERS:,}")
        return tuple(_convert(key, get_args(kind)[0], item) for item in value)
    if not any(_fits(option, value) for option in kinds):
        raise RunError(f"{key} must be {WORDS[kind]}{' or a formula' * (len(kinds) > 1)}, got {value!r}")
    return value


def parse(cls: type[T], table: Table, prefix: str = "") -> T:
    """Build one of the classes above from a table, naming the first key that is unknown or invalid."""
    known = {item.name: item for item in fields(cls)}  # type: ignore[arg-type]
    values = {}
    for name, given in table.items():
        if name not in known:
            raise unknown("config key", name, known, prefix)
        if given is None or (given is False and name in ("prox", "budget")):
            continue
        values[name] = value = _convert(prefix + name, known[name].type, given)
        numbers = [item for item in (value if isinstance(value, tuple) else [value]) if type(item) is not str]
        for rule, holds in known[name].metadata.items():
            if not all(map(holds, numbers)):
                raise RunError(f"{prefix}{name} {rule}, got {given!r}")
    return cls(**values)
