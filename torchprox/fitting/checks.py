"""Making sure, before a fit, that the loss is one fixed function of the weights and the penalty is sound."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.batches.rows import count_rows, join_rows
from torchprox.core.evaluation.buffers import SavedBuffers
from torchprox.core.evaluation.generators import RandomState
from torchprox.core.evaluation.modules import watching
from torchprox.fitting.data import Batch, Data, Table
from torchprox.fitting.objective import DOMAIN_ERRORS, Objective
from torchprox.fitting.weights import through_prox
from torchprox.prox.base import Operator
from torchprox.prox.builtin import is_library
from torchprox.prox.hooks import apply
from torchprox.solver.blocks import Block, split, unflatten
from torchprox.solver.descent import Iterate, penalty

SEAM_ROWS = 8
CHECKED_STEPS = (1e-3, 1e-1, 10.0)
MAP_SLACK = 0.05
"""An iterative map is not exact, so it may miss the least cost by this share of its move's cost."""


class Start(NamedTuple):
    """Where a fit begins.

    Attributes:
        null_loss: The loss with all but the biases at zero, or where that is not defined, at the start.
        hidden: Whether each weight is in a hidden layer, which has no gradient at that point.
    """

    iterate: Iterate
    null_loss: float
    hidden: Tensor


def first_point(objective: Objective) -> Start:
    """The user's weights, or zeros if those are better. Raises if the loss cannot be fitted.

    A random weight on a feature in large units saturates the loss. But a hidden layer would stay at zero.
    """
    weights = objective.weights
    blocks = weights.blocks
    x = through_prox(blocks, objective.start(), step=0.0)
    weights.write(x)
    _check_first_batch(objective)
    is_weight = weights.per_block(weights.is_bias) == 0
    zeros = x * ~is_weight if is_weight.any() else torch.zeros_like(x)

    given = _batch_and_evaluate(objective, x)
    if penalty(blocks, zeros) == math.inf:
        zeroed = None
    elif given is None:
        if isinstance(objective.data, Table):  # what was settled where the loss overflows does not count
            objective.data.set_whole(False)
        zeroed = _batch_and_evaluate(objective, zeros)
    else:
        zeroed = objective.at(zeros)
    candidates = [] if given is None else [given]
    hidden = torch.zeros_like(is_weight)
    if zeroed is not None:
        hidden = _hidden_layers(objective, zeroed, is_weight)
        if zeroed.gradient.any() and not hidden.any():
            candidates.append(zeroed)
    if not candidates:
        raise FloatingPointError(
            "the loss or its gradient is NaN or infinite at the start, so the weights are unchanged. "
            "Look for missing values in the data, or start where the loss is finite."
        )
    best = min(candidates, key=lambda iterate: iterate.loss + penalty(blocks, iterate.x))
    objective.data.stop_needless_copies()
    return Start(best, (zeroed or best).loss, hidden)


def _hidden_layers(objective: Objective, zeroed: Iterate, is_weight: Tensor) -> Tensor:
    """The weights whose tensor has no gradient at zero, and has one nearby."""
    weights = objective.weights

    def in_tensors_with_gradient(iterate: Iterate) -> Tensor:
        return weights.per_block(bool(part.any()) for part in split(weights.blocks, iterate.gradient)) != 0

    idle = is_weight & ~in_tensors_with_gradient(zeroed)
    if not idle.any() or weights.is_bias.count(False) < 2:
        return torch.zeros_like(idle)
    uneven = torch.arange(1, len(idle) + 1, device=idle.device).sin()
    nearby = objective.at(zeroed.x + 1e-3 * uneven * is_weight)
    return idle if nearby is None else idle & in_tensors_with_gradient(nearby)


def _check_first_batch(objective: Objective) -> None:
    """Evaluate it at the user's own point, leaving no trace."""
    batch = next((batch for batch in objective.data.batches() if batch.rows), None)
    if not objective.on_all_ranks(batch is not None) or batch is None:
        raise ValueError("data yielded no rows; every rank needs at least one batch")
    params = objective.weights.params
    buffers = SavedBuffers()
    random_state = RandomState({param.device for param in params})
    try:
        with watching(lambda module: buffers.add([] if module in buffers.slots else [module])):
            objective.loss(batch)
        leaves_no_trace = not buffers.have_changed() and not random_state.has_advanced()
    except RuntimeError as error:
        if "dtype" in str(error) or "scalar type" in str(error):
            error.add_note(
                "fit gives NumPy's floats the model's dtype. Convert integer features and tensors yourself."
            )
        raise
    finally:
        buffers.restore()
        random_state.restore()
    if not objective.on_all_ranks(leaves_no_trace):
        raise ValueError(
            "fit needs a loss that depends on the weights alone, and this one draws random numbers or "
            "changes buffers, as dropout and BatchNorm do in training mode. Call model.eval() first. To "
            "train with them, use an optimizer such as ProxAdamW in your own loop."
        )


