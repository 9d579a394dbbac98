"""Making ``save_pretrained`` say so, where ``from_pretrained`` would not give the same model back."""

from __future__ import annotations

import copy
import inspect
import warnings
from functools import partial
from typing import Any

from torch import nn


class NotedSave:
    """Stands in for one model's ``save_pretrained``. A pickle gets the plain one, and needs no torchprox."""

    def __init__(self, model: nn.Module, note: str) -> None:
        self._model: Any = model
        self._note = note

    @staticmethod
    def install(model: nn.Module, note: str) -> None:
        if hasattr(type(model), "save_pretrained"):
            vars(model)["save_pretrained"] = NotedSave(model, note)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        model = self._model
        has_sparse_tensors = any(getattr(each, "packed", True) is False for each in model.modules())
        if has_sparse_tensors and kwargs.get("state_dict") is None:
            raise ValueError(
                "safetensors cannot hold sparse tensors; make the model with to_sparse(..., packed=True)"
            )
        save = type(model).save_pretrained
        if "save_original_format" in inspect.signature(save).parameters:
            kwargs.setdefault("save_original_format", False)  # keeps the keys that the model has
        warnings.warn(self._note, stacklevel=2)
        return save(model, *args, **kwargs)

    def __deepcopy__(self, memo: dict[int, Any]) -> NotedSave:
        return NotedSave(copy.deepcopy(self._model, memo), self._note)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (type(self._model).save_pretrained, self._model)


def point_to_load_into(model: nn.Module) -> None:
    """For a model whose layers no longer are what its config describes."""
    note = (
        "from_pretrained cannot rebuild shrunk, sparse or packed layers, and may fill them with random "
        "weights. Load this folder with torchprox.load_pretrained(folder), which builds the model, calls "
        "load_into and reads the generation config."
    )
    for module in model.modules():
        NotedSave.install(module, note)
