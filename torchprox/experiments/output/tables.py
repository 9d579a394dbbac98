"""Results as Markdown tables, aligned so that they also read well in a terminal."""

import re
import unicodedata
from typing import Any

from torchprox.experiments.output.results import Result, summarise
from torchprox.experiments.training.measures import Record

_COLUMNS = {
    "test_accuracy": ("test accuracy %", ".2f"),
    "validation_accuracy": ("validation accuracy %", ".2f"),
    "train_accuracy": ("train accuracy %", ".2f"),
    "density": ("density %", ".2f"),
    "objective": ("objective", ".8g"),
    "gap": ("relative gap", ".1e"),
    "passes_to_1e-6": ("passes to 1e-6", ".1f"),
    "nonzeros": ("nonzeros", ".0f"),
    "stationarity": ("stationarity", ".2e"),
    "inner_iterations": ("inner iterations", ".2f"),
    "step": ("steps", ".0f"),
    "passes": ("passes", ".1f"),
    "seconds": ("seconds", ".1f"),
}
_QUALITY = ["test_accuracy", "validation_accuracy", "train_accuracy", "density", "stationarity"]
_COST = ["inner_iterations", "passes", "seconds"]
_LINEAR = ["objective", "gap", "passes_to_1e-6", "nonzeros", "stationarity", *_QUALITY[:2], "step", *_COST]


def _cell(key: str, values: Record, spreads: Record | None = None) -> str:
    if key not in values:
        return "-"
    heading, style = _COLUMNS[key]
    percent = heading.endswith("%")
    text = format(values[key] * (100 if percent else 1), style)
    if spreads and key in spreads and (percent or key == "passes_to_1e-6"):
        text += f" ± {spreads[key] * (100 if percent else 1):{style}}"
    return text


def literal(text: str) -> str:
    """A user's text, with a backslash before whatever Markdown would act on."""
    return re.sub(r"[\\|*`<\[\]$&~#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)


def _width(text: str) -> int:
    return sum(
        2 if unicodedata.east_asian_width(each) in "WF" else not unicodedata.combining(each) for each in text
    )


def _render(rows: list[list[str]], names: int) -> str:
    """The first row is the heading, and the first ``names`` columns are aligned left."""
    rows = [[literal(cell) if i < names else cell for i, cell in enumerate(row)] for row in rows]
    widths = [max(3, *map(_width, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * width if i < names else "-" * (width - 1) + ":" for i, width in enumerate(widths)]
    padded = (
        [
            (cell.ljust if i < names else cell.rjust)(widths[i] + len(cell) - _width(cell))
            for i, cell in enumerate(row)
        ]
        for row in [rows[0], rule, *rows[1:]]
    )
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def brief(record: Record) -> str:
    """The two or three figures that show how a run is going."""
    keys = [key for key in ["gap", *_QUALITY[:2]] if key in record] or ["objective"]
    return ", ".join(f"{_COLUMNS[key][0]} {_cell(key, record)}" for key in [*keys, "density"])


def single(result: Result) -> str:
    final, mean = result.metrics["final"], result.metrics["last_five"]
    if not result.run.config.is_network:
        keys = [key for key in _LINEAR if key in final]
        return _render([["", "final"], *([_COLUMNS[key][0], _cell(key, final)] for key in keys)], 1)
    rows = [["", "final", "last five epochs"]]
    for key in (key for key in _QUALITY + _COST if key in final):
        rows.append([_COLUMNS[key][0], _cell(key, final), _cell(key, mean) if key in _QUALITY else ""])
    return _render(rows, 1)


def _name(row: dict[str, Any]) -> str:
    if not row["diverged"]:
        return row["series"]
    return f"{row['series']} ({'' if row['seeds'] == 1 else '{diverged} of {seeds} '.format(**row)}diverged)"


def _compared(rows: list[dict[str, Any]], part: str, keys: list[str]) -> str:
    present = {key for row in rows for key in row[part]}
    keys = [key for key in keys if key in present or (key == "passes_to_1e-6" and "gap" in present)]
    panels, seeds = any(row["panel"] for row in rows), any(row["seeds"] > 1 for row in rows)
    lines = [["setting"] * panels + ["run"] + ["seeds"] * seeds + [_COLUMNS[key][0] for key in keys]]
    for row in rows:
        cells = [_cell(key, row[part], row[f"{part}_std"]) for key in keys]
        lines.append([row["panel"]] * panels + [_name(row)] + [str(row["seeds"])] * seeds + cells)
    return _render(lines, 1 + panels)


def comparison(results: list[Result]) -> str:
    """One row for each panel and series, averaged over seeds."""
    parts = []
    if rows := summarise([result for result in results if result.run.config.is_network]):
        parts += ["Final values:", _compared(rows, "final", _QUALITY + _COST)]
        parts += ["Means of the last five epochs:", _compared(rows, "last_five", _QUALITY)]
    if rows := summarise([result for result in results if not result.run.config.is_network]):
        parts.append(_compared(rows, "final", _LINEAR))
    return "\n\n".join(parts)
