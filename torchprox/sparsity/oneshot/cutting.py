"""Cutting a model's layers one by one: with a refit where their inputs are known, else by magnitude."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from torch import Tensor

from torchprox.core.update.interrupts import uninterrupted
from torchprox.precision import full_precision
from torchprox.prox import NM
from torchprox.roles import Role
from torchprox.sparsity.covering import ModelCovering
from torchprox.sparsity.oneshot.least_squares import sparse_fit
from torchprox.sparsity.oneshot.moments import Moments
from torchprox.sparsity.oneshot.products import Product
from torchprox.sparsity.oneshot.sweep import Batch, Sweep
from torchprox.sparsity.schedule import whole_count
from torchprox.sparsity.selection.masked import MaskedParam
from torchprox.sparsity.selection.scores import ScoredParam
from torchprox.sparsity.selection.structures import Pattern, Structure


@dataclass
class Cutting:
    """One run of `prune`. A layer is written whole or not at all.

    Attributes:
        roles: Of the covered weights.
        biases: Those that may be refitted.
        notes: What was done to each finished weight, in the order of finishing.
        errors: The relative error of each refitted layer's outputs, by its weight's name.
        short_of_rows: The weights that were refitted on fewer rows than they have inputs.
        is_consistent: Whether a plain forward pass agreed with the one that the layers were fitted in.
    """

    covering: ModelCovering
    roles: dict[Tensor, Role]
    biases: set[Tensor]
    structure: Structure
    density: float
    notes: dict[Tensor, str] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    short_of_rows: list[Tensor] = field(default_factory=list)
    is_consistent: bool = True

    def run(self, batches: Sequence[Batch], after_each: Callable[[], object]) -> None:
        real = [weight for weight in self.roles if weight.is_floating_point()]

        def visit(product: Product, moments: Moments) -> None:
            if moments.counts.all():
                with full_precision(product.weight.device.type):
                    self._refit(product, moments)
                after_each()

        self.is_consistent = Sweep(self.covering.model, batches, real, visit).run()
        for weight in self.roles:
            if weight not in self.notes:
                self._cut_by_magnitude(weight)
                after_each()

    def how_far(self) -> str:
        """For an error's message."""
        if not self.notes:
            return (
                "prune has changed no weight. It calls model(x), model(*tuple) or model(**dict) on each "
                "batch, so a batch must hold the model's inputs alone. Those of a sequence-to-sequence model "
                "include labels or decoder_input_ids."
            )
        last = self.roles[list(self.notes)[-1]].name
        return (
            f"prune finished {len(self.notes)} of {len(self.roles)} layers, the last being {last}. "
            "The others are untouched."
        )

    def _refit(self, product: Product, moments: Moments) -> None:
        name = self.roles[product.weight].name
        bias = product.bias if product.bias in self.biases else None
        weight = product.grouped(product.weight)
        dense = weight.flatten(2).to(moments.mean.dtype).contiguous()
        sparse = self._solve(name, dense, moments.gram(centred=bias is not None)).to(weight.dtype)
        if not sparse.isfinite().all():
            raise FloatingPointError(f"the refitted {name} overflows {weight.dtype}; prune a float32 copy")

        lost = dense - sparse
        squared_error = moments.mean_square(lost, centred=bias is not None)
        squared_output = moments.mean_square(dense, centred=False)
        error = float((squared_error / squared_output).sqrt().nan_to_num())
        rows = int(moments.counts.min())
        note = f"error {error:.1%} on {rows:,} rows"
        if left_out := int(moments.left_out[moments.counts.argmin()]):
            note += f", {left_out:,} left out as padding"
        if rows < dense.shape[2]:
            self.short_of_rows.append(product.weight)

        writes: list[Callable[[], object]] = [partial(weight.copy_, sparse.view(weight.shape))]
        if bias is not None:  # it takes up the mean of what was lost
            writes.append(partial(bias.add_, (lost * moments.mean).sum(2).flatten()))
        uninterrupted(*writes, partial(self.notes.update, {product.weight: note}))
        self.errors[name] = error

    def _solve(self, name: str, dense: Tensor, gram: Tensor) -> Tensor:
        if not (gram.isfinite().all() and dense.isfinite().all()):
            raise FloatingPointError(f"{name} or its inputs hold a NaN or an infinity")
        count = whole_count(self.density, dense.numel())
        if isinstance(self.structure, Pattern):
            return sparse_fit(dense, gram, count, NM(self.structure.n, self.structure.m, dim=-1))
        is_sparse_enough = dense.count_nonzero() <= count
        return dense.clone() if is_sparse_enough else sparse_fit(dense, gram, count, None)

    def _cut_by_magnitude(self, weight: Tensor) -> None:
        member = MaskedParam.dense(weight, self.roles[weight], 0)
        scored = ScoredParam.of(member, None)
        scored.allowed = self.covering.unpruned(member)
        self.structure.select([scored], self.density)
        weight.mul_(scored.keep)
        self.notes[weight] = "cut by magnitude: no batch shows its inputs in a plain product"
