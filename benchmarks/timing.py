"""Timing rivals in turn, so that a drifting machine treats them alike."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch


def seconds(call: Callable[[], object]) -> float:
    """With the wait for the default device."""
    device = torch.get_default_device()
    wait = torch.get_device_module(device).synchronize
    wait()
    start = time.perf_counter()
    call()
    wait()
    return time.perf_counter() - start


def interleaved(
    candidates: Mapping[str, Callable[[], object]], rounds: int, burst: int = 1
) -> dict[str, float]:
    """Each candidate's median seconds per call, over ``rounds`` turns of ``burst`` calls, after a warm-up."""
    times: dict[str, list[float]] = {name: [] for name in candidates}
    for call in candidates.values():
        for _ in range(3):
            call()
    for _ in range(rounds):
        for name, call in candidates.items():
            for _ in range(burst):
                times[name].append(seconds(call))
    return {name: statistics.median(samples) for name, samples in times.items()}


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n## {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print(
            "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row) + " |"
        )
    print(end="", flush=True)


def cpu_seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = call()
    return time.process_time() - start, result
