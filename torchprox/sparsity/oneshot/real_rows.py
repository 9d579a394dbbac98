"""Which of a layer's input rows are real: those that stay the same when the padding gets another filler.

That holds however a model reshapes or routes its rows. A mask's shape decides only where the filler tells
nothing, because the model zeroes the padding or lets it reach the real rows.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchprox.sparsity.oneshot.padding import Padding

LEAK = 0.1
"""If the filler changes more than this share of the rows that a mask calls real, it reaches all of them."""
REACHES_REAL_ROWS = "the filler under the mask changes the real rows too"


def real_rows(padding: Padding, shape: tuple[int, ...], change: Tensor | None) -> Tensor | None:
    """A mask of this shape of rows, or ``None`` for all.

    ``change`` is each row's under another filler, as a multiple of what rounding explains, if one was tried.
    """
    masks = _fitting(padding, shape)
    without_evidence = masks[0] if masks and padding.governs_all else None
    if change is None:
        return without_evidence
    masks = [mask.to(change.device) for mask in masks]
    changed = change > 1
    for rows in (change > 0, changed):
        explaining = [mask for mask in masks if rows.any() and not (rows & mask).any()]
        if explaining:
            return max(explaining, key=lambda mask: int(mask.sum()))
    if not changed.any():
        return without_evidence
    by_shape = torch.stack([torch.ones_like(changed), *masks]).all(0)
    leaks = (changed & by_shape).sum() > LEAK * by_shape.sum() if masks else changed.all()
    if leaks:
        padding.doubts.append(REACHES_REAL_ROWS)
    return by_shape if leaks else by_shape & ~changed


def _fitting(padding: Padding, shape: tuple[int, ...]) -> list[Tensor]:
    """The masks that have this shape, but for flattening or the order of samples and positions."""
    fitting = []
    for mask in padding.masks:
        matrix = mask.flatten(0, -2)
        if shape in (tuple(mask.shape), tuple(matrix.shape), (mask.numel(),)):
            fitting.append(mask.reshape(shape))
        if shape == tuple(matrix.T.shape):
            fitting.append(matrix.T)
    sound = padding.over_time
    if fitting or sound is None or len(shape) != 2 or shape[0] != len(sound) or shape in padding.tokens:
        return fitting
    return [sound[:, torch.arange(shape[1], device=sound.device) * sound.shape[1] // shape[1]]]


def change_along(x: Tensor, other: Tensor, dim: int) -> Tensor:
    """For each slice along ``dim``, the change that `real_rows` takes."""
    size = torch.maximum(x.abs(), other.abs()).amax(dim).float()
    return ((x - other).abs().amax(dim) / (_tolerance(x) * size + 1e-30)).nan_to_num(math.inf)


def change_of_rows(x: Tensor, other: Tensor, padding: Padding) -> Tensor:
    """Routed rows are compared by value and not by place, and one that ``other`` lacks has changed wholly."""
    has_all_tokens = any(x.shape[0] == mask.numel() for mask in padding.masks)
    if x.shape == other.shape and (x.dim() > 2 or has_all_tokens):
        return change_along(x, other, -1)
    generator = torch.Generator().manual_seed(0)
    sketch = torch.randn(x.shape[-1], 16, generator=generator, dtype=torch.float64, device="cpu")
    own, theirs = (each.reshape(-1, x.shape[-1]).cpu().double() @ sketch for each in (x, other))
    reach = max(_tolerance(x), 1e-6) * own.norm(dim=1, keepdim=True)
    changed = [torch.zeros(0, dtype=torch.bool, device="cpu")]
    for start in range(0, len(own), 1024):
        rows = slice(start, start + 1024)
        earlier_copies = (torch.cdist(own[rows], own) <= reach[rows]).tril(start - 1).sum(1)
        changed.append(earlier_copies >= (torch.cdist(own[rows], theirs) <= reach[rows]).sum(1))
    return torch.where(torch.cat(changed), math.inf, 0.0).view(x.shape[:-1]).to(x.device)


def _tolerance(x: Tensor) -> float:
    return math.sqrt(torch.finfo(x.dtype).eps) / 4
