"""The configs that come with the package."""

from pathlib import Path

from torchprox.experiments.errors import RunError, unknown

_PACKAGE = Path(__file__).parents[2]
FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
"""Inside the package once it is installed, and beside it in a clone."""


def paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}


def named(name: str) -> Path:
    if (path := paths().get(name.lower().removesuffix(".toml"))) is None:
        raise unknown("config", name, paths())
    return path


def find(given: Path) -> Path:
    """The user's file if there is one, and else the shipped config of that name."""
    if len(given.parts) > 1 or given.is_file():
        return given
    try:
        return named(given.name)
    except RunError as error:
        raise RunError(f"cannot read {given}: there is no such file, and it is an {error}") from None
