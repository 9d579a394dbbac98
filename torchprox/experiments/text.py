"""Reading a file however it was saved: compressed or not, in any Unicode form, with any line ends."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchprox.experiments import limits
from torchprox.experiments.errors import RunError
from torchprox.experiments.terminal import note

_ARCHIVES: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_ARCHIVES |= {b"BZh%d" % level: bz2.open for level in range(1, 10)}


def as_path(text: str) -> Path:
    """With ``~`` expanded. A name that the locale cannot encode stands for its UTF-8 bytes."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        text = os.fsdecode(text.encode())
    return Path(os.path.expanduser(text))


def as_typed(argument: str) -> str:
    """A command-line argument, whose UTF-8 an ASCII locale leaves undecoded."""
    return argument.encode(errors="surrogateescape").decode(errors="replace")


def read_bytes(path: Path, limit: float | None = None) -> bytes:
    """The file's content, unpacked if its first bytes mark it as gzip, bzip2 or xz.

    By default the ``limit`` on its length is a quarter of the memory, as parsing takes several copies.
    """
    limit, blocks, length = limit or limits.memory() / 4, [], 0
    try:
        file = path.open("rb")
    except OSError as error:
        raise RunError(f"cannot read {path}: {error.strerror}") from error
    try:
        unpack = next((each for magic, each in _ARCHIVES.items() if file.peek(6).startswith(magic)), None)
        with file, unpack(file) if unpack else file as source:
            while block := source.read(1 << 24):
                blocks.append(block)
                if (length := length + len(block)) > limit:
                    raise RunError(f"{path} holds more than {limit / 1e6:,.0f} MB, the limit for such a file")
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise RunError(f"{path} is truncated or damaged ({error}); fetch it again") from error
    return b"".join(blocks)


def _encoding(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if content[:2].count(0) == 1:  # UTF-16 with no mark: these files start with an ASCII character
        return "utf-16-le" if content[0] else "utf-16-be"
    return "utf-8-sig"


def _is_western(content: bytes) -> bool:
    """In Windows-1252 an accented letter stands among plain ones. Other alphabets make long runs."""
    runs = re.search(
        rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|(?<![a-zA-Z])[\x80-\xff]{2}(?![a-zA-Z])", content
    )
    return runs is None


def read_text(path: Path, limit: float | None = None) -> str:
    """The file's text with Unix line ends, plain spaces and minus signs. A stray byte becomes U+FFFD."""
    content = read_bytes(path, limit)
    text = content.decode(encoding := _encoding(content), errors="replace")
    if "\ufffd" in text and encoding == "utf-8-sig" and _is_western(content):
        note(f"{path} is not UTF-8, so it is read in the Western encoding Windows-1252")
        text = content.decode("cp1252")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return text.replace("\ufeff", "").replace("\xa0", " ").replace("\u2212", "-")
