"""Keeping exactly the best-scored entries of many tensors, without joining, gathering or storing the scores.

Non-negative floats are ordered as their bits are. So three histograms, each over eleven bits, find the exact
threshold. Scores are computed again in each pass, a block at a time, and only the counts cross ranks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.core.distributed import shards

DIGITS = ((20, 11), (10, 10), (0, 10))
"""The lowest bit and the number of bits of each pass."""


class Scored(NamedTuple):
    """A tensor's scores.

    Attributes:
        param: Says how the entries are spread over the ranks.
        blocks: Yields this rank's float32 scores, each block with the part of the mask that it decides.
        least: The fewest entries to keep, whatever other tensors score.
    """

    param: Tensor
    blocks: Callable[[], Iterator[tuple[Tensor, Tensor]]]
    least: int = 0


def keep_best(tensors: Sequence[Scored], count: int) -> None:
    """Set ``count`` mask entries: each tensor's ``least`` best, then the best overall. Ties go in order."""
    while tensors:
        kept = _keep_above_threshold(tensors, count)
        starved = [tensor for tensor, number in zip(tensors, kept, strict=True) if number < tensor.least]
        if not starved or len(tensors) == 1:
            return
        for tensor in starved:
            _keep_above_threshold([tensor], tensor.least)
            count -= tensor.least
        tensors = [tensor for tensor, number in zip(tensors, kept, strict=True) if number >= tensor.least]


def _keys(tensor: Scored) -> Iterator[tuple[Tensor, Tensor]]:
    for scores, mask in tensor.blocks():
        yield scores.view(torch.int32), mask


def _keep_above_threshold(tensors: Sequence[Scored], count: int) -> list[int]:
    """Write the masks, and return how many entries each tensor keeps."""
    threshold, wanted, tied = _threshold(tensors, max(count, 0))
    kept, all_ties_fit = [], wanted == tied
    for tensor in tensors:
        room = 0
        if not all_ties_fit:
            own = sum(int((keys == threshold).count_nonzero()) for keys, _ in _keys(tensor))
            before, everywhere = shards.running_total(own, tensor.param)
            room, wanted = wanted - before, wanted - everywhere
        number = shards.local(tensor.param).new_zeros((), dtype=torch.int64)
        for keys, mask in _keys(tensor):
            mask.copy_(keys >= threshold if all_ties_fit else keys > threshold)
            if room > 0:
                ties = keys == threshold
                mask |= ties & (ties.reshape(-1).cumsum(0, dtype=torch.int32) <= room).view(ties.shape)
                room -= int(ties.count_nonzero())
            number += mask.count_nonzero()
        kept.append(int(shards.total([number], [tensor.param])))
    return kept


def _threshold(tensors: Sequence[Scored], count: int) -> tuple[int, int, int]:
    """The key of the last entry kept, how many entries with just that key are kept, and how many have it."""
    prefix = tied = 0
    for lowest, bits in DIGITS:
        sums: dict[object, tuple[Tensor, Tensor]] = {}
        for tensor in tensors:
            empty = shards.local(tensor.param).new_zeros(1 << bits, dtype=torch.int64)
            histogram, _ = sums.setdefault(shards.layout(tensor.param), (empty, tensor.param))
            for keys, _ in _keys(tensor):
                if lowest + bits < 31:
                    first = prefix << (lowest + bits)
                    keys = keys[(keys >= first) & (keys <= first + (1 << (lowest + bits)) - 1)] - first
                keys = keys >> keys.new_full((), lowest)
                histogram += torch.bincount(keys.reshape(-1), minlength=1 << bits).to(histogram.device)
        counts = shards.total(*map(list, zip(*sums.values(), strict=True))).cpu().flip(0)
        reached = counts.cumsum(0)
        place = min(int((reached < count).sum()), len(counts) - 1)
        tied = int(counts[place])
        count -= int(reached[place]) - tied
        prefix = (prefix << bits) | (len(counts) - 1 - place)
    return prefix, min(count, tied), tied
