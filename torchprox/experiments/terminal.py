"""Printing users' text as text, whatever the terminal can show."""

import os
import sys
import unicodedata
import warnings
from typing import Any, TextIO


class Note(UserWarning):
    """Something that was assumed about the input, and that the user should hear of."""


def note(text: str) -> None:
    warnings.warn(text, Note, stacklevel=2)


def one_line(text: str) -> str:
    """Without line breaks, and without the control characters that would steer a terminal."""
    return "".join(" " if unicodedata.category(each) in ("Cc", "Zl", "Zp") else each for each in text)


def say(text: str, stream: TextIO | None = None) -> None:
    """Print on rank 0. A reader that has left the pipe is no reason to stop training."""
    stream = stream or sys.stdout
    if os.environ.get("RANK", "0") != "0" or stream is None:
        return
    encoding, lines = stream.encoding or "utf-8", "\n".join(map(one_line, text.split("\n")))
    try:
        print(lines.encode(encoding, errors="backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class Notes:
    """Shows each warning once, as a line of ours."""

    def __init__(self) -> None:
        self.seen: set[str] = set()

    def __call__(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in self.seen:
            self.seen.add(str(message))
            say(f"torchprox: note: {message}", sys.stderr)
