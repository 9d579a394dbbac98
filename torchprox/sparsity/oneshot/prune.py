"""One call that makes a trained model sparse, from a few of its inputs."""

from __future__ import annotations

import itertools
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchprox import layers
from torchprox.batches.closures import progress_bar
from torchprox.core import options
from torchprox.core.distributed import shards
from torchprox.sparsity import lora
from torchprox.sparsity.covering import ModelCovering, Patterns
from torchprox.sparsity.oneshot.cutting import Cutting
from torchprox.sparsity.oneshot.padding import Padding
from torchprox.sparsity.oneshot.report import PruneReport
from torchprox.sparsity.oneshot.sweep import MOST_THREADS, Batch
from torchprox.sparsity.schedule import RULES
from torchprox.sparsity.selection.masked import MaskedParam
from torchprox.sparsity.selection.structures import Pattern, Structure
from torchprox.sparsity.table import Row, spared_list
from torchprox.sparsity.units.examples import mapped, tensors_in


@torch.no_grad()
def prune(
    model: nn.Module,
    batches: Iterable[Any],
    density: float | None = None,
    *,
    structure: str = "weights",
    exclude: Patterns = (),
    include: Patterns = (),
    token_mask: Callable[[Any], Tensor | None] | None = None,
    progress: bool | None = None,
) -> PruneReport:
    """Make a trained model sparse in place, with no labels, gradients or optimizer.

    It takes the layers in the order in which they run. In each it chooses the zeros, and refits the other
    weights and the bias, so that the layer's outputs on ``batches`` change least. It covers the layers that
    `sparsify` does, frozen ones too, and weights that are zero stay zero. A layer whose inputs it does not
    see, such as a recurrent one, is cut by magnitude with a warning.

    If it fails or is interrupted, each layer is either done or untouched, and the error says how many are
    done.

    Args:
        model: On any one device. All but its weights and biases stays as it is.
        batches: Inputs like those that the model will get. Each is a tensor, a tuple of ``forward``'s
            arguments or a dict of keywords. One layer's activations for all of them are in memory at once.
        density: The share of each covered layer's weights that stay nonzero, rounded down.
        structure: ``"weights"``, or a pattern such as ``"2:4"``, which sets the density and passes over the
            layers that it does not fit.
        exclude: Names or patterns of modules and parameters to spare, such as ``"head"`` or ``"*.q_proj"``.
            ``"*.bias"`` keeps the biases as they are.
        include: Names or patterns of matrices to cover although they would be spared. ``exclude`` wins.
        token_mask: From a batch to a mask of samples × positions that is true for real tokens, or to ``None``
            if all are real. By default it finds the batch's masks, and warns where it is not sure.
        progress: Whether to show a bar. By default it shows on a terminal, once the work has proved long.

    Examples:
        >>> import torch, torchprox
        >>> model = torch.nn.Sequential(torch.nn.Linear(20, 40), torch.nn.GELU(), torch.nn.Linear(40, 5))
        >>> report = torchprox.prune(model, torch.randn(8, 32, 20), density=0.25)
        >>> torchprox.density([model.get_parameter(name) for name in report.names])
        0.25
    """
    _check_model(model)
    options.optional(options.function)("token_mask", token_mask)
    pattern = Pattern.parse(str(structure))
    if pattern is not None:
        density = pattern.density_for(density)
    elif structure != "weights":
        raise ValueError(
            f"structure must be 'weights' or a pattern such as '2:4', got {structure!r}; "
            "whole units need training, with sparsify"
        )
    elif density is None:
        raise ValueError("prune needs a density, or a pattern such as structure='2:4'")
    density = RULES["density"]("density", density)
    chosen = pattern or Structure(uniform=True)

    covering = ModelCovering(model, chosen, include, exclude)
    everything: set[Tensor] = set(model.parameters())
    roles = dict(covering.find(everything).values())
    spared = covering.spared(everything)
    if not roles:
        raise ValueError(f"prune found no weight to cover with structure={structure!r}.{spared_list(spared)}")
    for param, role in roles.items():
        if not layers.is_plain(param):
            raise ValueError(
                f"{role.name} is quantised, or no plain tensor; prune the model before converting it"
            )
        chosen.check([MaskedParam.dense(param, role, 0)], density)
    covering.warn_of_unknown_layers(sum(param.numel() for param in roles), stacklevel=3)
    calibration = _read(model, batches, token_mask)

    cutting = Cutting(covering, roles, _own_biases(model, exclude), chosen, density)
    try:
        with progress_bar(progress, total=len(roles), desc="pruning", unit="layer") as bar:
            cutting.run(calibration, bar.update)
    except BaseException as error:
        error.add_note(cutting.how_far())
        raise

    _warn_of_weak_fits(cutting)
    doubts = [doubt for batch in calibration for doubt in batch.padding.doubts]
    if doubts and token_mask is None:
        warnings.warn(
            f"prune is not sure which rows are padding: {doubts[0]}. The report shows the rows that each "
            "layer used. If they are wrong, prune a fresh copy with token_mask=, or on batches without "
            "padding.",
            stacklevel=3,
        )
    table = [Row.of(role.name, param, cutting.notes[param]) for param, role in roles.items()]
    return PruneReport(table, cutting.errors, spared)


