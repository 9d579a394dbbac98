"""How labels pass through functions that have weights."""

from __future__ import annotations

import torch
from torch import Tensor

from torchprox.prox.slices import as_rows
from torchprox.sparsity.units.labels import Label, Reading, placed
from torchprox.sparsity.units.tracer import Call, Tracer


def _channels(tracer: Tracer, x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """One slot for each index along ``dim``, and whether it varies."""
    label = tracer.ledger.mix(tracer.label(x), [d for d in range(x.dim()) if d != dim % x.dim()])
    return label.slots.flatten().expand(x.shape[dim]), label.varies.flatten().expand(x.shape[dim])


def _attach(tracer: Tracer, slots: Tensor, *vectors: Tensor | None) -> None:
    """Join biases and the like to the channels that they belong to."""
    for vector in vectors:
        if vector is not None and vector.numel() > 1:
            tracer.ledger.join(slots, tracer.label(vector).slots.flatten())


def _read(tracer: Tracer, x: Tensor, dim: int, weight: Tensor, input_dim: int, absorbs: str | None) -> Tensor:
    """Join the weight's columns to the channels of ``x``. Return those channels' constants."""
    slots, varies = _channels(tracer, x, dim)
    tracer.ledger.join(slots.reshape(-1, weight.shape[input_dim]), tracer.ledger.slots(weight, input_dim))
    constants = torch.full(varies.shape, torch.nan, dtype=torch.float64, device="cpu")
    if x.numel() and not varies.all():
        values = as_rows(x, dim).cpu().double()
        is_constant = torch.isclose(values, values[:, :1], rtol=8 * torch.finfo(x.dtype).eps, atol=0).all(1)
        constants = torch.where(is_constant & ~varies & values[:, 0].isfinite(), values[:, 0], constants)
    if (weight, input_dim) not in tracer.read_before:
        reading = tracer.ledger.reads.setdefault((weight, input_dim), Reading(constants, absorbs))
        reading.constants = torch.where(reading.constants == constants, constants, torch.nan)
    return constants


def _make(tracer: Tracer, weight: Tensor, dim: int, bias: Tensor | None) -> Tensor:
    """Record the weight's rows as a layer's outputs, and return their slots."""
    slots = tracer.ledger.slots(weight, dim)
    tracer.ledger.makes[weight, dim] = None
    _attach(tracer, slots, bias)
    return slots


def connections(weight: Tensor, output_dim: int) -> Tensor:
    """Whether each output has a nonzero weight for each input, as a matrix on the CPU."""
    nonzero = weight.detach().ne(0).transpose(0, output_dim)
    return (nonzero.flatten(2).any(2) if weight.dim() > 2 else nonzero).cpu()


def _layer(
    tracer: Tracer,
    call: Call,
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    output_dim: int,
    groups: int,
    absorbs: str | None,
) -> bool:
    """A linear layer or a convolution. ``output_dim`` is 1 for a weight whose inputs come first."""
    result = call.result
    dim = 1 - weight.dim()  # of the channels, counted from the end
    is_transposed = output_dim == 1
    positions = (x if is_transposed else result).numel() / max(weight.shape[0], 1)
    is_own_matrix = weight in tracer.stored and weight.dim() >= 2
    if not is_own_matrix or not x.is_floating_point() or (is_transposed and groups > 1):
        tracer.count_work(positions * weight.numel())
        return False
    slots = _make(tracer, weight, output_dim, bias)
    used = connections(weight, output_dim)
    if groups > 1 and weight.shape[1] == 1:  # depthwise: a channel passes through, with its filters
        inputs, moving = _channels(tracer, x, dim)
        tracer.ledger.join(slots.view(groups, -1), inputs.unsqueeze(1))
        tracer.count_work(positions * weight.numel(), slots)
        moving = moving | (absorbs != "bias")
    else:
        constants = _read(tracer, x, dim, weight, 1 - output_dim, absorbs)
        tracer.ledger.join(slots.view(groups, -1), slots[: len(slots) // groups])  # groups must stay equal
        tracer.count_work(positions * weight.numel(), slots, tracer.ledger.slots(weight, 1 - output_dim))
        moving = constants.isnan() if absorbs == "bias" else constants != 0
    varies = (used.unflatten(0, (groups, -1)) & moving.view(groups, 1, -1)).any(2)
    return tracer.set(result, Label(placed(slots, dim, result.dim()), placed(varies, dim, result.dim())))


def linear(tracer: Tracer, call: Call) -> bool:
    return _layer(tracer, call, call.x, call.get(1, "weight"), call.get(2, "bias"), 0, 1, "bias")


def addmm(tracer: Tracer, call: Call) -> bool:
    """As Transformers' ``Conv1D`` calls it."""
    if len(call.args) != 3 or call.kwargs or call.args[0].dim() != 1:
        return False
    return _layer(tracer, call, call.args[1], call.args[2], call.args[0], 1, 1, "bias")


def convolution(tracer: Tracer, call: Call) -> bool:
    transposed = "transpose" in call.name
    padding = call.get(4, "padding", 0)
    amounts = padding if isinstance(padding, tuple | list) else [padding]
    absorbs: str | None = "bias"
    if transposed:
        absorbs = None
    elif padding != "valid" and any(amounts):
        absorbs = "channel"
    weight = call.get(1, "weight")
    bias = call.get(2, "bias")
    groups = call.get(6, "groups", 1)
    return _layer(tracer, call, call.x, weight, bias, int(transposed), groups, absorbs)


def channel_norm(tracer: Tracer, call: Call) -> bool:
    """BatchNorm, InstanceNorm, GroupNorm and PReLU, whose vectors run along dimension 1."""
    x = call.x
    if x.dim() < 2:
        return False
    slots, varies = _channels(tracer, x, 1)
    _attach(tracer, slots, *(tensor for tensor in call.tensors if tensor is not x))
    if call.name == "group_norm":
        grouped = slots.reshape(call.get(1, "num_groups"), -1)
        tracer.ledger.join(grouped, grouped[:, :1])
        varies = torch.ones_like(varies)
    elif call.name != "prelu" and (scale := call.get(3, "weight")) is not None:
        varies = varies & scale.ne(0).cpu()
    return tracer.set(call.result, Label(placed(slots, 1, x.dim()), placed(varies, 1, x.dim())))


def layer_norm(tracer: Tracer, call: Call) -> bool:
    """Every channel counts in the mean and variance, so none can go without the others."""
    for tensor in call.tensors[1:]:
        tracer.pin(tensor)
    shape = call.get(1, "normalized_shape")
    rank = 1 if isinstance(shape, int) else len(shape)
    return tracer.set(call.result, tracer.ledger.mix(tracer.label(call.x), range(-rank, 0)))


def recurrent(tracer: Tracer, call: Call) -> bool:
    """A module has one hidden size, so unit j is one unit across its gates, layers and directions."""
    arguments = list(call.args)
    is_packed = isinstance(arguments[3], list | tuple)
    if is_packed:
        del arguments[1]  # the batch sizes
    x, states, weights, has_biases = arguments[:4]
    directions = 2 if arguments[7] else 1
    per_layer = 4 if has_biases else 2  # the input and hidden weights, and then their biases
    width = weights[1].shape[1]
    projected = call.name == "lstm" and weights[1].shape[0] != 4 * width
    if projected or not tracer.stored.issuperset(weights):
        return False
    ledger = tracer.ledger
    hidden = ledger.slots(weights[1], 1)
    for place in range(0, len(weights), per_layer):
        is_first_layer = place < per_layer * directions
        for side, weight in enumerate(weights[place : place + 2]):
            bias = weights[place + 2 + side] if has_biases else None
            rows = _make(tracer, weight, 0, bias)
            ledger.join(rows.view(-1, width), hidden)
            if side == 0 and is_first_layer:
                _read(tracer, x, -1, weight, 1, None)
            else:
                ledger.join(ledger.slots(weight, 1).view(-1, width), hidden)
                unknown = torch.full(weight.shape[1:], torch.nan, dtype=torch.float64, device="cpu")
                ledger.reads[weight, 1] = Reading(unknown, None)
            tracer.count_work(x.numel() / x.shape[-1] * weight.numel(), rows, ledger.slots(weight, 1))
    for state in states if isinstance(states, tuple | list) else [states]:
        if (label := tracer.known(state)) is not None:
            ledger.join(label.slots, hidden)
        elif state in tracer.stored or state.any():
            ledger.pins.append(hidden)
    for result in call.result:
        slots = hidden.repeat(result.shape[-1] // width)
        tracer.set(result, Label(placed(slots, -1, result.dim()), tracer.flag(True, result.dim())))
    return True


def fixed_attention(tracer: Tracer, call: Call) -> bool:
    """``nn.MultiheadAttention`` insists that its heads fill its width, so it can lose nothing."""
    query, key = call.args[:2]
    tracer.count_work(2 * (query.numel() + key.numel()) * query.shape[-1] + 2 * query.numel() * len(key))
    return False


def product_with_weight(tracer: Tracer, call: Call) -> bool:
    """``x @ weight.T`` or ``x @ weight``."""
    x, right = call.tensors[-2:]
    weight = tracer.transposes.get(right, right)
    output_dim = 1 if weight is right else 0
    return weight.dim() == 2 and _layer(tracer, call, x, weight, None, output_dim, 1, None)
