"""How labels pass through functions that have no weights, and which rule serves which function."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchprox.sparsity.units import layer_rules
from torchprox.sparsity.units.examples import mapped, tensors_in
from torchprox.sparsity.units.labels import Label, compact, placed
from torchprox.sparsity.units.tracer import Call, Tracer

Rule = Callable[[Tracer, Call], bool]


def _ranked(values: Tensor, rank: int) -> Tensor:
    """With leading dimensions of length 1, up to this rank."""
    return values[(None,) * (rank - values.dim())]


def unread(tracer: Tracer, call: Call) -> bool:
    """It looks at shapes and types alone."""
    return True


def same(tracer: Tracer, call: Call) -> bool:
    """Each entry comes from the same entry of the first argument."""
    label = tracer.known(call.x)
    return label is not None and (call.result is call.x or tracer.set(call.result, label))


def pointwise(tracer: Tracer, call: Call) -> bool:
    """A tensor with no label may still have the channels' length. A trial of the removal finds that out."""
    result = call.result
    operands = [(tensor, tracer.known(tensor)) for tensor in call.tensors]
    known = [label for _, label in operands if label is not None]
    known.sort(key=lambda label: label.of_vector)  # an activation's label comes before a bias's
    if not known or not isinstance(result, Tensor):
        return False
    if result is call.x and operands[0][1] is None:  # written in place into a tensor of unknown origin
        return False
    for label in known[1:]:
        tracer.ledger.join(known[0].slots, label.slots)
    varies = [tracer.label(tensor).varies for tensor, _ in operands]
    moving = functools.reduce(torch.logical_or, varies)
    if call.name in ("mul", "rmul") and result is not call.x:  # a constant zero silences the other factor
        for (tensor, _), own in zip(operands, varies, strict=True):
            if not own.all():
                moving = moving & (own | compact(tensor.ne(0).cpu()))
    slots = _ranked(known[0].slots, result.dim())
    return tracer.set(result, Label(slots, compact(_ranked(moving, result.dim())), known[0].of_vector))


