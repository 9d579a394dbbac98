"""From a config file to its runs: ``[[runs]]``, ``[sweep]``, ``when`` and the command line's overrides."""

import functools
import itertools
import math
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from torchprox.experiments import limits
from torchprox.experiments.config import methods, shipped, toml
from torchprox.experiments.config.schema import WORDS, Config, Table, parse
from torchprox.experiments.errors import RunError, unknown
from torchprox.experiments.terminal import one_line
from torchprox.experiments.text import as_path, as_typed

DIGITS = shipped.FOLDER / "digits.toml"
_RESERVED = re.compile(
    r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|(checkpoint|model)\.pt|metrics\.json|plot\.png|table\.md"
)
"""Names that Windows, or a comparison's own files, have taken."""

Axes = dict[str, dict[str, Table]]
"""For each swept key, the label of each value and the settings it stands for."""


@dataclass(frozen=True)
class Run:
    """One run. Runs that share a ``panel`` and a ``series`` differ only in their seed."""

    config: Config
    series: str
    panel: str
    folder: str
    """Its subfolder of ``--out``; empty if the config is a single run."""

    def inside(self, out: Path) -> Path:
        return out / as_path(self.folder)


@dataclass(frozen=True)
class Plan:
    title: str
    runs: list[Run]

    @property
    def is_comparison(self) -> bool:
        return bool(self.runs[0].folder)

    def select(self, patterns: Iterable[str]) -> list[Run]:
        """The runs whose folder name holds a match for one of the patterns; all if there are none.

        A ``$`` at the end of a pattern stands for the end of the name.
        """
        chosen = set()
        for pattern in patterns:
            glob = f"*{pattern[:-1]}" if pattern.endswith("$") else f"*{pattern}*"
            matches = {run.folder for run in self.runs if fnmatchcase(run.folder, glob)}
            matches = matches or {
                run.folder for run in self.runs if fnmatchcase(run.folder.lower(), glob.lower())
            }
            if not matches:
                names = ", ".join(run.folder for run in self.runs[:50]) or "a single one, with no name"
                names += ", ..." * (len(self.runs) > 50)
                raise RunError(f"--only {pattern!r} matches no run; the runs are: {names}")
            chosen |= matches
        return [run for run in self.runs if not chosen or run.folder in chosen]


@contextmanager
def naming(run: str) -> Iterator[None]:
    """Add the run's name to an error raised inside."""
    try:
        yield
    except RunError as error:
        raise RunError(f"run {run}: {error}" if run else str(error)) from error


def _take(table: Table, key: str, kind: type, default: Any) -> Any:
    value = table.pop(key, default)
    if not isinstance(value, kind):
        raise RunError(f"{key} must be {WORDS[kind]}, got {value!r}")
    return value


def _choice(key: str, value: Any) -> tuple[str, Table]:
    if isinstance(value, dict):
        settings = dict(value)
        if not (name := _take(settings, "name", str, "")):
            raise RunError(f"each table in sweep.{key} needs a name, got {value!r}")
        return name, settings
    word = key.rpartition(".")[2]
    text = f"{value:.10g}" if isinstance(value, float) else str(value)
    return Path(text).name if word in ("name", "file") else f"{word}={text}", toml.nest(key, value)


def _axes(sweep: Table) -> Axes:
    axes = {}
    for key, values in toml.flatten(sweep).items():
        if not isinstance(values, list) or not values:
            raise RunError(f"sweep.{key} must be a list of values, got {values!r}")
        axes[key] = dict(_choice(key, value) for value in values)
        if len(axes[key]) < len(values):
            raise RunError(f"sweep.{key} lists a value twice: {values!r}")
    return axes


def _pinned(axes: Axes, overrides: Table) -> Axes:
    """The axes, with one value left on each that the command line sets."""
    axes = dict(axes)
    for key, value in toml.flatten(overrides).items():
        for name, choices in axes.items():
            if name == key:
                axes[name] = dict([_choice(key, value)])
            elif key == "data.file" and (own := [c for c in choices.values() if key in toml.flatten(c)]):
                label, _ = _choice(key, value)
                axes[name] = {label: choices.get(label, own[0])}
    return axes


def _config(table: Table) -> Config:
    table = methods.apply_preset(table)
    config = parse(Config, table)
    if "epochs" not in table and config.stop.passes:
        config = parse(Config, table | {"epochs": math.ceil(config.stop.passes)})
    methods.check(config)
    return config


