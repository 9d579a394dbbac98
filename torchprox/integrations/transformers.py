"""Hugging Face Transformers."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from transformers import Trainer

from torchprox.core.optimizer import require_optimizer

__all__ = ["ClosureTrainer"]


class ClosureTrainer(Trainer):
    """A ``Trainer`` for optimizers that need a closure. Pass one as ``optimizers=(optimizer, scheduler)``.

    It holds back the micro-batches of an accumulated step and replays them all at each point. Unless the
    optimizer has its own, ``TrainingArguments.max_grad_norm`` clips the combined estimate. The logged
    ``grad_norm`` is 0, as no gradient outlives a step.
    """

    _held: tuple[Any, ...] = ()

    def training_step(self, model: nn.Module, inputs: Any, num_items_in_batch: Any = None) -> Tensor:
        optimizer, evaluate = require_optimizer(self.optimizer), super().training_step
        if not optimizer.needs_closure:
            return evaluate(model, inputs, num_items_in_batch)
        if self.accelerator.scaler is not None:
            raise RuntimeError(
                "ClosureTrainer cannot use fp16=True, whose scaler drives the optimizer; use bf16=True"
            )
        self._held += (inputs,)
        if not self.accelerator.sync_gradients:
            return torch.zeros((), device=self.args.device)
        batches, self._held = self._held, ()

        def closure() -> Tensor:
            losses = []
            for number, batch in enumerate(batches, 1):
                with nullcontext() if number == len(batches) else self.accelerator.no_sync(model):
                    losses.append(evaluate(model, dict(batch), num_items_in_batch))  # it may pop the labels
            return torch.stack(losses).sum()

        own_limit = optimizer.param_groups[0]["max_grad_norm"]
        try:
            _clip_at(optimizer, own_limit or float(self.args.max_grad_norm or 0) or None)
            loss = optimizer.step(closure)
        finally:
            _clip_at(optimizer, own_limit)
        _skip_next_step(self.optimizer)
        return loss


def _clip_at(optimizer: torch.optim.Optimizer, limit: float | None) -> None:
    for group in optimizer.param_groups:
        group["max_grad_norm"] = limit


def _skip_next_step(wrapper: Any) -> None:
    """The Trainer goes on to call a bare ``step()``, and the step has been taken.

    That call goes through the wrapper, whose scheduler must see it, and ends just short of the optimizer.
    """
    optimizer: Any = require_optimizer(wrapper)
    own = vars(optimizer).get("step")

    def skip(*_: Any) -> None:
        del optimizer.step
        if own is not None:
            optimizer.step = own

    optimizer.step = skip
