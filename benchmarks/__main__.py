"""Print the speed and memory tables. Run it on an otherwise idle machine."""

import argparse
import os
import tempfile

import torch

from benchmarks.inference import inference, shrinking
from benchmarks.launches import launches
from benchmarks.memory import memory
from benchmarks.newton import newton
from benchmarks.steps import growth, own_cost, sparsify_cost, whole_step

ON_ANY_DEVICE = (own_cost, growth, whole_step, sparsify_cost, inference, shrinking)
PARTS = {part.__name__: part for part in (*ON_ANY_DEVICE, memory, newton, launches)}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
parser.add_argument("--threads", type=int, default=torch.get_num_threads())
parser.add_argument("--cached", action="store_true", help="reuse kernels that were compiled before")
parser.add_argument("--device", default="cpu", help="where to time the steps and the models, such as cuda")
arguments = parser.parse_args()

torch.set_num_threads(arguments.threads)
torch.manual_seed(0)
print(f"torch {torch.__version__}, {arguments.threads} of {os.cpu_count()} cores, on {arguments.device}")
with tempfile.TemporaryDirectory() as empty_cache:
    if not arguments.cached:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = empty_cache
    for name in arguments.only:
        torch.set_default_device(
            arguments.device if PARTS[name] in ON_ANY_DEVICE and arguments.device != "cpu" else None
        )
        PARTS[name]()
