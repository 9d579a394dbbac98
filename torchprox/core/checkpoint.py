"""An optimizer's state as plain data, and back.

The format version and the counters live in the groups, because ``torch.distributed.checkpoint`` drops any
other top-level key.
"""

from __future__ import annotations

import copy
import json
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.step import Group, Layout, State
from torchprox.prox import serial

FORMAT = 1
USERS_OWN = "user's callable"
AUTOMATIC = " without lr"
"""Ends the method's name if ``lr`` is a factor, as a distributed checkpoint may keep no other sign."""
CALLABLE_KEYS = ("prox", "mirror")


def export(packed: dict[str, Any], groups: list[Group]) -> dict[str, Any]:
    """Make torch's packed state dict loadable with ``weights_only=True``, and describe its contents."""
    state = {index: dict(entry) for index, entry in packed["state"].items() if entry}
    for saved, group in zip(packed["param_groups"], groups, strict=True):
        saved.update({key: _plain(value) for key, value in saved.items()})
        if "automatic_step" in saved:
            saved["method"] += AUTOMATIC
        if "betas" not in saved:
            saved.setdefault("momentum", None)
        for key in CALLABLE_KEYS:
            if callable(saved.get(key)):
                saved[key] = copy.deepcopy(serial.to_data(saved[key])) or USERS_OWN
        saved["contents"] = json.dumps(
            [
                [
                    list(param.shape),
                    sorted(k for k, v in state.get(index, {}).items() if vectors.is_real_state(v)),
                ]
                for param, index in zip(group["params"], saved["params"], strict=True)
            ]
        )
    return {**packed, "state": state}


def restore(
    saved: Any,
    groups: list[Group],
    identity: tuple[str, ...],
    check_group: Callable[[Group], None],
    layout: Callable[[Group], Layout],
) -> tuple[list[Group], dict[Tensor, State]]:
    """The groups and state that a state dict describes, sharing no memory with it. Changes nothing."""
    if not isinstance(saved, Mapping) or not {"state", "param_groups"} <= saved.keys():
        raise ValueError("this is not an optimizer's state dict: it needs 'state' and 'param_groups'")
    for saved_group in saved["param_groups"]:
        _check_identity(saved_group, groups[0], identity)
    if len(saved["param_groups"]) != len(groups):
        raise ValueError(
            f"the checkpoint has {len(saved['param_groups'])} parameter groups and this optimizer has "
            f"{len(groups)}; build it with the same groups"
        )
    new_groups, new_state = [], {}
    for number, (saved_group, group) in enumerate(zip(saved["param_groups"], groups, strict=True)):
        params = group["params"]
        if len(saved_group["params"]) != len(params):
            raise ValueError(
                f"group {number} has {len(saved_group['params'])} parameters in the checkpoint and "
                f"{len(params)} in this optimizer; build it on the same model"
            )
        new_groups.append(_restore_group(saved_group, group))
        # A distributed checkpoint may drop the list of contents. Its parameters are in our order.
        contents = json.loads(saved_group.get("contents", "null")) or [
            (p.shape, layout(new_groups[-1])) for p in params
        ]
        if isinstance(next(iter(saved_group["params"]), 0), str):
            by_shape = {tuple(shape): (shape, keys) for shape, keys in contents}
            contents = [by_shape.get(tuple(p.shape), own) for p, own in zip(params, contents, strict=True)]
        for position, (param, index) in enumerate(zip(params, saved_group["params"], strict=True)):
            where, (shape, keys) = f"parameter {position} of group {number}", contents[position]
            _check_shape(shape, param, where)
            if entry := saved["state"].get(index):
                new_state[param] = _restore_state(entry, keys, param, where)
        check_group({**new_groups[-1], "lr": 0.0})  # a finished scheduler can leave any lr behind
    return new_groups, new_state


def _plain(value: Any) -> Any:
    """NumPy scalars, which schedulers can leave behind, as Python's own."""
    if type(value) in (tuple, list):
        return type(value)(map(_plain, value))
    return value.item() if type(value).__module__ == "numpy" and value.ndim == 0 else value


def _check_identity(saved: Group, own: Group, identity: tuple[str, ...]) -> None:
    version = saved.get("format")
    if not isinstance(version, int):
        raise ValueError(
            f"the checkpoint has no torchprox format version, so it was not written by {own['method']}"
        )
    if version > FORMAT:
        raise ValueError(
            f"the checkpoint has format {version} and this release reads up to {FORMAT}; upgrade torchprox"
        )
    if (method := str(saved.get("method"))) == own["method"] + AUTOMATIC:
        if "automatic_step" not in saved:
            raise ValueError(f"the checkpoint is of {method}; build the optimizer so too")
        saved = {**saved, "method": own["method"]}
    for key in ("method", *identity):
        if saved.get(key) != own.get(key):
            raise ValueError(
                f"the checkpoint was written with {key} {saved.get(key)!r}, and this optimizer has "
                f"{key} {own.get(key)!r}; load it into the same method"
            )


def _check_shape(shape: Any, param: Tensor, where: str) -> None:
    if tuple(shape) != tuple(param.shape):
        raise ValueError(
            f"{where} has shape {tuple(shape)} in the checkpoint and {tuple(param.shape)} in this "
            "optimizer; build it on the same model"
        )


def _restore_state(entry: State, keys: list[str], param: Tensor, where: str) -> State:
    if missing := sorted({"step", "used", *keys} - entry.keys()):
        raise ValueError(
            f"the state of {where} lacks {', '.join(missing)}. If it came through "
            "torch.distributed.checkpoint, build the optimizer with the settings it was saved with "
            "(for SAGA, with num_batches)."
        )
    state = dict(entry)
    for key, value in entry.items():
        if isinstance(value, Tensor):
            _check_shape(value.shape, param, where)
            dtype = vectors.working_dtype(param) if vectors.is_real_state(value) else value.dtype
            own = torch.empty_like(shards.local(param), dtype=dtype)
            own.copy_(shards.part_of(value.detach(), param))
            state[key] = shards.wrap(own, param)
    return state


def _on_device_of(group: Group, data: Mapping[str, Any]) -> dict[str, Any]:
    """An operator's settings, with its tensors where the weights are, so that no step has to move them."""
    devices = {param.device for param in group["params"] if not param.is_meta}
    device = devices.pop() if len(devices) == 1 else None
    return {
        key: value.to(device) if isinstance(value, Tensor) and device else value
        for key, value in data.items()
    }


def _restore_group(saved: Group, own: Group) -> Group:
    skipped = ("params", "contents", "method", *CALLABLE_KEYS, *{"param_names"} & own.keys())
    group = {
        **own,
        "momentum": None,
        **copy.deepcopy({key: value for key, value in saved.items() if key not in skipped}),
    }
    for key in CALLABLE_KEYS:
        if key not in saved or (callable(own[key]) and serial.to_data(own[key]) is None):
            continue
        if saved[key] != USERS_OWN:
            is_operator = isinstance(saved[key], Mapping)
            group[key] = serial.from_data(_on_device_of(own, saved[key])) if is_operator else saved[key]
        elif own[key] is None:
            warnings.warn(
                f"the checkpoint was written with your own callable as {key}, which is not saved, and this "
                f"optimizer has none. Pass {key}= again to continue the same run.",
                stacklevel=4,
            )
    return group
