"""The errors that the command line reports as one message, with no traceback."""

from collections.abc import Iterable

from torchprox.prox.arguments import nearest


class RunError(Exception):
    """Something that the user can mend: a config, a data file, an output folder."""


class Diverged(RunError):
    """Training left the range in which its numbers mean anything."""


def unknown(kind: str, name: object, known: Iterable[str], prefix: str = "") -> RunError:
    """The error for a name that does not exist, with the nearest one that does."""
    choices = list(known)
    near = nearest(name, choices)
    hint = f"did you mean '{prefix}{near}'?" if near else f"the choices are: {', '.join(choices) or 'none'}"
    return RunError(f"unknown {kind} '{prefix}{name}'; {hint}")


def spelled(name: object, known: Iterable[str]) -> str | None:
    """The known name that differs from this one at most in letter case."""
    return next(
        (each for each in known if isinstance(name, str) and each.casefold() == name.casefold()), None
    )
