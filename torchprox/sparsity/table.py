"""A budget as a table by layer."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from torchprox.core.distributed import shards


class Row(NamedTuple):
    """One weight's line. Of a sharded weight it counts this rank's part, so that one rank may print alone."""

    name: str
    shape: str
    kept: int
    entries: int
    is_sharded: bool
    note: str

    @staticmethod
    def of(name: str, param: Tensor, note: str = "") -> Row:
        own = shards.local(param).detach()
        shape = " x ".join(map(str, param.shape))
        return Row(name, shape, int(own.count_nonzero()), own.numel(), shards.is_sharded(param), note)


def density_table(layers: Sequence[Row]) -> str:
    label = "this rank" if any(row.is_sharded for row in layers) else "total"
    total = Row(label, "", sum(row.kept for row in layers), sum(row.entries for row in layers), False, "")
    rows = [("layer", "shape", "nonzeros", "density", "")]
    for row in [*layers, total]:
        rows.append((row.name, row.shape, f"{row.kept:,}", f"{row.kept / max(row.entries, 1):.2%}", row.note))

    name_width = max(len(row[0]) for row in rows)
    shape_width = max(len(row[1]) for row in rows)
    lines = [
        f"{name:{name_width}}  {shape:{shape_width}}  {nonzeros:>13}  {share:>7}  {note}".rstrip()
        for name, shape, nonzeros, share, note in rows
    ]
    return "\n".join(lines)


def spared_list(reasons: Mapping[str, str]) -> str:
    """The spared matrices under their reasons. Those of a repeated block share a line."""
    if not reasons:
        return ""
    alike: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name, reason in reasons.items():
        alike[re.sub(r"(?<=\.)\d+(?=\.)", "*", name), reason].append(name)
    lines = ["", "", "spared, beside biases and other vectors (include= overrules a guess):"]
    for (pattern, reason), names in alike.items():
        label = names[0] if len(names) == 1 else f"{pattern} ({len(names)} of them)"
        lines.append(f"  {label}: {reason}")
    return "\n".join(lines)
