"""Taking units out of a model, and finding by trial which layers allow it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchprox.batches.closures import progress_bar
from torchprox.sparsity.units import examples
from torchprox.sparsity.units.graph import UnitGraph
from torchprox.sparsity.units.labels import Axis
from torchprox.sparsity.units.resize import Resizing

TRIES = 3
"""A place in a repeated block is given up once it has failed in this many blocks and passed in none."""


def sliced(graph: UnitGraph, removed: Tensor, values: Mapping[Tensor, Tensor] = {}) -> dict[Tensor, Tensor]:
    """Each affected tensor without the removed units, starting from its entry in ``values`` if it has one."""
    result = dict(values)
    for (tensor, dim), units in graph.units.items():
        if removed[units].any():
            kept = (~removed[units]).nonzero().flatten().to(tensor.device)
            part = result.get(tensor, tensor).detach().index_select(dim, kept)
            if tensor.dim() == 4 and not tensor.is_contiguous():
                part = part.contiguous(memory_format=torch.channels_last)
            result[tensor] = part
    return result


def outputs(model: nn.Module, example: Any) -> list[Tensor]:
    """On the example and on a noisy copy of it."""
    return [*examples.run(model, example), *examples.run(model, examples.scrambled(example))]


def passes(
    model: nn.Module,
    example: Any,
    graph: UnitGraph,
    removed: Tensor,
    change: Resizing,
    expected: list[Tensor],
) -> bool:
    """Whether the model without these units runs and gives the expected outputs. Undoes the change.

    Outputs alone prove little where they barely depend on the input, as in an untrained network. So the model
    is traced again, and each channel must still meet only those that it met before.
    """
    try:
        after = UnitGraph(model, example, graph.modes)
        pairs = []  # each index's new and old unit, as one number
        for weight, dim in (*graph.makes, *graph.reads):
            old = graph.units[weight, dim]
            if (new := after.units.get((change.new.get(weight, weight), dim))) is not None:
                pairs.append(new * graph.count + old[~removed[old]])
        sources = torch.cat(pairs).unique() // graph.count
        each_has_one_source = len(sources) == len(sources.unique())
        return each_has_one_source and examples.agree(outputs(model, example), expected)
    except (RuntimeError, AssertionError, IndexError, ValueError, ArithmeticError):  # a width is hard-coded
        return False
    finally:
        change.undo()


def removable(model: nn.Module, graph: UnitGraph, wanted: Tensor, works: Callable[[Tensor], bool]) -> Tensor:
    """For each unit, whether its layers pass the trial ``works`` of removing their ``wanted`` units.

    All layers are tried at once. Only if that fails are they halved, with like layers kept together.
    """
    # A layer's kind is its name without numbers, which is the same in each repeated block.
    kind_of: dict[Tensor, str] = {param: re.sub(r"\d+", "", name) for name, param in model.named_parameters()}
    axes = [axis for axis in graph.makes if wanted[graph.units[axis]].any()]
    axes.sort(key=lambda axis: kind_of.get(axis[0], ""))
    passed = graph.of([])
    refused = graph.of([])
    failures = Counter[str]()
    kinds_that_passed: set[str] = set()

    def is_given_up(kind: str) -> bool:
        is_in_a_block = re.search(r"\w\.\w", kind) is not None
        return is_in_a_block and failures[kind] >= TRIES and kind not in kinds_that_passed

    def attempt(part: list[Axis]) -> None:
        kinds = {kind_of.get(weight, "") for weight, _ in part}
        units = graph.of(part) & ~refused
        has_untried = (units & wanted & ~passed).any()
        if all(map(is_given_up, kinds)):
            refused.logical_or_(units & ~passed)
        elif not has_untried or works((passed | units) & wanted):
            passed.logical_or_(units)
            kinds_that_passed.update(kinds)
        elif len(part) == 1:
            refused.logical_or_(units & ~passed)
            failures.update(kinds)
        else:
            attempt(part[: len(part) // 2])
            attempt(part[len(part) // 2 :])
            return
        bar.update(len(part))

    with progress_bar(None, total=len(axes), desc="trying removals", unit="layer") as bar:
        attempt(axes)
    return passed
