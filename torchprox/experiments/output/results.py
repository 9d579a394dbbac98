"""Summaries of finished runs: over each one's history, and over seeds."""

from statistics import fmean, stdev
from typing import Any, NamedTuple

from torchprox.experiments.config.plan import Run
from torchprox.experiments.training.measures import Record

TARGET_GAP = 1e-6


class Result(NamedTuple):
    run: Run
    metrics: dict[str, Any]
    """The content of its ``metrics.json``."""

    @property
    def diverged(self) -> bool:
        return self.metrics["status"] == "diverged"


def last_five(history: list[Record]) -> Record:
    """The mean over the ends of the last five epochs."""
    ends = [record for record in history[1:-1] if float(record["epoch"]).is_integer()] + history[-1:]
    ends = ends[-5:]
    return (
        {key: fmean(record[key] for record in ends if key in record) for key in history[-1]} if ends else {}
    )


def to_target(history: list[Record]) -> Record:
    """The passes and seconds at the first measurement with a relative gap of `TARGET_GAP` or less."""
    for record in history:
        if record.get("gap", 1.0) <= TARGET_GAP:
            return {"passes_to_1e-6": record["passes"], "seconds_to_1e-6": record["seconds"]}
    return {}


def by_row(results: list[Result]) -> dict[tuple[str, str], list[Result]]:
    """The seeds of each panel and series."""
    rows: dict[tuple[str, str], list[Result]] = {}
    for result in results:
        rows.setdefault((result.run.panel, result.run.series), []).append(result)
    return rows


def summarise(results: list[Result]) -> list[dict[str, Any]]:
    """Means and deviations over the seeds that did not diverge, of the figures that all of them have."""
    rows = []
    for (panel, series), seeds in by_row(results).items():
        sound = [result.metrics for result in seeds if not result.diverged]
        row: dict[str, Any] = {"panel": panel, "series": series, "seeds": len(seeds)}
        row["diverged"] = len(seeds) - len(sound)
        for part in ("final", "last_five"):
            keys = (
                [key for key in sound[0][part] if all(key in each[part] for each in sound)] if sound else []
            )
            values = {key: [each[part][key] for each in sound] for key in keys}
            row[part] = {key: fmean(numbers) for key, numbers in values.items()}
            row[f"{part}_std"] = {key: stdev(numbers) for key, numbers in values.items() if len(numbers) > 1}
        rows.append(row)
    return rows
