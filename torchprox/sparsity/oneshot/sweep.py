"""Going through a model's layers in the order in which they run, with the inputs that each one gets."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchprox.sparsity.oneshot.lockstep import PausablePass
from torchprox.sparsity.oneshot.moments import Moments
from torchprox.sparsity.oneshot.padding import Padding
from torchprox.sparsity.oneshot.products import Product, Watcher
from torchprox.sparsity.units import examples

MOST_THREADS = 4096
"""A paused pass keeps its team of worker threads, and a process can have only some thousands."""


class Batch(NamedTuple):
    inputs: Any
    padding: Padding


class _Use(NamedTuple):
    is_transposed: bool
    bias: Tensor | None


@contextmanager
def sweep(
    model: nn.Module, batches: Sequence[Batch], weights: Sequence[Tensor]
) -> Iterator[Iterator[tuple[Product, Moments]]]:
    """Gives an iterator over the weights that run: one product with each, and the moments of all its inputs.

    The passes wait before the product, so what the caller writes to a weight shapes the later layers' inputs.
    The product has a bias only if all the weight's products share it.
    """
    with ExitStack() as stack:
        stack.enter_context(examples.undisturbed(model))
        stack.enter_context(_without_key_value_caches(model))
        cores = torch.get_num_threads()
        cores_each = min(cores, MOST_THREADS // len(batches))
        if cores_each < cores:
            stack.callback(torch.set_num_threads, cores)
        waiting = set(weights)
        passes = []
        for batch in batches:
            passes.append(PausablePass(model, partial(_watch, model, batch, weights, waiting), cores_each))
            stack.callback(passes[-1].abandon)
        yield _layers(model, batches, weights, passes, waiting)


def _layers(
    model: nn.Module,
    batches: Sequence[Batch],
    weights: Sequence[Tensor],
    passes: list[PausablePass],
    waiting: set[Tensor],
) -> Iterator[tuple[Product, Moments]]:
    uses = _survey(model, batches[0], weights)
    for weight, own in uses.items():
        if len({use.is_transposed for use in own}) > 1:  # as in a tied autoencoder: no one matrix problem
            waiting.remove(weight)
    place = {weight: number for number, weight in enumerate(weights)}
    arrived = passes
    while waiting:
        for each in arrived:
            each.advance()
        products = [each.paused_at for each in passes if each.paused_at is not None]
        if not products:
            return
        # Batches part ways where they are routed to different experts. The earliest layer goes first.
        product = min(products, key=lambda product: place[product.weight])
        weight = product.weight
        moments = Moments(product)
        arrived = []
        for each, batch in zip(passes, batches, strict=True):
            has_arrived = each.paused_at is not None and each.paused_at.weight is weight
            if has_arrived:
                arrived.append(each)
            if len(uses[weight]) > 1:  # its later inputs show only in a pass that goes on to the end
                _watch(model, batch, [weight], waiting, partial(moments.add, padding=batch.padding))
            elif has_arrived:
                moments.add(each.paused_at, batch.padding)
        del products
        if any(use.bias is not product.bias for use in uses[weight]):
            product = replace(product, bias=None)
        yield product, moments
        del product, moments
        waiting.remove(weight)
        torch.clear_autocast_cache()


def _survey(model: nn.Module, batch: Batch, weights: Sequence[Tensor]) -> dict[Tensor, list[_Use]]:
    """Each weight's products in one batch."""
    uses = defaultdict(list)

    def note(product: Product) -> None:
        uses[product.weight].append(_Use(product.is_transposed, product.bias))

    _watch(model, batch, weights, set(weights), note)
    return uses


def _watch(
    model: nn.Module,
    batch: Batch,
    weights: Sequence[Tensor],
    waiting: set[Tensor],
    report: Callable[[Product], None],
) -> None:
    """Run one batch, and report its products with those ``weights`` that are still ``waiting``."""
    device = next(model.parameters()).device
    inputs = examples.mapped(lambda x: x.to(device, copy=True), batch.inputs)  # the model may work in place

    def report_if_waiting(product: Product) -> None:
        if product.weight in waiting:
            report(product)

    with Watcher(weights, report_if_waiting):
        examples.call(model, inputs)


@contextmanager
def _without_key_value_caches(model: nn.Module) -> Iterator[None]:
    """A Transformers model would keep every layer's keys and values, for all the batches."""
    configs: list[Any] = [getattr(module, "config", None) for module in model.modules()]
    caching = [config for config in configs if getattr(config, "use_cache", None) is True]
    for config in caching:
        config.use_cache = False
    try:
        yield
    finally:
        for config in caching:
            config.use_cache = True
