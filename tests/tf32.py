"""TF32 on a CPU."""

from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten


class _Rounding(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        is_product = op.overloadpacket in (aten.mm, aten.addmm, aten.bmm, aten.baddbmm)
        if (
            is_product
            and args[-1].dtype == torch.float32
            and torch.get_float32_matmul_precision() != "highest"
        ):
            factors = [(x.contiguous().view(torch.int32) >> 13 << 13).view(torch.float32) for x in args[-2:]]
            args = (*args[:-2], *factors)
        return op(*args, **(kwargs or {}))


@contextmanager
def emulated_tf32():
    """Sets the matmul precision to "high", at which the factors of a float32 product keep ten bits."""
    torch.set_float32_matmul_precision("high")
    try:
        with _Rounding():
            yield
    finally:
        torch.set_float32_matmul_precision("highest")
