"""Print the speed and memory tables. Run it on an otherwise idle machine."""

import argparse
import os
import tempfile

import torch

from benchmarks.inference import inference
from benchmarks.memory import memory
from benchmarks.newton import newton
from benchmarks.steps import growth, own_cost, whole_step

PARTS = {part.__name__: part for part in (own_cost, growth, whole_step, memory, newton, inference)}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
parser.add_argument("--threads", type=int, default=torch.get_num_threads())
parser.add_argument("--cached", action="store_true", help="reuse kernels that were compiled before")
arguments = parser.parse_args()

torch.set_num_threads(arguments.threads)
torch.manual_seed(0)
print(f"torch {torch.__version__}, {arguments.threads} thread(s) of {os.cpu_count()} cores")
with tempfile.TemporaryDirectory() as empty_cache:
    if not arguments.cached:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = empty_cache
    for name in arguments.only:
        PARTS[name]()
