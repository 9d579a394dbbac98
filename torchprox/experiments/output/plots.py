"""Histories as one figure: a row of charts for each panel, a colour for each series."""

import itertools
import math
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchprox.experiments.config.plan import Run
from torchprox.experiments.output import storage
from torchprox.experiments.output.results import Result, by_row
from torchprox.experiments.terminal import note

_X_LABELS = {"epoch": "epoch", "passes": "passes over the data", "seconds": "seconds"}
_LOGARITHMIC = ("gap", "stationarity")
_MOST_PANELS, _MOST_SERIES = 40, 80
_FLOOR = 1e-16
"""Where a logarithmic axis draws values that are zero, or negative by rounding."""


def _charts(results: list[Result]) -> list[tuple[str, str]]:
    """The horizontal and vertical measure of each chart of a panel."""
    config = results[0].run.config
    present = {key for result in results for record in result.metrics["history"] for key in record}
    default = ["gap"] if "gap" in present else ["objective", "stationarity"]
    wanted = config.measure.plot or (
        ["test_accuracy", "density", "stationarity"] if config.is_network else default
    )
    keys = [key if key in present else key.replace("test", "validation") for key in wanted]
    keys = [key for key in keys if key in present] or ["objective"]
    if config.is_network:
        return [("epoch", key) for key in keys]
    return [("passes", keys[0]), ("seconds", keys[0]), *(("passes", key) for key in keys[1:])]


def _curve(seeds: list[Result], x: str, y: str) -> np.ndarray:
    """The mean over seeds (geometric on a log axis). A stopped seed keeps its last value."""
    seeds = [result for result in seeds if not result.diverged] or seeds[:1]
    curves = [[(each[x], each[y]) for each in result.metrics["history"] if y in each] for result in seeds]
    length = max(map(len, curves))
    if not min(map(len, curves)):
        return np.empty((2, 0))
    points = np.array([curve + curve[-1:] * (length - len(curve)) for curve in curves], dtype=float)
    if y in _LOGARITHMIC:
        return np.array([points[..., 0].mean(0), np.exp(np.log(points[..., 1].clip(_FLOOR)).mean(0))])
    return points.mean(0).T * [[1], [100 if _is_percent(y) else 1]]


def _is_percent(key: str) -> bool:
    return key == "density" or key.endswith("accuracy")


def _chart(axes: Any, x: str, y: str, rows: dict[str, list[Result]], styles: dict[str, dict]) -> None:
    from matplotlib.ticker import MaxNLocator

    for series, seeds in rows.items():
        xs, ys = _curve(seeds, x, y)
        skip = int(y.endswith("accuracy") and len(xs) > 2)  # an untrained model's would squash the rest
        axes.plot(xs[skip:], ys[skip:], marker="." if len(xs) < 12 else None, **styles[series])
        if all(result.diverged for result in seeds):
            axes.plot(xs[-1:], ys[-1:], marker="x", markersize=9, color=styles[series]["color"])
    label = {"gap": "relative gap"}.get(y, y.replace("_", " ")) + " (%)" * _is_percent(y)
    axes.set(xlabel=_X_LABELS[x], ylabel=label, yscale="log" if y in _LOGARITHMIC else "linear")
    if y == "density":
        axes.set_ylim(0, 103)
    if x == "epoch":
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.grid(alpha=0.3)


def _fonts(text: str) -> list[str]:
    """matplotlib's own font, and then any that has characters which it lacks."""
    from matplotlib import font_manager, ft2font

    families, missing = [], {each for each in text if not each.isspace()}
    usual = font_manager.findfont("DejaVu Sans")
    for path in itertools.chain([usual], () if text.isascii() else sorted(font_manager.findSystemFonts())):
        with suppress(OSError, RuntimeError):
            font = ft2font.FT2Font(path)
            if found := {each for each in missing if font.get_char_index(ord(each))}:
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                missing -= found
    if missing:
        note("no installed font has all the characters of the title and the names, so the plots show boxes")
    return families


def draw(path: Path, title: str, results: list[Result], runs: list[Run]) -> None:
    """Plot ``results``. Colours follow the order of all the ``runs``, so they stay as more finish."""
    import matplotlib

    panels = list(dict.fromkeys(result.run.panel for result in results))
    series = list(dict.fromkeys(result.run.series for result in results))
    if len(panels) > _MOST_PANELS or len(series) > _MOST_SERIES:
        note(f"the plot shows the first {_MOST_PANELS} panels and {_MOST_SERIES} lines; the table has all")
        panels, series = panels[:_MOST_PANELS], series[:_MOST_SERIES]
        results = [each for each in results if each.run.panel in panels and each.run.series in series]
    fonts = _fonts("".join(["a", title, *panels, *series]))
    with matplotlib.rc_context({"font.family": fonts}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing|.*constrained_layout not applied")
        _draw(path, _short(title), results, runs)


def _short(text: str) -> str:
    return text if len(text) <= 100 else f"{text[:60]}…{text[-39:]}"


def _draw(path: Path, title: str, results: list[Result], runs: list[Run]) -> None:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    names = dict.fromkeys(run.series for run in (*runs[:1000], *(result.run for result in results)))
    dashes = ["-", "--", "-.", ":"]
    styles: dict[str, dict[str, Any]] = {
        name: {"color": f"C{i % 10}", "linestyle": dashes[(i + i // 20) % 4]} for i, name in enumerate(names)
    }
    panels: dict[str, dict[str, list[Result]]] = {}
    for (panel, series), seeds in by_row(results).items():
        panels.setdefault(panel, {})[series] = seeds
    charts = {name: _charts([r for seeds in rows.values() for r in seeds]) for name, rows in panels.items()}
    width = max(map(len, charts.values()))
    abreast = max(1, 4 // width) if len(panels) > 3 else 1
    height, columns = math.ceil(len(panels) / abreast), width * abreast
    figure = Figure(figsize=(max(6.5, 4.2 * columns), 3.1 * height + 0.9), layout="constrained")
    grid = figure.subplots(height, columns, squeeze=False).reshape(-1, width)
    for row, (name, rows) in zip(grid, panels.items(), strict=False):
        for axes, (x, y) in zip(row, charts[name], strict=False):
            _chart(axes, x, y, rows, styles)
            axes.set_title(_short(name), fontsize="medium", parse_math=False)
    for axes in grid.ravel():
        axes.set_visible(bool(axes.lines))
    shown = [name for name in names if any(name in rows for rows in panels.values())]
    # The space keeps a name that starts with an underscore in the legend.
    handles = [Line2D([], [], label=f" {_short(name)}", **styles[name]) for name in shown]
    if any(result.diverged for result in results):
        handles.append(Line2D([], [], label="diverged", color="black", marker="x", linestyle=""))
    per_line = max(1, int(figure.get_figwidth() / (0.8 + 0.085 * max(map(len, shown)))))
    legend = figure.legend(
        handles=handles, loc="outside lower center", ncols=min(len(handles), per_line), frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.suptitle(title, parse_math=False)
    with storage.replacing(path) as file:
        figure.savefig(file, format="png", dpi=110)
