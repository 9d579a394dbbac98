"""Making sure, before a fit, that the loss is one fixed function of the weights and the penalty is sound."""

from __future__ import annotations

import itertools
import math
import warnings

import torch
from torch import Tensor

from torchprox.batches.rows import count_rows
from torchprox.core.evaluation.buffers import SavedBuffers
from torchprox.core.evaluation.generators import RandomState
from torchprox.core.evaluation.modules import watching
from torchprox.fitting.data import Batch, Table
from torchprox.fitting.objective import Objective
from torchprox.prox.base import Operator
from torchprox.prox.builtin import is_library
from torchprox.prox.hooks import apply
from torchprox.solver.blocks import Block, unflatten
from torchprox.solver.descent import Iterate

FEWEST_ROWS = 16
"""With fewer, the spread of the rows' gradients says too little about the curvature."""
CHECKED_ROWS = 256
CHECKED_STEPS = (1e-3, 1e-1, 10.0)
MAP_SLACK = 0.05
"""An iterative map is not exact, so it may miss the least cost by this share of its move's cost."""


def first_iterate(objective: Objective, x: Tensor) -> Iterate:
    """Evaluate the start, and set ``objective.is_row_mean``. Raises if the loss cannot be fitted."""
    objective.weights.write(x)
    first_batches = list(itertools.islice(objective.data.batches(), 2))
    if not objective.on_all_ranks(bool(first_batches)):
        raise ValueError("data yielded no rows; every rank needs at least one batch")
    if not objective.on_all_ranks(_leaves_no_trace(objective, first_batches[0])):
        raise ValueError(
            "fit needs a loss that depends on the weights alone, and this one draws random numbers or "
            "changes buffers, as dropout and BatchNorm do in training mode. Call model.eval() first. To "
            "train with them, use an optimizer such as ProxAdamW in your own loop."
        )
    start = objective.at(x)
    if start is None:
        raise FloatingPointError(
            "the loss or its gradient is NaN or infinite at the start, so the weights are unchanged. "
            "Look for missing values in the data, or start where the loss is finite."
        )

    is_row_mean = objective.on_all_ranks(_is_row_mean(objective, first_batches[0]))
    objective.is_row_mean = is_row_mean and objective.rows >= FEWEST_ROWS
    is_table = isinstance(objective.data, Table)
    if not objective.on_all_ranks(is_row_mean or not is_table or len(first_batches) == 1):
        raise ValueError(
            "loss_fn is not a mean over rows, so cutting the data into batches would change it. Return the "
            "mean and not the sum; or pass rows= if it is a mean over something else; or, if the rows affect "
            "each other, pass a batch_size that holds them all."
        )
    if not objective.on_all_ranks(is_table or first_batches[0].data is None):
        _check_passes_agree(objective, start)
    return start


def _leaves_no_trace(objective: Objective, batch: Batch) -> bool:
    """Whether an evaluation draws no random number and changes no buffer. Either is undone."""
    buffers = SavedBuffers()
    random_state = RandomState({param.device for param in objective.weights.params})
    try:
        with watching(lambda module: buffers.add([] if module in buffers.slots else [module])):
            objective.local_sums([batch])
        return not buffers.have_changed() and not random_state.has_advanced()
    finally:
        buffers.restore()
        random_state.restore()


def _is_row_mean(objective: Objective, batch: Batch) -> bool:
    """Whether some rows give the same loss and gradient together as in pieces."""
    if batch.data is None:
        return False
    try:
        whole = objective.data.cut(batch, CHECKED_ROWS)[0]
        pieces = objective.data.cut(whole, math.ceil(count_rows(whole.data) / 4))
        sums = [objective.local_sums([piece]) for piece in [*pieces, objective.data.cut(whole, 1)[0]]][:-1]
    except (RuntimeError, ValueError, IndexError, NotImplementedError):  # such a batch cannot be cut
        return False
    error = (sum(sums) - objective.local_sums([whole])).abs()
    size = sum(each.abs() for each in sums)
    tolerance = math.sqrt(objective.weights.eps)
    return all(error[part].norm() <= tolerance * size[part].norm() for part in (slice(-2), slice(-2, -1)))  # type: ignore[index]


def _check_passes_agree(objective: Objective, start: Iterate) -> None:
    again = objective.at(start.x)
    tolerance = 0.1 * math.sqrt(objective.weights.eps)
    if again is not None:
        same_loss = abs(again.loss - start.loss) <= tolerance * abs(start.loss)
        gradient_error = (again.gradient - start.gradient).norm()
        if same_loss and gradient_error <= tolerance * (start.gradient.norm() + abs(start.loss)):
            return
    raise ValueError(
        "two passes over the loader gave different losses, so there is no one objective to fit. Use a loader "
        "without random augmentation, sampling or drop_last. If loss_fn is not a mean over rows, do not "
        "shuffle."
    )


def warn_of_unsound_operators(blocks: list[Block], device: torch.device) -> None:
    """Try each operator of the user's on random weights. A fit trusts its map and its value to agree."""
    generator = torch.Generator().manual_seed(0)
    for block in blocks:
        if isinstance(block.prox, Operator) and not is_library(block.prox):
            flat = torch.randn(block.size, generator=generator, dtype=torch.float64, device="cpu")
            x = apply(block.prox, unflatten(block, flat.to(device)), 0.0)  # so that it has a value
            if any(_map_is_beaten(block.prox, x, step) for step in CHECKED_STEPS):
                warnings.warn(
                    f"the map and the value of {type(block.prox).__name__} disagree, so the fit may end at a "
                    "wrong point. op(x, step) must minimise op.value(z) + ‖z − x‖² / (2·step). Look for a "
                    "missing factor of step, or a mean in place of a sum.",
                    stacklevel=4,
                )


def _map_is_beaten(operator: Operator, x: Tensor, step: float) -> bool:
    """Whether ``x``, or the map at a nearby step, has a clearly lower cost than the map at this one."""

    def cost_of_move(z: Tensor) -> float:
        return float((z - x).abs().square().sum()) / (2 * step)

    def cost(z: Tensor) -> float:
        return float(operator.value(z)) + cost_of_move(z)

    own, shorter, longer = (apply(operator, x.clone(), step * factor) for factor in (1.0, 0.5, 2.0))
    own_cost = cost(own)
    rounding = 1e-6 * abs(own_cost) + cost_of_move(x * (1 + 1e-6))
    clearly_lower = own_cost - MAP_SLACK * cost_of_move(own) - rounding
    return any(cost(rival) < clearly_lower for rival in (x, shorter, longer))
