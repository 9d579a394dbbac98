"""Time and memory on GPT-2, and on the same model with its blocks repeated three times."""

import copy
import multiprocessing
import re
from functools import partial
from pathlib import Path

import torch
import transformers

from benchmarks.oneshot.jobs import Text
from benchmarks.oneshot.rivals import METHODS
from benchmarks.timing import cpu_seconds, print_table

CHECKPOINT = "openai-community/gpt2"
BATCHES = 8


def peak_megabytes() -> float:
    """Of this process, as Linux counts it."""
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) / 1024


def measure(root: Path, method: str, repeats: int) -> list[object]:
    torch.set_num_threads(1)
    batches = Text.read(root, CHECKPOINT, 8, 64).calibration[:BATCHES]
    model = transformers.AutoModel.from_pretrained(CHECKPOINT)
    for param in model.parameters():
        param.data = param.data.clone()  # out of the mapped file, so that it counts from the start
    model.h.extend([copy.deepcopy(block) for block in list(model.h) * (repeats - 1)])
    model.config.n_layer = len(model.h)
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from here
    loaded = peak_megabytes()
    seconds, _ = cpu_seconds(partial(METHODS[method], model, batches, 0.5))
    return [method, len(model.h), round(seconds), round(peak_megabytes() - loaded)]


def compare(root: Path, methods: list[str]) -> None:
    rows = []
    for repeats in (1, 3):
        for method in methods:
            with multiprocessing.get_context("spawn").Pool(1) as own_process:
                rows.append(own_process.apply(measure, (root, method, repeats)))
            print(rows[-1], flush=True)
    print_table("GPT-2 to 50%", ["", "blocks", "seconds", "MB beside the model"], rows)
