"""The processes that ``torchrun`` starts, and the device of each. Without torchrun there is one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
import torch.distributed as dist

from torchprox.core.distributed.ranks import has_process_group
from torchprox.experiments.errors import RunError

T = TypeVar("T")


def rank() -> int:
    return dist.get_rank() if has_process_group() else 0


def size() -> int:
    return dist.get_world_size() if has_process_group() else 1


def barrier() -> None:
    if has_process_group():
        dist.all_reduce(torch.zeros(1))  # on the CPU, whichever device trains


def from_first(value: T) -> T:
    """Rank 0's value."""
    box = [value]
    if has_process_group():
        dist.broadcast_object_list(box, device=torch.device("cpu"))
    return box[0]


@contextmanager
def joined() -> Iterator[None]:
    """Join torchrun's process group, if there is one."""
    join = int(os.environ.get("WORLD_SIZE", "1")) > 1 and not has_process_group()
    if join:
        with_nccl = torch.cuda.is_available() and dist.is_nccl_available()
        dist.init_process_group("cpu:gloo,cuda:nccl" if with_nccl else "gloo")
    try:
        yield
    finally:
        if join:
            dist.destroy_process_group()


def device(name: str, dtype: str) -> torch.device:
    """The device of this name, once it has been seen to work. Plain ``cuda`` gives each rank its own."""
    try:
        chosen = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if name == "cuda" else name)
        torch.zeros(1, device=chosen, dtype=getattr(torch, dtype)).item()
    except Exception as error:  # each backend has its own type for this
        reason = str(error).splitlines()[0].split(". ")[0][:150]
        raise RunError(f"device {name!r} is not available ({reason}); use --device cpu") from error
    if chosen.type == "cuda":
        torch.cuda.set_device(chosen)
    return chosen
