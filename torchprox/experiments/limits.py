"""Limits, far above real use, that turn a slip of the keyboard into a refusal and not a stalled machine."""

import os
import sys
from pathlib import Path

from torchprox.experiments.errors import RunError

RUNS, NESTING, FORMULA, CONFIG_BYTES, LAYERS, THREADS = 100_000, 20, 1000, 16 << 20, 1000, 1024


def memory() -> float:
    """The bytes that this process may use: the machine's, or less under a limit."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    found = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    found += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_DATA, resource.RLIMIT_AS)]
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
        found.append(int(text))
    return min(limit for limit in found if limit > 0)


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > (available := memory()):
        raise RunError(
            f"{what} would need about {size / 1e9:,.0f} GB of memory, "
            f"and there is {available / 1e9:,.1f} GB; {remedy}"
        )
