"""Going through a model's layers in the order in which they run, with the inputs that each one gets."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchprox import layers
from torchprox.core.evaluation.generators import RandomState
from torchprox.sparsity.oneshot.lockstep import PausablePass
from torchprox.sparsity.oneshot.moments import Moments
from torchprox.sparsity.oneshot.padding import Padding
from torchprox.sparsity.oneshot.products import Product, Watcher
from torchprox.sparsity.units import examples
from torchprox.sparsity.units.module_state import ModuleState

MOST_THREADS = 4096
"""A paused pass keeps its team of worker threads, and a process can have only some thousands."""


class Batch(NamedTuple):
    inputs: Any
    padding: Padding

    @property
    def versions(self) -> list[Any]:
        """Its inputs, and if it has padding those of its twin."""
        return [self.inputs, self.padding.refilled(self.inputs)] if self.padding.fillings else [self.inputs]


class Sweep:
    """Calls ``visit`` for each weight that runs, with one of its products and the moments of all its inputs.

    The passes wait before the product, so what ``visit`` writes to the weight shapes the later layers'
    inputs. The product has a bias only if all the weight's products share it. A batch with padding has a
    second pass, its *twin*, with another filler.
    """

    def __init__(
        self,
        model: nn.Module,
        batches: Sequence[Batch],
        weights: Sequence[Tensor],
        visit: Callable[[Product, Moments], None],
    ) -> None:
        self._model = model
        self._batches = batches
        self._visit = visit
        self._place = {weight: number for number, weight in enumerate(weights)}
        self._waiting = set(weights)
        self._device: torch.device | None = next(model.parameters()).device
        self._modules = list(model.modules())
        self._holders = layers.holders(model, recurse=True)
        self._stateful: set[nn.Module] = set()
        self._repeated: set[Tensor] = set()
        self._uses: dict[Tensor, set[tuple[bool, Tensor | None]]] = defaultdict(set)

    def run(self) -> bool:
        """Returns whether the first batch's pass ended as a plain one through the finished model does."""
        with ExitStack() as stack:
            stack.enter_context(examples.undisturbed(self._model))
            stack.enter_context(_without_key_value_caches(self._model))
            self._random_state = RandomState({param.device for param in self._model.parameters()})
            self._survey()
            pairs = self._start(stack)
            self._go_through(pairs)
            for each in itertools.islice(itertools.chain.from_iterable(pairs), 1, None):
                each.abandon()
            first = pairs[0][0]
            while not first.has_ended:
                first.advance()
            plain = self._alone(self._batches[0].inputs, [], lambda product: None)
            return examples.agree(list(examples.tensors_in(first.result)), list(examples.tensors_in(plain)))

    # ---- before any weight changes

    def _survey(self) -> None:
        """Learn how the batches use the weights, and which modules keep state."""
        self._pristine = ModuleState([])
        everything = ModuleState(self._modules)
        for batch in self._batches:
            try:
                self._survey_batch(batch, everything)
            except RuntimeError:
                if self._device is None or self._device.type == "cpu":
                    raise
                self._device = None  # some input must stay where it is, as the lengths of packed sequences do
                everything.restore()
                self._survey_batch(batch, everything)
            self._stateful.update(everything.changed(self._modules))
            everything.restore()
        self._pristine = ModuleState(self._stateful)
        for weight, uses in self._uses.items():
            is_used_both_ways = len({is_transposed for is_transposed, _ in uses}) > 1
            if is_used_both_ways:  # as in a tied autoencoder, which has no one matrix problem
                self._waiting.remove(weight)
        padded = [batch for batch in self._batches if batch.padding.fillings]
        try:
            for batch in padded[:1]:
                self._alone(batch.versions[1], [], lambda product: None)
        except Exception:
            for batch in padded:
                batch.padding.fillings.clear()
                batch.padding.doubts.append("the model does not run with another filler under the mask")

    def _survey_batch(self, batch: Batch, everything: ModuleState) -> None:
        counts: Counter[Tensor] = Counter()

        def note(product: Product) -> None:
            counts[product.weight] += 1
            self._uses[product.weight].add((product.is_transposed, product.bias))
            # What they keep now may be gone by the end of the pass.
            self._stateful.update(everything.changed(self._holders[product.weight]))

        self._alone(batch.inputs, list(self._place), note)
        self._repeated.update(weight for weight, count in counts.items() if count > 1)

    # ---- in lockstep

    def _start(self, stack: ExitStack) -> list[list[PausablePass]]:
        """For each batch its pass, and its twin if it has one."""
        inputs = [batch.versions for batch in self._batches]
        cores = torch.get_num_threads()
        cores_each = max(min(cores, MOST_THREADS // sum(map(len, inputs))), 1)
        if cores_each < cores:
            stack.callback(torch.set_num_threads, cores)
        self._reset()

        def run(own: Any, pause: Callable[[Product], None]) -> Any:
            result = self._watch(own, list(self._place), pause)
            return result if own is self._batches[0].inputs else None  # the others would only take memory

        def start(own: Any) -> PausablePass:
            function = partial(run, own)
            started = PausablePass(
                function, self._stateful, next(self._model.parameters()).device, cores_each
            )
            stack.callback(started.abandon)
            return started

        return [list(map(start, pair)) for pair in inputs]

    def _go_through(self, pairs: list[list[PausablePass]]) -> None:
        passes = list(itertools.chain.from_iterable(pairs))
        due = passes
        while self._waiting:
            for each in due:
                each.advance()
            weights = [each.paused_at.weight for each in passes if each.paused_at is not None]
            if not weights:
                return
            # Batches part ways where they are routed to different experts. The earliest layer goes first.
            weight = min(weights, key=self._place.__getitem__)
            due = [each for each in passes if each.paused_at is not None and each.paused_at.weight is weight]
            self._serve(due[0].paused_at, pairs)
            self._waiting.remove(weight)
            torch.clear_autocast_cache()

    def _serve(self, product: Product, pairs: list[list[PausablePass]]) -> None:
        weight = product.weight
        moments = Moments(product)
        for batch, pair in zip(self._batches, pairs, strict=True):
            if weight in self._repeated:  # its later inputs show only in a pass that goes on to the end
                found = [self._all_products(inputs, weight) for inputs in batch.versions]
            else:
                found = [
                    [each.paused_at] if each.paused_at and each.paused_at.weight is weight else []
                    for each in pair
                ]
            for number, own in enumerate(found[0]):
                if len(pair) == 1:
                    moments.add(own, None, batch.padding)
                elif number < len(found[1]):  # else only padding was routed here
                    moments.add(own, found[1][number], batch.padding)
        if any(bias is not product.bias for _, bias in self._uses[weight]):
            product = replace(product, bias=None)
        self._visit(product, moments)

    def _all_products(self, inputs: Any, weight: Tensor) -> list[Product]:
        found: list[Product] = []

        def keep(product: Product) -> None:
            found.append(replace(product, inputs=tuple(x.clone() for x in product.inputs)))

        self._alone(inputs, [weight], keep)
        return found

    # ---- one pass

    def _reset(self) -> None:
        self._pristine.restore()
        self._random_state.restore()

    def _alone(self, inputs: Any, weights: Sequence[Tensor], report: Callable[[Product], None]) -> Any:
        """A whole pass in this thread, from the state in which the model was found."""
        self._reset()
        return self._watch(inputs, weights, report)

    def _watch(self, inputs: Any, weights: Sequence[Tensor], report: Callable[[Product], None]) -> Any:
        """Run one batch, and report its products with those ``weights`` that are still waiting."""

        def report_if_waiting(product: Product) -> None:
            if product.weight in self._waiting:
                report(product)

        # The model may work in place.
        copies = examples.mapped(lambda x: x.to(self._device or x.device, copy=True), inputs)
        with Watcher(weights, report_if_waiting):
            return examples.call(self._model, copies)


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
