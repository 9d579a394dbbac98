"""How much Python a steady step runs."""

import sys
from pathlib import Path
from types import FrameType

import torchprox
from benchmarks.subjects import mnist_network, stepper
from benchmarks.timing import print_table


def python_calls() -> None:
    package, rows = str(Path(torchprox.__file__).parent), []
    for name in ("PStorm", "ProxAdamW"):
        step, files = stepper(name, mnist_network(), fused=False)[1], list[str]()

        def count(frame: FrameType, event: str, _: object, files: list[str] = files) -> None:
            if event == "call" and frame.f_code.co_filename.startswith(package):
                files.append(frame.f_code.co_filename)

        for _ in range(3):
            step()
        sys.setprofile(count)
        step()
        sys.setprofile(None)
        rows.append([name, len(files), len(set(files))])
    print_table("Python calls in the package in a steady step", ["", "calls", "files"], rows)