def _batch_and_evaluate(objective: Objective, x: Tensor) -> Iterate | None:
    """Settle how the rows are batched, and evaluate. It is ``None`` if the loss is not finite."""
    data = objective.data
    first_batches = list(itertools.islice(data.batches(), 2))
    has_data = first_batches[0].data is not None
    # At a minimum, rounding can outweigh the gradient. So a loss gets a second chance elsewhere.
    points = (x, through_prox(objective.weights.blocks, x / 2, step=0.0))
    data.is_row_mean = has_data and any(_is_row_mean(objective, point) for point in points)
    is_whole = isinstance(data, Table) and not data.is_row_mean and data.given_batch_size is None
    if isinstance(data, Table) and is_whole:
        data.set_whole(True)

    objective.weights.write(x)
    loss, gradient = objective.mean()
    start = objective.with_decay(x, loss, gradient)
    if start is not None and has_data:
        if not isinstance(data, Table):
            _check_passes_agree(objective, start)
        is_cut = objective.distributed or (len(first_batches) > 1 and not is_whole)
        if is_cut and not data.is_row_mean:
            _refuse_or_warn_of_batches(objective, first_batches[0])
    return start


def _is_row_mean(objective: Objective, x: Tensor) -> bool:
    """Whether all over the data, rows give the same loss and gradient together as in pieces."""
    objective.spend(2)
    objective.weights.write(x)
    tolerance = math.sqrt(objective.weights.eps) / 4

    def agree(whole: Batch, pieces: list[Batch]) -> bool:
        sums = torch.stack([objective.local_sums(piece) for piece in pieces if piece.rows])
        error = sums.sum(0) - objective.local_sums(whole)
        size = sums.abs().sum(0)
        gradients_agree = error[:-2].norm() <= tolerance * size[:-2].norm()
        return bool(gradients_agree and error[-2].abs() <= tolerance * size[-2])

    all_agree = False
    with suppress(IndexError, TypeError, *DOMAIN_ERRORS):  # the loss does not take such pieces
        all_agree = all(agree(whole, pieces) for whole, pieces in _cuts(objective.data) if whole.rows)
    return objective.on_all_ranks(all_agree)


def _cuts(data: Data) -> Iterator[tuple[Batch, list[Batch]]]:
    """Each batch with two unequal pieces of it, and each seam between two batches with its two sides."""
    tail = None
    for batch in data.batches():
        length = count_rows(batch.data)
        if length >= 4:
            middle = max(length // 3, 2)
            yield batch, [data.part(batch, slice(middle)), data.part(batch, slice(middle, None))]
        if tail is not None:
            head = data.part(batch, slice(SEAM_ROWS))
            try:
                seam = data.batch(join_rows(tail.data, head.data))
            except RuntimeError:  # each batch is padded to a length of its own
                pass
            else:
                yield seam, [tail, head]
        tail = data.part(batch, slice(-SEAM_ROWS, None))


def _refuse_or_warn_of_batches(objective: Objective, batch: Batch) -> None:
    """Refuse them, or only warn if ``rows=`` weighs them or the loss cannot be tried on pieces."""
    data = objective.data
    takes_pieces = False
    with suppress(IndexError, TypeError, *DOMAIN_ERRORS):
        takes_pieces = objective.loss(data.part(batch, slice(2))) is not None
    remedies = (
        "With weights on classes or rows, or ignored labels, pass rows=, from a batch to the sum of its "
        "weights. Return a mean and not a sum, and do not use autocast. If the rows affect each other, or "
        "if the list holds inputs and targets, pass the tensors as a tuple, with no batch_size."
    )
    may_go_on = data.given_rows is not None or not takes_pieces
    if not objective.on_all_ranks(may_go_on):
        raise ValueError(f"loss_fn is not a mean over rows, so batches would change it. {remedies}")
    warnings.warn(
        f"loss_fn may not be a mean over rows, and fit minimises the mean of its batches' losses. {remedies}",
        stacklevel=6,
    )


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
        "without random augmentation, sampling or drop_last. If loss_fn is not a plain mean over rows, pass "
        "rows=, from a batch to the sum of its weights."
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
