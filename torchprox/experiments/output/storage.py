"""The files of an output folder. Each is replaced atomically, so a kill leaves the old one or the new."""

import json
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch

from torchprox.experiments.errors import RunError

FORMAT = 1
CHECKPOINT, MODEL, METRICS, PLOT, TABLE = "checkpoint.pt", "model.pt", "metrics.json", "plot.png", "table.md"
_OURS = (METRICS, MODEL, PLOT, TABLE, CHECKPOINT)
_AFRESH = "pass --overwrite to start again, or choose another --out"


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def locked(folder: Path, *, wait: bool = False) -> Iterator[None]:
    """Create the folder and keep other processes out of it. The lock ends with the process."""
    folder.mkdir(parents=True, exist_ok=True)
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise RunError(
                f"another process is training in {folder}; use --only to divide the runs"
            ) from None
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        os.close(descriptor)


def contents(folder: Path) -> list[str]:
    """Those of our files that the folder holds."""
    return [name for name in _OURS if (folder / name).exists()]


def clear(folder: Path) -> None:
    for name in _OURS:
        (folder / name).unlink(missing_ok=True)


def default_folder(name: str, *, resume: bool) -> Path:
    """The latest ``runs/NAME-NUMBER`` to resume, or else the next one."""
    found = [re.fullmatch(rf"{re.escape(name)}-(\d+)", path.name) for path in Path("runs").glob("*")]
    latest = max((int(match[1]) for match in found if match), default=0)
    return Path("runs", f"{name}-{latest if resume and latest else latest + 1}")


def claim_folder(name: str) -> Path:
    """Create the next ``runs/NAME-NUMBER``."""
    with locked(Path("runs"), wait=True):
        folder = default_folder(name, resume=False)
        folder.mkdir()
    return folder


def _versioned(path: Path, content: Any, *keys: str) -> dict[str, Any]:
    version = content.get("format") if isinstance(content, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise RunError(
            f"{path} has format {version}, but this torchprox reads up to {FORMAT}; upgrade torchprox"
        )
    if not isinstance(version, int) or not all(key in content for key in keys):
        raise RunError(f"{path} was not written by torchprox run; {_AFRESH}")
    return content


def save(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:  # how torch reports a full disk
            raise RunError(f"could not write {path}; is the disk full?") from error


def save_checkpoint(folder: Path, content: dict[str, Any]) -> None:
    save(folder / CHECKPOINT, {"format": FORMAT, **content})


def read_checkpoint(folder: Path) -> dict[str, Any] | None:
    path = folder / CHECKPOINT
    if not path.exists():
        return None
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch.load ignores the checksums
                raise zipfile.BadZipFile
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # damage shows as any of a dozen types
        raise RunError(f"{path} is corrupt, or is not a checkpoint; {_AFRESH}") from error
    return _versioned(path, content, "config", "data", "training")


def save_metrics(folder: Path, content: dict[str, Any]) -> None:
    with replacing(folder / METRICS) as file:
        file.write(json.dumps({"format": FORMAT, **content}, indent=1).encode() + b"\n")


def read_metrics(folder: Path) -> dict[str, Any] | None:
    path = folder / METRICS
    try:
        return _versioned(path, json.loads(path.read_bytes()))
    except FileNotFoundError:
        return None
    except ValueError as error:
        raise RunError(f"{path} is corrupt; delete it and pass --resume to write it again") from error
