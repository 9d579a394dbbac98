"""What a parameter is to its layer, and the table of rules by which that is guessed."""

from __future__ import annotations

import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

from torch import Tensor, nn

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED_CONVOLUTIONS = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
NORMALISATION = (nn.LayerNorm, nn.RMSNorm, nn.GroupNorm)
EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)
OTHER_TABLES = {"pos", "position", "positions", "positional", "wpe", "type", "segment"}
"""Words in the own name of an embedding that holds no tokens, such as BERT's ``token_type_embeddings``."""


class Role(NamedTuple):
    """What a parameter is to its layer.

    Attributes:
        kind: ``"weight"`` of a layer that multiplies its input by it; ``"table"`` for an embedding or a
            language model's output layer; ``"matrix"`` of a module that we do not know; ``"adapter"`` for
            what merging LoRA removes; else ``"vector"``.
        input_dim: ``None`` where it cannot be told.
        stacked: Whether dimension 0 lists experts, each a layer of its own.
        form: ``""`` if the parameter's zeros are the layer's. Under weight normalisation ``"direction"`` or
            ``"length"``. ``"opaque"`` under any other parametrisation.
        norm_dim: For a direction, the dimension whose slices are normalised; ``None`` for the whole tensor.
        pruned: Whether ``torch.nn.utils.prune`` multiplies it by a mask.
        last: Whether it is the model's last weight, which is usually the output layer's.
        key: A name that is unique in the model, and stays when the model is wrapped or compiled.
        normalised: Whether a normalisation of channels follows its layer, so that its scale does not matter.
        adapted: Whether it is a frozen weight of a model with LoRA adapters, and so part of the merged model.
        reason: What the rule that gave the kind took it for.
    """

    name: str = ""
    kind: str = "weight"
    output_dim: int = 0
    input_dim: int | None = 1
    stacked: bool = False
    form: str = ""
    norm_dim: int | None = None
    pruned: bool = False
    last: bool = False
    key: str = ""
    reason: str = ""
    normalised: bool = False
    adapted: bool = False


class Site(NamedTuple):
    """Where a parameter sits, which is all that a rule may look at.

    Attributes:
        attribute: The name under which ``module`` uses it, such as ``"weight"``.
        in_named_head: Whether it is in the layer that a Transformers model names as its output embeddings.
        in_sized_head: Whether it is in the layer that `sized_head` finds.
    """

    module: nn.Module
    attribute: str
    param: Tensor
    in_named_head: bool = False
    in_sized_head: bool = False

    def is_weight_of(self, *classes: type) -> bool:
        return self.attribute == "weight" and isinstance(self.module, classes)


class Axes(NamedTuple):
    output_dim: int = 0
    input_dim: int | None = 1
    stacked: bool = False


VECTOR = Axes(0, 0)
TRANSPOSED = Axes(1, 0)


class Rule(NamedTuple):
    """A row of `RULES`.

    Attributes:
        reason: What it takes the parameter for, as the user is told.
        needed_by: A real model that needs the rule.
    """

    kind: str
    reason: str
    needed_by: str
    applies: Callable[[Site], bool]
    axes: Callable[[Site], Axes] = lambda site: Axes()


def is_conv1d(module: nn.Module) -> bool:
    """Whether this is Transformers' ``Conv1D``: a linear layer whose weight is (inputs, outputs)."""
    return any(cls.__name__ == "Conv1D" for cls in type(module).__mro__) and hasattr(module, "nf")


def _is_lazy(site: Site) -> bool:
    return nn.parameter.is_lazy(site.param)


def _is_stack_of_experts(site: Site) -> bool:
    names = [type(site.module).__name__, *vars(site.module)]
    return site.param.dim() == 3 and any("expert" in name.lower() for name in names)


def _has_linear_shape(site: Site) -> bool:
    sizes = (getattr(site.module, "out_features", None), getattr(site.module, "in_features", None))
    return site.attribute == "weight" and site.param.shape == sizes


def _declared_axes(site: Site) -> Axes:
    """The user may set ``is_transposed`` on a module that computes ``x @ weight``."""
    return TRANSPOSED if getattr(site.module, "is_transposed", False) else Axes()


def _expert_axes(site: Site) -> Axes:
    """Experts come as (expert, outputs, inputs) or transposed. The module says which, or its shapes do."""
    transposed = getattr(site.module, "is_transposed", None)
    if transposed is not None:
        input_dim = 1 if transposed else 2
    else:
        stacks = site.module.named_parameters(recurse=False)
        found = {_input_axis(site.module, name, stack) for name, stack in stacks} - {None}
        if len(found) != 1:
            return Axes(1, None, stacked=True)
        input_dim = 1 if found == {1} else 2
    return Axes(3 - input_dim, input_dim, stacked=True)


def _input_axis(module: nn.Module, name: str, stack: Tensor) -> int | None:
    """The axis of a stack of experts that holds its inputs, if one of the module's widths tells."""
    if stack.dim() != 3:
        return None
    # Granite MoE and Aria give the width of the inputs. Llama 4 and Mixtral give that of the model.
    for attribute in ("input_size", "in_features", "hidden_size", "hidden_dim"):
        width = getattr(module, attribute, None)
        axes = [axis for axis in (1, 2) if stack.shape[axis] == width]
        if len(axes) != 1:
            continue
        is_models_width = attribute.startswith("hidden")
        is_last_projection = re.search("down|out|2", name) is not None
        if is_models_width and is_last_projection:  # there the model's width is that of the outputs
            return 3 - axes[0]
        return axes[0]
    return None


