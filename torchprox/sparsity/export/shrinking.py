"""Turning a model with dead units into a smaller dense one with the same outputs."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torchprox import layers
from torchprox.core import options
from torchprox.prox.slices import as_rows
from torchprox.sparsity.export.copies import plain_copy
from torchprox.sparsity.export.dead_units import DeadUnits
from torchprox.sparsity.saving import point_to_load_into
from torchprox.sparsity.units.graph import UnitGraph
from torchprox.sparsity.units.removal import outputs, passes, removable, sliced
from torchprox.sparsity.units.resize import Resizing


@torch.no_grad()
def shrink(model: nn.Module, example_inputs: Any, *, round_widths: bool = True) -> nn.Module:
    """A copy of ``model``, in eval mode, without the neurons, channels and heads that no longer do anything.

    A unit goes if the weights that read it are all zero, or if its output no longer depends on the input, as
    when its own weights or its BatchNorm scale are zero. What such a unit still emits is folded into the next
    layer. Before a zero-padded convolution that is not a bias, so one dead channel stays to carry it for all.

    The result is checked on the example and on a noisy copy of it. Dead units that cannot go, as under
    LayerNorm, are named in a warning. Load the result's state dict with `load_into`.

    Args:
        model: Left unchanged. It may be compiled, or pruned by ``torch.nn.utils.prune``; the copy is neither.
        example_inputs: A small batch: a tensor, a tuple of ``forward``'s arguments, or a dict of keywords.
        round_widths: Keep enough dead channels to leave a convolution a multiple of 8, or of 4 if it had
            fewer than 64. Runtimes are much slower at other widths. One of fewer than 32 channels is not
            rounded.

    Examples:
        >>> import torch, torchprox
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 6), torch.nn.Tanh(), torch.nn.Linear(6, 2))
        >>> model[0].weight.data[2:] = 0
        >>> torchprox.shrink(model, torch.randn(8, 4))[0]
        Linear(in_features=4, out_features=2, bias=True)
    """
    small = plain_copy(model)
    graph = UnitGraph(small, example_inputs)
    units = DeadUnits(small, graph)
    if options.flag("round_widths", round_widths):
        units.round_up()
    expected = outputs(small, example_inputs)

    def remove(removed: Tensor) -> Resizing:
        values, biases = units.folded(removed)
        return Resizing(small, sliced(graph, removed, values), biases)

    def works(removed: Tensor) -> bool:
        return passes(small, example_inputs, graph, removed, remove(removed), expected)

    removed = units.dead & removable(small, graph, units.dead, works)
    if stuck := _stuck(small, graph, removed | units.needed):
        warnings.warn(
            f"the dead units of {', '.join(stuck)} stay: they are tied to live ones, pass through an "
            "operation of fixed width, or cannot go without changing the outputs",
            stacklevel=3,
        )
    remove(removed)
    if removed.any():
        graph.warn_of_unreached(stacklevel=2)
        point_to_load_into(small)
    return small


def _stuck(model: nn.Module, graph: UnitGraph, settled: Tensor) -> list[str]:
    """The layers that keep a unit whose weights, or whose readers' weights, are all zero."""
    unread = graph.of([])  # units for which some reader has only zeros
    read = graph.of([])
    made = graph.of(graph.makes)
    reads_unknown_zeros = set()
    for number, (weight, dim) in enumerate(graph.reads):
        units = graph.units[weight, dim]
        used = as_rows(weight, dim).any(1).cpu()
        unread[units[~used]] = True
        read[units[used]] = True
        reads_the_input = number == 0
        if not reads_the_input and (~used & ~made[units]).any():
            reads_unknown_zeros.add(weight)

    names: dict[str, None] = {}
    for param, role in layers.roles(model).items():
        if role.kind != "weight" or not param.numel():
            continue
        if role.stacked:
            rows = as_rows(param.movedim(role.output_dim, 1).flatten(0, 1), 0)
        else:
            rows = as_rows(param, role.output_dim)
        stays = ~rows.any(1).cpu()
        own = graph.units.get((param, role.output_dim))
        if own is not None:
            is_one_unit = len(own.unique()) == 1
            ignored = unread[own] if is_one_unit else unread[own] & ~read[own]
            stays = (stays | ignored) & ~(settled | graph.is_output)[own]
        if param in reads_unknown_zeros or stays.any():
            names[role.name.rpartition(".")[0] or role.name] = None
    return list(names)