def moved(tracer: Tracer, call: Call) -> bool:
    """It only rearranges entries, so the same function rearranges the labels."""
    first = call.x
    if call.name in ("t", "T", "mT") and first in tracer.stored and first.dim() == 2:
        tracer.transposes[call.result] = first
        return True
    labels = [tracer.known(tensor) for tensor in tensors_in(first)]
    if not any(label is not None for label in labels) or not call.args:
        return False
    rest = mapped(Tensor.cpu, call.args[1:])
    keywords = mapped(Tensor.cpu, call.kwargs)
    if not call.name.endswith("_as"):  # those take only a shape from their other tensor
        for index in tensors_in([call.args[1:], call.kwargs]):
            tracer.pin(index)

    def encoded(tensor: Tensor) -> Tensor:
        """Each entry's slot and whether it varies, as one number."""
        label = tracer.label(tensor)
        return (2 * label.slots + label.varies).expand(tensor.shape).contiguous()

    try:
        codes = list(tensors_in(call.function(mapped(encoded, first), *rest, **keywords)))
    except (RuntimeError, TypeError, IndexError):
        return False
    results = list(tensors_in(call.result))
    if [code.shape for code in codes] != [result.shape for result in results]:  # a view as another dtype
        return False
    equal_parts = call.name in ("chunk", "split", "unbind") and len({code.shape for code in codes}) == 1
    codes = [compact(code) for code in codes]
    of_vector = all(label is not None and label.of_vector for label in labels)
    for code, result in zip(codes, results, strict=True):
        if equal_parts:  # they must stay equal, so they lose the same places
            tracer.ledger.join(codes[0] // 2, code // 2)
        if result is not first:
            tracer.set(result, Label(compact(code // 2), compact(code % 2 == 1), of_vector))
    return True


def _mixing(dims_of: Callable[[Call], object], *, may_drop: bool = False, by_size: bool = False) -> Rule:
    """For a function that combines the entries along some dimensions.

    ``by_size`` says that what it makes of a constant depends on their number, so on the input's size.
    """

    def rule(tracer: Tracer, call: Call) -> bool:
        x = call.x
        result = call.result
        dims = dims_of(call)
        if type(dims) is int:
            dims = [dims]
        if not isinstance(result, Tensor) or not isinstance(dims, tuple | list | range) or not dims:
            return False
        known = tracer.known(x)
        if known is None or len(call.tensors) > 1:
            return False
        if result.dim() != x.dim() and not may_drop:
            return False
        label = tracer.ledger.mix(known, dims)
        if result.dim() < x.dim():
            label = Label(
                label.slots.squeeze(tuple(dims)), label.varies.squeeze(tuple(dims)), label.of_vector
            )
        if by_size:
            label = label._replace(varies=compact(label.varies | result.ne(0).cpu()))
        return tracer.set(result, label)

    return rule


def _padded_dims(call: Call) -> list[int]:
    amounts = call.get(1, "pad")
    return [-1 - place for place in range(len(amounts) // 2) if any(amounts[2 * place : 2 * place + 2])]


def pad(tracer: Tracer, call: Call) -> bool:
    rule = _mixing(_padded_dims) if _padded_dims(call) else same
    return rule(tracer, call)


def pool(tracer: Tracer, call: Call) -> bool:
    padded = call.name.startswith("avg") and torch.tensor(call.get(3, "padding", 0), device="cpu").any()
    spatial_dims = int(call.name[-2])  # as in max_pool2d
    return _mixing(lambda _: range(-spatial_dims, 0), by_size=bool(padded))(tracer, call)


def glu(tracer: Tracer, call: Call) -> bool:
    label = tracer.label(call.x)
    dim = call.get(1, "dim", -1)
    shape = [call.x.shape[dim] if d == dim % call.x.dim() else -1 for d in range(call.x.dim())]
    slots = label.slots.expand(shape).chunk(2, dim)
    varies = label.varies.expand(shape).chunk(2, dim)
    tracer.ledger.join(*slots)
    return tracer.set(call.result, Label(slots[0], varies[0] | varies[1]))


def attention(tracer: Tracer, call: Call) -> bool:
    """A product of activations mixes all within one batch entry, which is what makes a head one unit."""
    result = call.result
    is_fused = call.name == "scaled_dot_product_attention"
    operands = call.tensors[:3] if is_fused else call.tensors[-2:]
    if call.name == "matmul" and (operands[1] in tracer.stored or operands[1] in tracer.transposes):
        return layer_rules.product_with_weight(tracer, call)
    inner = operands[1].shape[-2] if is_fused else operands[0].shape[-1]
    products = 2 if is_fused else 1
    work = result.numel() * inner * products
    if min(tensor.dim() for tensor in operands) < 2 or any(tensor in tracer.stored for tensor in operands):
        tracer.count_work(work)
        return False
    heads = [
        _ranked(tracer.ledger.mix(tracer.label(tensor), (-1, -2)).slots, result.dim()) for tensor in operands
    ]
    if is_fused and result.dim() > 2:  # each key and value head may serve several queries
        heads = [each.repeat_interleave(result.shape[-3] // each.shape[-3], -3) for each in heads]
    for other in heads[1:]:
        tracer.ledger.join(heads[0], other)
    if call.name == "baddbmm" and (added := tracer.known(call.x)) is not None:
        tracer.ledger.join(heads[0], added.slots)
    mask = call.get(3, "attn_mask") if is_fused else None
    if mask is not None and (bias := tracer.known(mask)) is not None:
        tracer.ledger.join(heads[0], bias.slots)
    slots = functools.reduce(torch.maximum, heads)
    tracer.ledger.heads.append(slots.flatten())
    tracer.count_work(work, slots)
    return tracer.set(result, Label(slots, tracer.flag(True, result.dim())))


def embedding(tracer: Tracer, call: Call) -> bool:
    """T5 and MPNet look up each head's position bias in one table, which ties all their layers' heads."""
    table = call.get(1, "weight")
    if table not in tracer.stored:
        return False
    slots = tracer.ledger.slots(table, 1)
    tracer.ledger.tables.append(slots)
    rank = call.result.dim()
    return tracer.set(call.result, Label(placed(slots, -1, rank), tracer.flag(True, rank)))


def zeros(tracer: Tracer, call: Call) -> bool:
    """Where T5 has no position bias it makes one of zeros, and all its layers share that too."""
    blank = call.result
    if blank.dim() != 4 or len(blank) != 1 or blank.shape[1] == 1 or not blank.is_floating_point():
        return False
    slots = tracer.ledger.slots(blank, 1)
    tracer.ledger.blanks.append(slots)
    return tracer.set(blank, Label(placed(slots, 1, 4), tracer.flag(True, 4), of_vector=True))


_NAMES: dict[Rule, str] = {
    unread: """zeros_like ones_like empty_like full_like rand_like randn_like new_zeros new_ones new_empty
        new_full""",
    same: """to type type_as float half bfloat16 double contiguous clone detach data cpu cuda dropout
        dropout1d dropout2d dropout3d alpha_dropout relu relu6 gelu silu mish elu selu celu leaky_relu
        hardtanh hardswish hardsigmoid softplus softsign logsigmoid log_sigmoid""",
    pointwise: "rsub rdiv radd rmul rpow rtruediv truediv iadd isub imul itruediv where masked_fill",
    moved: """view reshape view_as reshape_as flatten unflatten permute transpose t T mT swapaxes movedim
        moveaxis squeeze unsqueeze expand expand_as repeat repeat_interleave tile getitem select narrow
        index_select gather cat concat concatenate stack chunk split unbind roll flip pixel_shuffle
        pixel_unshuffle channel_shuffle""",
    _mixing(lambda call: call.get(1, "dim"), may_drop=True): "mean amax amin var std",
    _mixing(lambda call: call.get(1, "dim"), may_drop=True, by_size=True): "sum logsumexp",
    _mixing(lambda call: call.get(1, "dim"), by_size=True): "softmax log_softmax cumsum",
    _mixing(lambda call: call.get(2, "dim", 1), by_size=True): "normalize",
    _mixing(lambda call: range(2, call.x.dim())): "interpolate",
    pool: " ".join(
        f"{kind}_pool{rank}d" for kind in ("max", "avg", "adaptive_max", "adaptive_avg") for rank in "123"
    ),
    pad: "pad",
    glu: "glu",
    embedding: "embedding",
    zeros: "zeros",
    attention: "matmul bmm baddbmm scaled_dot_product_attention",
    layer_rules.linear: "linear",
    layer_rules.addmm: "addmm",
    layer_rules.convolution: "conv1d conv2d conv3d conv_transpose1d conv_transpose2d conv_transpose3d",
    layer_rules.channel_norm: "batch_norm instance_norm group_norm prelu",
    layer_rules.layer_norm: "layer_norm rms_norm",
    layer_rules.recurrent: "lstm gru rnn_tanh rnn_relu",
    layer_rules.fixed_attention: "multi_head_attention_forward",
}
_RULES = {name: rule for rule, names in _NAMES.items() for name in names.split()}
_READ_VALUES = {
    "item",
    "tolist",
    "numpy",
    "array",
    "bool",
    "int",
    "float",
    "index",
    "setitem",
    "equal",
    "allclose",
}


@functools.cache
def _is_pointwise(name: str) -> bool:
    packet = getattr(torch.ops.aten, name, None) if name else None
    return packet is not None and any(
        torch.Tag.pointwise in getattr(packet, each).tags for each in packet.overloads()
    )


def rule_for(call: Call) -> Rule | None:
    if next(tensors_in(call.result), None) is None:
        return None if call.name in _READ_VALUES else unread
    if call.name in ("max", "min") and len(call.tensors) < 2:
        return None
    return _RULES.get(call.name) or (pointwise if _is_pointwise(call.name) else None)
