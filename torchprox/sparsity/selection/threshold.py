"""Keeping exactly the best-scored entries of many tensors, without joining, gathering or storing the scores.

Non-negative floats are ordered as their bits are. So three histograms, over 11, 10 and 10 bits, find the
exact threshold. Scores are computed again in each pass, a block at a time, and only the counts cross ranks.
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
    """The blocks, with the bits of each score as an integer."""
    for scores, mask in tensor.blocks():
        yield scores.view(torch.int32), mask


def _keep_above_threshold(tensors: Sequence[Scored], count: int) -> list[int]:
    """Write the masks, and return how many entries each tensor keeps."""
    threshold, wanted, tied = _threshold(tensors, max(count, 0))
    all_ties_fit = wanted == tied
    kept = []
    for tensor in tensors:
        room = 0  # for this rank's ties in this tensor
        if not all_ties_fit:
            own = sum(int((keys == threshold).count_nonzero()) for keys, _ in _keys(tensor))
            before, everywhere = shards.running_total(own, tensor.param)
            room = wanted - before
            wanted -= everywhere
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
    prefix = 0
    tied = 0
    for lowest, bits in DIGITS:
        counts = _histogram(tensors, prefix, lowest, bits).flip(0)  # the highest digit first
        reached = counts.cumsum(0)
        place = min(int((reached < count).sum()), len(counts) - 1)
        tied = int(counts[place])
        count -= int(reached[place]) - tied
        prefix = (prefix << bits) | (len(counts) - 1 - place)
    return prefix, min(count, tied), tied


def _histogram(tensors: Sequence[Scored], prefix: int, lowest: int, bits: int) -> Tensor:
    """Among the keys whose higher bits are ``prefix``, how many have each value of the next digit."""
    first = prefix << (lowest + bits)
    last = first + (1 << (lowest + bits)) - 1
    is_highest_digit = lowest + bits == 31
    histograms: dict[object, Tensor] = {}
    params: dict[object, Tensor] = {}
    for tensor in tensors:
        layout = shards.layout(tensor.param)
        if layout not in histograms:
            histograms[layout] = shards.local(tensor.param).new_zeros(1 << bits, dtype=torch.int64)
            params[layout] = tensor.param
        histogram = histograms[layout]
        for keys, _ in _keys(tensor):
            if not is_highest_digit:
                keys = keys[(keys >= first) & (keys <= last)] - first
            digits = keys >> keys.new_full((), lowest)
            histogram += torch.bincount(digits.reshape(-1), minlength=1 << bits).to(histogram.device)
    return shards.total(list(histograms.values()), list(params.values())).cpu()
