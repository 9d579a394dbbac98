"""How a flat vector divides into parameters, each with its own regulariser and step size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.prox import arguments
from torchprox.prox.base import Hook, Operator


@dataclass(frozen=True)
class Block:
    """A consecutive stretch of the flat vector, usually one parameter.

    Args:
        shape: The shape in which ``prox`` sees the stretch.
        prox: A convex operator, a callable ``hook(x, step)``, or ``None`` for no regulariser.
        lr: The step size. At 0 the block stays where it is, apart from being projected.
        complex: Whether the stretch holds twice as many reals, laid out as by `torch.view_as_real`, which
            ``prox`` sees as a complex tensor.

    Examples:
        >>> from torchprox.prox import L1
        >>> layer = torch.nn.Linear(3, 2)
        >>> blocks = [Block(layer.weight.shape, L1(1e-3), lr=0.1), Block(layer.bias.shape, None, lr=0.1)]
        >>> [block.size for block in blocks]
        [6, 2]
    """

    shape: Sequence[int]
    prox: Operator | Hook | None
    lr: float
    complex: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.shape, Sequence) or not all(isinstance(n, int) and n >= 0 for n in self.shape):
            raise ValueError(f"shape must be a sequence of sizes, got {self.shape!r}; pass tensor.shape.")
        if self.prox is not None:
            arguments.function("prox", self.prox)
        if not 0 <= self.lr < math.inf:
            raise ValueError(f"lr must be finite and at least 0, got {self.lr!r}.")
        object.__setattr__(self, "shape", tuple(self.shape))
        object.__setattr__(self, "lr", float(self.lr))

    @property
    def size(self) -> int:
        """The number of entries of the flat vector that the block covers."""
        return math.prod(self.shape) * (2 if self.complex else 1)


def unflatten(block: Block, flat: Tensor) -> Tensor:
    """Return the block's stretch as its operator sees it."""
    if not block.complex:
        return flat.reshape(block.shape)
    # A complex view needs an even offset, which the preceding blocks may not leave.
    return torch.complex(flat[0::2], flat[1::2]).reshape(block.shape)


def flatten(tensor: Tensor) -> Tensor:
    """Undo `unflatten`."""
    return (torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).reshape(-1)


def split(blocks: Sequence[Block], flat: Tensor) -> list[Tensor]:
    """Return each block's stretch as its operator sees it."""
    return list(map(unflatten, blocks, flat.split([block.size for block in blocks])))


def check_solvable(prox: Operator | Hook | None) -> None:
    """Raise ``ValueError`` for a nonconvex operator. A user's callable is trusted to be convex."""
    if isinstance(prox, Operator) and not prox.convex:
        raise ValueError(
            f"prox must be convex for a step in an L-BFGS metric, got {prox!r}; use a convex operator such "
            "as L1, or a first-order optimizer such as ProxLSVRG."
        )