def _folder(name: str) -> str:
    folder = re.sub(r"[^\w.=+-]+", "-", name.replace("/", "-over-")).strip(".-")
    if len(encoded := folder.encode()) > 255:  # the most that file systems take
        return f"{encoded[:240].decode(errors='ignore')}-{zlib.crc32(encoded):08x}"
    return f"run-{folder}" if _RESERVED.fullmatch(folder.lower()) else folder


def _expand(
    shared: Table, entry: Table, outer: Axes, overrides: Table, *, listed: bool
) -> tuple[int, Iterator[Run]]:
    """The number of runs in one ``[[runs]]`` entry, and those runs.

    Keys swept at the top level make panels; its own make series.
    """
    entry = dict(entry)
    name = _take(entry, "name", str, "")
    swept = _axes(_take(overrides := dict(overrides), "sweep", dict, {}))
    own = _axes(_take(entry, "sweep", dict, {}))
    base = toml.merge(shared, entry)
    when = _take(base, "when", dict, {})
    labels = {label: None for axes in (outer, own, swept) for choices in axes.values() for label in choices}
    for label in when:
        if label not in labels:
            raise unknown("label in 'when'", label, labels)
    axes = _pinned(outer | own | swept, overrides)
    panels = [key for key in axes if key != "seed" and (key in outer or key not in own)]
    panels = panels if listed else panels[:-1]

    def run(point: tuple[str, ...]) -> Run:
        chosen = dict(zip(axes, point, strict=True))
        layers = [axes[key][label] for key, label in chosen.items()]
        layers += [_take({label: when[label]}, label, dict, {}) for label in point if label in when]
        table = methods.with_names_spelled(functools.reduce(toml.merge, [*layers, overrides], base))
        with naming(" ".join([name, *point]).strip()):
            config = _config(table)
        title = name or table.get("optimizer", config.optimizer)["name"]
        rest = {key: label for key, label in chosen.items() if label != title}
        series = [title, *(label for key, label in rest.items() if key not in (*panels, "seed"))]
        folder = _folder("_".join([title, *rest.values()])) if listed or axes else ""
        return Run(
            config, one_line(" ".join(series)), one_line(", ".join(chosen[key] for key in panels)), folder
        )

    return math.prod(map(len, axes.values())), map(run, itertools.product(*axes.values()))


def load(path: str | Path = DIGITS, assignments: Iterable[str] = ()) -> Plan:
    """Read a config, apply ``KEY=VALUE`` overrides, and check all that can be checked without the data.

    >>> [run.folder for run in load(DIGITS, ["sweep.seed=[0, 1]"]).runs]
    ['PStorm_seed=0', 'PStorm_seed=1']
    """
    path = shipped.find(as_path(str(path)))
    shared, overrides = toml.merge({}, toml.read(path)), toml.from_assignments(assignments)
    title = _take(overrides, "title", str, _take(shared, "title", str, as_typed(path.stem)))
    outer = _axes(_take(shared, "sweep", dict, {}))
    entries = _take(shared, "runs", list, [])
    if not all(isinstance(entry, dict) for entry in entries):
        raise RunError(f"runs must be a list of tables, each headed [[runs]]; got {entries!r}")
    for key in toml.flatten(shared | overrides):
        if near := [w for w in ("runs", "sweep", "title", "when") if key.split(".")[0] in (w[:-1], w + "s")]:
            raise unknown("config key", key.split(".")[0], near)
    total, pending = 0, []
    for entry in entries or [{}]:
        count, made = _expand(shared, entry, outer, overrides, listed=bool(entries))
        pending.append(made)
        if (total := total + count) > limits.RUNS:
            raise RunError(f"the sweep makes {total:,} runs or more, and the limit is {limits.RUNS:,}")
    runs = list(itertools.chain(*pending))
    folders = Counter(unicodedata.normalize("NFC", run.folder).lower() for run in runs)
    for folder, count in folders.items():
        if count > 1 or (entries and not folder):
            raise RunError(f"the folder name {folder!r} does not tell runs apart; give each run its own name")
    panels = {panel: place for place, panel in enumerate(dict.fromkeys(run.panel for run in runs))}
    return Plan(one_line(title), sorted(runs, key=lambda run: panels[run.panel]))
