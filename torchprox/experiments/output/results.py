"""Summaries of finished runs: over each one's history, and over seeds."""

from dataclasses import asdict, replace
from statistics import fmean, stdev
from typing import Any, NamedTuple

from torchprox.experiments.config import toml
from torchprox.experiments.config.plan import Run
from torchprox.experiments.config.schema import Config, Table, parse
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


def settings(config: Config) -> Table:
    """All that decides a run's results, by dotted key."""
    free = ("device", "threads", "measure.plot")
    return {key: value for key, value in toml.flatten(asdict(config)).items() if key not in free}


def told_apart(results: list[Result]) -> list[Result]:
    """With the settings in a series' name, where a run's differ from its fellow seeds' or from the plan's."""
    renamed = []
    for seeds in by_row(results).values():
        actual = [settings(parse(Config, each.metrics["config"])) for each in seeds]
        shortest = min(len(each.metrics["data"]) for each in seeds)  # the first release saved less of it
        if len({own["data.seed"] for own in actual}) == 1:
            actual = [
                own | {"data": each.metrics["data"][:shortest]}
                for own, each in zip(actual, seeds, strict=True)
            ]
        planned = [own | settings(each.run.config) for own, each in zip(actual, seeds, strict=True)]
        compared = [*actual, *planned]
        keys = {key: None for own in compared for key in own if key not in ("seed", "data.seed")}
        differing = [key for key in keys if any(own.get(key) != compared[0].get(key) for own in compared)]
        for own, each in zip(actual, seeds, strict=True):
            suffix = ", ".join(f"{key}={own.get(key, 'unset')}" for key in differing)
            renamed.append(
                each._replace(run=replace(each.run, series=f"{each.run.series} ({suffix})"))
                if suffix
                else each
            )
    return renamed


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
