"""Whether a run may use a folder, and where it picks up."""

from pathlib import Path

from torchprox.experiments.config.schema import Config, Table, parse
from torchprox.experiments.errors import RunError
from torchprox.experiments.output import storage
from torchprox.experiments.output.results import settings
from torchprox.experiments.training.loop import Training


def occupied(folder: Path) -> RunError:
    return RunError(
        f"{folder} holds an earlier run ({', '.join(storage.contents(folder))}); "
        "pass --resume to continue it, --overwrite to replace it, or choose another --out"
    )


def _differences(saved: Table, config: Config) -> dict[str, str]:
    old, new = settings(parse(Config, saved)), settings(config)
    return {
        key: f"{key} was {old.get(key)!r} and is now {new.get(key)!r}".replace("None", "unset")
        for key in old | new
        if old.get(key) != new.get(key)
    }


def _other_data(saved: Table, training: Training) -> dict[str, str]:
    old, new = saved["data"], training.data.signature
    return {} if new.startswith(old) else {"data": f"the data was {old} and is now {new}"}


def _refusal(folder: Path, *reasons: str) -> RunError:
    return RunError(
        f"cannot resume {folder}: {'; '.join(reasons)}. Restore the settings, or choose another --out, "
        "or pass --overwrite to start again"
    )


def restore(training: Training, folder: Path) -> bool:
    """Load the folder's checkpoint, if it has one. Return whether its run is over and fully written."""
    checkpoint, metrics = storage.read_checkpoint(folder), storage.read_metrics(folder)
    if metrics is not None and "config" not in metrics:
        raise _refusal(folder, "it holds a comparison, and this config is a single run")
    changed = _differences(metrics["config"], training.config) if metrics else {}
    changed = changed or (_other_data(metrics, training) if metrics else {})
    over = metrics is not None and not changed
    if metrics and metrics["status"] != "diverged":
        over = over and {storage.MODEL, storage.PLOT} <= set(storage.contents(folder))
    if checkpoint is None:
        if storage.contents(folder) and not over:
            raise _refusal(folder, *changed.values(), f"it has results but no {storage.CHECKPOINT}")
        return over
    differences = _differences(checkpoint["config"], training.config)
    if "epochs" in differences:
        if training.scales.uses_total_steps:
            differences["epochs"] += ", and a schedule, budget or formula depends on it"
        elif training.config.epochs > checkpoint["config"]["epochs"]:
            del differences["epochs"]
    if differences := differences or _other_data(checkpoint, training):
        raise _refusal(folder, *differences.values())
    try:
        training.load_state_dict(checkpoint["training"])
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise _refusal(folder, f"{storage.CHECKPOINT} does not fit this run ({error})") from error
    return over
