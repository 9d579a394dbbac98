"""Estimators that remember old gradients: by minibatch (SAGA) or by coordinate (SEGA)."""

from __future__ import annotations

from typing import Any, ClassVar

import torch

from torchprox.core import options, vectors
from torchprox.core.distributed import shards
from torchprox.core.evaluation.generators import draw_bits
from torchprox.core.parts import Estimate, Estimator, Gradient, gradient_terms
from torchprox.core.step import Cohort, Group, Layout, Step


class SAGA(Estimator):
    """``v = ∇f_i(x) − table_i + mean(table)``; then ``table_i = ∇f_i(x)``. The table starts at zero."""

    counters: ClassVar[dict[str, Any]] = {"table_size": 0}

    def layout(self, group: Group) -> Layout:
        size = group["num_batches"] or group["table_size"]
        return dict.fromkeys(["table_sum", *(f"table_{i}" for i in range(size))], torch.zeros_like)

    def evaluate(self, step: Step) -> None:
        index = self._index(step)
        known = step.settings["num_batches"] or step.counters["table_size"]
        for unseen in range(known, index + 1):
            step.keep(f"table_{unseen}", [torch.zeros_like(x) for x in step["x"]])
        step.counters["table_size"] = max(known, index + 1)
        step.evaluate("grad")
        step["table_entry"] = step[f"table_{index}"]
        total = [(1.0, step["table_sum"]), (1.0, step["grad"]), (-1.0, step["table_entry"])]
        step.keep("table_sum", vectors.combine(total), next_step=True)
        step.keep(f"table_{index}", vectors.copy_like(step["x"], step["grad"]), next_step=True)

    def estimate(self, step: Step, cohort: Cohort) -> Estimate:
        share = 1 / step.counters["table_size"]
        gradients = (
            Gradient(1.0, "grad", decay_at="x"),
            Gradient(-1.0, "table_entry"),
            Gradient(share, "table_sum"),
        )
        return Estimate(gradient_terms(cohort.group, *gradients))

    @staticmethod
    def _index(step: Step) -> int:
        index = step.inputs.get("batch_index")
        limit = step.settings["num_batches"]
        if index is None:
            raise RuntimeError(
                "estimator='saga' keeps a gradient for each fixed minibatch, so it must be told which one "
                "this is: call optimizer.step(closure, batch_index)"
            )
        if isinstance(index, torch.Tensor):
            index = index.item()
        index = options.integer(0)("batch_index", index)
        if limit is not None and index >= limit:
            raise ValueError(f"batch_index must be below num_batches={limit}, got {index}")
        return int(index)


class SEGA(Estimator):
    """``v = h + M (∇f_I(x) − h) / p``; then ``h += M (∇f_I(x) − h)``. M keeps a coordinate with odds p."""

    def layout(self, group: Group) -> Layout:
        return {"sketch": torch.zeros_like}

    def evaluate(self, step: Step) -> None:
        step.evaluate("grad")
        generator = torch.Generator().manual_seed(draw_bits(step.settings["seed"], step.number, "sketch"))
        change = []
        for param, grad, sketch in zip(step.params, step["grad"], step["sketch"], strict=True):
            # Drawn whole and on the CPU, so that neither sharding nor the device changes it.
            noise = torch.rand(param.shape, generator=generator, dtype=torch.float32, device="cpu")
            mask = shards.scatter((noise < step.settings["sketch_fraction"]).to(sketch.device), param)
            change.append((grad - sketch) * mask)
        step["sketch_change"] = change
        step.keep("sketch", vectors.combine([(1.0, step["sketch"]), (1.0, change)]), next_step=True)

    def estimate(self, step: Step, cohort: Cohort) -> Estimate:
        inverse = 1 / step.settings["sketch_fraction"]
        gradients = (Gradient(1.0, "sketch", decay_at="x"), Gradient(inverse, "sketch_change"))
        return Estimate(gradient_terms(cohort.group, *gradients))