def _warn_of_weak_fits(cutting: Cutting) -> None:
    roles = cutting.roles
    if not cutting.is_consistent:
        warnings.warn(
            "prune's batches disturbed each other, so layers were fitted on wrong inputs: the model keeps "
            "state outside its modules' attributes, or writes to a tensor in place. Prune a fresh copy "
            "on one batch without padding.",
            stacklevel=4,
        )
    unseen = [role.name for role in roles.values() if role.name not in cutting.errors]
    if unseen:
        warnings.warn(
            f"prune could not refit {', '.join(unseen[:5])}, and cut {len(unseen)} of the {len(roles)} "
            "layers by magnitude, which loses more. Pass batches that run them, or pass them as exclude=.",
            stacklevel=4,
        )
    short = cutting.short_of_rows
    if sum(weight.numel() for weight in short) > sum(weight.numel() for weight in roles) / 4:
        warnings.warn(
            f"{len(short)} of the {len(roles)} layers, such as {roles[short[0]].name}, got fewer rows than "
            "they have inputs. They will do much worse on new inputs than the report says. Prune a fresh "
            "copy with more batches.",
            stacklevel=4,
        )


def _check_model(model: nn.Module) -> None:
    options.instance(nn.Module, "a torch.nn.Module")("model", model)
    is_replicated = isinstance(model, nn.parallel.DistributedDataParallel)
    if is_replicated or any(map(shards.is_sharded, model.parameters())):
        raise ValueError(
            "the model is spread over ranks, which would each cut it in their own way; prune it first"
        )
    if lora.adapted_layers(model):
        raise ValueError("the model has adapters, which would fill the zeros; prune model.merge_and_unload()")
    if any(param.is_meta for param in model.parameters()):
        raise ValueError("the model has weights on the meta device; load all of it, without offloading")


def _read(model: nn.Module, batches: Any, token_mask: Callable[[Any], Tensor | None] | None) -> list[Batch]:
    if isinstance(batches, Mapping) or not isinstance(batches, Iterable):
        raise TypeError(f"batches must be an iterable of inputs, got {type(batches).__name__}; pass [batch]")
    read = []
    for number, batch in enumerate(itertools.islice(batches, MOST_THREADS + 1)):
        if any(x.isnan().any() for x in tensors_in(batch)):
            raise FloatingPointError(f"batch {number} holds a NaN")
        own = mapped(Tensor.clone, batch)  # a loader may use its memory again
        read.append(Batch(own, Padding.of(model, own, token_mask)))
    if not read:
        raise ValueError("batches is empty; if it is a generator, it may have been used up")
    if len(read) > MOST_THREADS:
        raise ValueError(
            f"prune takes at most {MOST_THREADS:,} batches, and a few dozen are enough; "
            "pass itertools.islice(batches, 32)"
        )
    return read


def _own_biases(model: nn.Module, exclude: Patterns) -> set[Tensor]:
    """The vectors that one layer holds alone, and so may be refitted with its weight."""
    uses = Counter(use.param for use in layers.uses(model) if use.param.dim() == 1 and not use.role.pruned)
    return {param for param, count in uses.items() if count == 1} - layers.matching(model, exclude)
