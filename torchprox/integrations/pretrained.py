"""Loading what ``save_pretrained`` wrote of a shrunk or sparse model."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchprox.sparsity.export import load_into


def load_pretrained(folder: str | os.PathLike[str], cls: type | None = None, **arguments: Any) -> nn.Module:
    """The Transformers model in a folder, with its generation config, in its saved dtype and in eval mode.

    It takes the place of ``from_pretrained`` for what `shrink` and `to_sparse` made.

    Args:
        folder: What the model's ``save_pretrained`` wrote.
        cls: The model's class, if it is not one of Transformers' own.
        arguments: For its constructor, such as ``add_pooling_layer=False``.
    """
    import transformers

    folder = Path(folder)
    if not (folder / "config.json").is_file():
        raise FileNotFoundError(f"{folder} has no config.json; pass a folder that save_pretrained wrote")
    config = getattr(cls, "config_class", transformers.AutoConfig).from_pretrained(folder)
    name = (config.architectures or [""])[0]
    cls = cls or getattr(transformers, name, None)
    if cls is None:
        raise ValueError(f"Transformers has no model class {name!r}, which config.json names; pass cls=")
    model = cls(config, **arguments)

    state = _read_weights(folder)
    own = model.state_dict(keep_vars=True)
    for key, tensor in own.items():
        saved = state.get(key, state.get(f"{key}_values"))
        if saved is not None:
            tensor.data = tensor.data.to(saved.dtype)
    for key in getattr(model, "_keys_to_ignore_on_save", None) or ():  # the constructor computes those
        if key in own:
            state.setdefault(key, own[key].detach())
    model = load_into(model, state)
    if (folder / "generation_config.json").is_file():
        model.generation_config = transformers.GenerationConfig.from_pretrained(folder)
    return model.eval()


def _read_weights(folder: Path) -> dict[str, Tensor]:
    from safetensors import SafetensorError
    from safetensors.torch import load_file

    index = folder / "model.safetensors.index.json"
    names = {"model.safetensors"}
    if index.is_file() and not (folder / "model.safetensors").is_file():
        try:
            names = set(json.loads(index.read_bytes())["weight_map"].values())
        except (ValueError, KeyError) as error:
            raise ValueError(f"{index} is damaged: {error}") from None
    state = {}
    for name in sorted(names):
        try:
            state.update(load_file(folder / name))
        except SafetensorError as error:
            raise ValueError(f"{folder / name} is damaged: {error}") from None
    return state
