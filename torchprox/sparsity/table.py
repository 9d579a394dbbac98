"""A budget as a table by layer."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping

from torchprox.core.distributed import shards
from torchprox.sparsity.selection.masked import MaskedParam


def density_table(members: Mapping[str, MaskedParam], notes: Mapping[str, str] = {}) -> str:
    """A line for each member, by its name, with its note if it has one.

    Of sharded weights it counts this rank's part, so that one rank may print it alone.
    """
    rows = [("layer", "shape", "nonzeros", "density", "")]
    all_kept = 0
    all_entries = 0
    for name, member in members.items():
        kept = int(member.weights.count_nonzero())
        entries = member.weights.numel()
        shape = " x ".join(map(str, member.param.shape))
        rows.append((name, shape, f"{kept:,}", f"{kept / max(entries, 1):.2%}", notes.get(name, "")))
        all_kept += kept
        all_entries += entries
    is_sharded = any(shards.is_sharded(member.param) for member in members.values())
    label = "this rank" if is_sharded else "total"
    rows.append((label, "", f"{all_kept:,}", f"{all_kept / max(all_entries, 1):.2%}", ""))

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
