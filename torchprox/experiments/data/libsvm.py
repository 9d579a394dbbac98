"""LIBSVM files: ``label index:value index:value ...`` on each line."""

import io
import os
import re
from pathlib import Path

import numpy as np
from scipy.sparse import csr_matrix

from torchprox.experiments import limits
from torchprox.experiments.data.rows import Rows
from torchprox.experiments.errors import RunError
from torchprox.experiments.terminal import note
from torchprox.experiments.text import as_path, read_text

_PACKED = (".gz", ".bz2", ".xz")
_TITLE_LINES = 5
_COLLECTION = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/"


def _files(paths: list[Path]) -> list[Path]:
    """Those that exist, packed or not. Letter case counts only where it has to."""
    candidates = [Path(f"{path}{suffix}") for path in paths for suffix in ("", *_PACKED)]
    if exact := [path for path in candidates if os.path.isfile(path)]:
        return exact
    listed = (sorted(path.parent.iterdir()) if os.path.isdir(path.parent) else [] for path in candidates)
    pairs = zip(candidates, listed, strict=True)
    return [
        each
        for path, beside in pairs
        for each in beside
        if each.name.lower() == path.name.lower() and each.is_file()
    ]


def find(root: Path, name: str) -> Path:
    """The file at a path such as ``./name``; or a bare name under ``root/libsvm``, under ``root`` or here."""
    given = as_path(name)
    here, under = _files([given]), _files([root / "libsvm" / given, root / given])
    is_path = given.is_absolute() or re.match(r"\.\.?[/\\]", name)
    path = next(iter([*here, *under] if is_path else [*under, *here]), None)
    if path is not None and here and not path.samefile(here[0]):
        note(f"{name} is read from {path}; write ./{name} for the file in this folder")
    if path is None:
        raise RunError(
            f"the LIBSVM file {root / 'libsvm' / name} is missing. Point --data at the folder that holds "
            f"libsvm/, or give the file's path; the papers' files are at {_COLLECTION}"
        )
    return path


def find_test(train: Path) -> Path | None:
    """``NAME.t`` beside the training file, if there is one."""
    plain = train.with_suffix("") if train.suffix.lower() in _PACKED else train
    return next(iter(_files([Path(f"{plain}.t")])), None)


def _parse(content: bytes) -> Rows:
    from sklearn.datasets import load_svmlight_file

    rows = Rows(*load_svmlight_file(io.BytesIO(content), zero_based=True))
    if not (np.isfinite(rows.features.data).all() and np.isfinite(rows.labels).all()):
        raise ValueError("a number is not finite")
    return rows


def _first_bad_line(lines: list[bytes]) -> int:
    """Bisect, as scikit-learn's errors name no line."""
    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            _parse(b"\n".join(lines[low:middle]))
            low = middle
        except (ValueError, OverflowError):
            high = middle
    return low


def _without_title(path: Path, text: str) -> str:
    """Blank the words above the first example, and a lone number that is no other line's label."""
    first = re.search(r"^[ \t]*\S+[ \t]+(qid:\S+[ \t]+)?-?\d+:", text, re.MULTILINE)
    lines = text[: first.start()].split("\n") if first else []
    written = {number: line.partition("#")[0].strip() for number, line in enumerate(lines)}
    written = {number: line for number, line in written.items() if line}
    if first is None or not written:
        return text
    rest = text[first.start() :]
    labels = {_number(word) for word in set(re.findall(r"^[ \t]*(\S+)[ \t]+\S+:", rest, re.MULTILINE))}
    for number, line in list(written.items())[:_TITLE_LINES]:
        value = _number(line)
        if value is None or (value not in labels and (len(labels) > 1 or value >= 1000)):
            note(f"{path}, line {number + 1}: {line[:40]!r} is taken for a title, and passed over")
            lines[number] = ""
    return "\n".join(lines) + rest


def _number(word: str) -> float | None:
    try:
        return float(word)
    except ValueError:
        return None


def _read(path: Path) -> Rows:
    content = _without_title(path, read_text(path)).encode()
    try:
        rows = _parse(content)
    except (ValueError, OverflowError):
        lines = content.split(b"\n")
        number = _first_bad_line(lines)
        raise RunError(
            f"{path}, line {number + 1}: expected 'label index:value ...' with finite numbers and rising "
            f"indices, got {lines[number].decode()[:80]!r}"
        ) from None
    if not len(rows.labels):
        raise RunError(f"{path} holds no examples")
    return rows


def _check_numbering(train: Rows, test: Rows, path: Path) -> None:
    """Refuse a test file whose indices seem to start from another number than the training file's."""
    in_train, in_test = (np.count_nonzero(rows.features.indices == 0) for rows in (train, test))
    unlikely = (1 - in_train / len(train.labels)) ** len(test.labels) < 1e-4
    one_wider = test.features.shape[1] == train.features.shape[1] + 1
    if (in_test and not in_train) or (in_train and not in_test and (unlikely or one_wider)):
        raise RunError(
            f"{path} seems to start its feature indices at {int(not in_test)}, and the training file at "
            f"{int(not in_train)}. Set data.test_shift = {1 if in_test else -1} to add that to the test "
            "file's indices, or data.test_shift = 0 if they do agree"
        )


def read(
    train_path: Path, test_path: Path | None = None, test_shift: int | None = None
) -> tuple[Rows, Rows | None]:
    """Both files with the training file's columns. Indices start at 1, unless that file uses index 0."""
    train, test = _read(train_path), _read(test_path) if test_path else None
    if not train.features.nnz:
        raise RunError(f"{train_path} holds labels but no 'index:value' features")
    first, width = int(train.features.indices.min() > 0), train.features.shape[1]
    limits.require_memory(
        64.0 * width, f"{train_path}, whose largest feature index is {width - 1:,},", "renumber them"
    )
    if test and test_path and test_shift is None:
        _check_numbering(train, test, test_path)

    def aligned(rows: Rows, shift: int) -> Rows:
        entries = rows.features.tocoo()
        columns = entries.col.astype(np.int64) + shift - first
        kept = (columns >= 0) & (columns < width - first)
        where = entries.row[kept], columns[kept]
        return Rows(
            csr_matrix((entries.data[kept], where), shape=(len(rows.labels), width - first)), rows.labels
        )

    return aligned(train, 0), aligned(test, test_shift or 0) if test else None