RULES = (
    Rule(
        "vector",
        "normalisation",
        needed_by="BERT's LayerNorm; ResNet's BatchNorm",
        applies=lambda site: isinstance(site.module, NORMALISATION) or hasattr(site.module, "running_mean"),
        axes=lambda site: VECTOR,
    ),
    Rule(
        "vector",
        "named as a bias",
        needed_by="Swin's relative_position_bias_table",
        applies=lambda site: "bias" in site.attribute,
        axes=lambda site: VECTOR,
    ),
    Rule(
        "vector",
        "a vector",
        needed_by="the scale of Llama's own RMSNorm",
        applies=lambda site: not _is_lazy(site) and site.param.dim() < 2,
        axes=lambda site: VECTOR,
    ),
    Rule(
        "table",
        "an embedding",
        needed_by="GPT-2's wte and wpe",
        applies=lambda site: isinstance(site.module, EMBEDDINGS),
    ),
    Rule(
        "table",
        "a language model's output layer",
        needed_by="Llama's lm_head",
        applies=lambda site: site.in_named_head,
    ),
    Rule(
        "table",
        "taken for a language model's output layer, as it has one output for each row of an embedding",
        needed_by="the word-level LSTM of PyTorch's examples",
        applies=lambda site: site.in_sized_head,
    ),
    Rule(
        "weight",
        "a recurrent or attention layer",
        needed_by="nn.LSTM; the in_proj_weight of torchvision's ViT",
        applies=lambda site: (
            isinstance(site.module, nn.RNNBase | nn.RNNCellBase | nn.MultiheadAttention)
            and "weight" in site.attribute
        ),
    ),
    Rule("weight", "a lazy layer", needed_by="nn.LazyLinear before its first batch", applies=_is_lazy),
    Rule(
        "weight",
        "stacked experts",
        needed_by="Mixtral; Llama 4",
        applies=_is_stack_of_experts,
        axes=_expert_axes,
    ),
    Rule(
        "weight",
        "a layer whose inputs come first",
        needed_by="GPT-2's Conv1D; a U-Net's transposed convolutions",
        applies=lambda site: (
            site.is_weight_of(*TRANSPOSED_CONVOLUTIONS)
            or (site.attribute == "weight" and is_conv1d(site.module))
        ),
        axes=lambda site: TRANSPOSED,
    ),
    Rule(
        "weight",
        "a linear or convolution layer",
        needed_by="ResNet",
        applies=lambda site: site.is_weight_of(nn.Linear, nn.Bilinear, *CONVOLUTIONS),
    ),
    Rule(
        "weight",
        "shaped as a linear layer's weight",
        needed_by="FairScale's ColumnParallelLinear, which is no nn.Linear",
        applies=_has_linear_shape,
        axes=_declared_axes,
    ),
    Rule(
        "matrix",
        "not the weight of a known kind of layer",
        needed_by="ViT's position table and class token",
        applies=lambda site: True,
        axes=_declared_axes,
    ),
)
"""The first rule that applies gives a parameter its role."""


def classify(site: Site, role: Role) -> Role:
    """``role`` with the kind and the axes that the rules give."""
    rule = next(rule for rule in RULES if rule.applies(site))
    return role._replace(kind=rule.kind, reason=rule.reason, **rule.axes(site)._asdict())


def before_normalisation(model: nn.Module) -> set[nn.Module]:
    """The layers that are registered just before a BatchNorm, InstanceNorm or GroupNorm of their width."""
    innermost = [module for module in model.modules() if next(module.children(), None) is None]
    acting = [module for module in innermost if not isinstance(module, nn.Identity)]
    found = set()
    for layer, following in pairwise(acting):
        outputs = getattr(layer, "out_channels", None) or getattr(layer, "out_features", None)
        if outputs is not None and _normalised_channels(following) == outputs:
            found.add(layer)
    return found


def _normalised_channels(module: nn.Module) -> int | None:
    if isinstance(module, nn.GroupNorm):
        return module.num_channels
    return getattr(module, "num_features", None) if hasattr(module, "running_mean") else None


def named_heads(model: nn.Module) -> list[nn.Module]:
    """The layers that Transformers models within ``model`` name as their output embeddings."""
    models: list[Any] = [module for module in model.modules() if _names_its_head(module)]
    heads = [each.get_output_embeddings() for each in models]
    return [head for head in heads if isinstance(head, nn.Module)]


def sized_head(model: nn.Module) -> nn.Module | None:
    """In a model that names no head, the last linear layer with one output for each row of a token table."""
    if _names_its_head(model) or named_heads(model):
        return None
    vocabularies = set()
    for name, module in model.named_modules():
        own_words = re.split("[^a-z]+", name.rpartition(".")[2].lower())
        if isinstance(module, EMBEDDINGS) and OTHER_TABLES.isdisjoint(own_words):
            vocabularies.add(module.num_embeddings)
    linear = [module for module in model.modules() if isinstance(module, nn.Linear)]
    hidden_widths = {layer.in_features for layer in linear}
    for layer in reversed(linear):
        feeds_no_layer = layer is linear[-1] or layer.out_features not in hidden_widths
        if layer.out_features in vocabularies and feeds_no_layer:
            return layer
    return None


def _names_its_head(module: nn.Module) -> bool:
    return hasattr(type(module), "get_output_embeddings")
