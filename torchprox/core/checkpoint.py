"""An optimizer's state as plain data, and back.

``torch.distributed.checkpoint`` shapes the format. It drops any top-level key but ``state`` and
``param_groups``, so the version and the counters live in the groups. It fails on a key that a checkpoint
lacks, so a `Mode` is saved as keys that are there only when it needs them.
"""

from __future__ import annotations

import copy
import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox.core import vectors
from torchprox.core.distributed import shards
from torchprox.core.mode import Mode
from torchprox.core.trainable import Group, Layout, OwnShape, State, is_used
from torchprox.prox import serial

FORMAT = 1
USERS_OWN = "user's callable"
CALLABLE_KEYS = ("prox", "mirror")

_AUTOMATIC_KEY = "automatic_step"
"""The counter whose presence shows that ``lr`` is a factor."""
_AUTOMATIC_SUFFIX = " without lr"
"""Then it also ends the method's name, as a distributed checkpoint may drop the counter."""
_LOADER_KEY = "from_loader"
"""Lists the settings that follow from the loader, with spaces between them."""
_MODE_KEYS = (_AUTOMATIC_KEY, _LOADER_KEY, "wait_left")


class Restored(NamedTuple):
    """What a state dict describes. It shares no memory with that."""

    groups: list[Group]
    state: dict[Tensor, State]
    mode: Mode


# ---- the mode


def mode_of(group: Mapping[str, Any]) -> Mode:
    """The mode of the optimizer that a saved or handed-over group comes from."""
    return Mode(_AUTOMATIC_KEY in group, tuple(group.get(_LOADER_KEY, "").split()))


def leave_old_mode(group: Group, new_mode: Mode) -> None:
    """Clear a handed-over group of its old optimizer's mode. Raises if its ``lr`` would be misread."""
    lr_is_a_factor = mode_of(group).automatic_step and group.get("initial_lr", group.get("lr")) == 1
    if lr_is_a_factor and not new_mode.automatic_step:
        raise ValueError(
            "this group comes from an optimizer that was built without lr, so its lr is a factor on a "
            "measured step and no step size. Set the group's lr and initial_lr to a step size, or pass its "
            "params alone."
        )
    for key in _MODE_KEYS:
        group.pop(key, None)


def upgrade_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled optimizer's attributes as this release has them. Earlier ones kept the mode in the groups."""
    if "_mode" in state:
        return state
    upgraded = {"_roles": {}, **state, "_mode": mode_of(state["param_groups"][0])}
    upgraded.pop("_surroundings", None)
    for group in upgraded["param_groups"]:
        group.pop(_LOADER_KEY, None)
    for key in _MODE_KEYS:
        upgraded["defaults"].pop(key, None)
    return upgraded


# ---- saving


def export(packed: dict[str, Any], groups: list[Group], mode: Mode) -> dict[str, Any]:
    """Make torch's packed state dict loadable with ``weights_only=True``, and describe its contents."""
    state = {index: {**entry, "used": is_used(entry)} for index, entry in packed["state"].items() if entry}
    for saved, group in zip(packed["param_groups"], groups, strict=True):
        saved.update({key: _plain(value) for key, value in saved.items()})
        if mode.automatic_step:
            saved["method"] += _AUTOMATIC_SUFFIX
        if mode.from_loader:
            saved[_LOADER_KEY] = " ".join(mode.from_loader)
        if "betas" not in saved:
            saved.setdefault("momentum", None)
        for key in CALLABLE_KEYS:
            if callable(saved.get(key)):
                saved[key] = copy.deepcopy(serial.to_data(saved[key])) or USERS_OWN
        contents = []
        for param, index in zip(group["params"], saved["params"], strict=True):
            tensor_keys = [key for key, value in state.get(index, {}).items() if vectors.is_real_state(value)]
            contents.append([list(param.shape), sorted(tensor_keys)])
        saved["contents"] = json.dumps(contents)
    return {**packed, "state": state}


def _plain(value: Any) -> Any:
    """NumPy scalars, which schedulers can leave behind, as Python's own."""
    if type(value) in (tuple, list):
        return type(value)(map(_plain, value))
    if type(value).__module__ == "numpy" and value.ndim == 0:
        return value.item()
    return value


# ---- loading


@contextmanager
def loaded_by(
    optimizer: torch.optim.Optimizer, restore: Callable[[Any], Restored], install: Callable[[Restored], None]
) -> Iterator[None]:
    """Within the block, torch's ``load_state_dict`` runs the user's hooks and leaves the loading to us.

    Its own loading would cast the state to the weights' dtype. So ``restore`` is the last hook before it and
    hands it nothing to load, and ``install`` is the first hook after it.
    """
    own_groups = optimizer.param_groups
    restored: Restored

    def before(_: torch.optim.Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
        nonlocal restored
        restored = restore(saved)
        return {"state": {}, "param_groups": [{"params": [0] * len(group["params"])} for group in own_groups]}

    def after(_: torch.optim.Optimizer) -> None:
        optimizer.param_groups = own_groups
        install(restored)

    with (
        optimizer.register_load_state_dict_pre_hook(before),
        optimizer.register_load_state_dict_post_hook(after, prepend=True),
    ):
        yield


def restore(
    saved: Any,
    groups: list[Group],
    identity: tuple[str, ...],
    check_group: Callable[[Group], None],
    layouts_of: Callable[[Group], list[Layout]],
) -> Restored:
    """Read a state dict for an optimizer with these groups, or raise ``ValueError``. It changes nothing."""
    if not isinstance(saved, Mapping) or not {"state", "param_groups"} <= saved.keys():
        raise ValueError("this is not an optimizer's state dict: it needs 'state' and 'param_groups'")
    saved_groups = saved["param_groups"]
    for saved_group in saved_groups:
        _check_identity(saved_group, groups[0], identity)
    if len(saved_groups) != len(groups):
        raise ValueError(
            f"the checkpoint has {len(saved_groups)} parameter groups and this optimizer has "
            f"{len(groups)}; build it with the same groups"
        )
    restored = Restored([], {}, mode_of(saved_groups[0]))
    for number, (saved_group, own) in enumerate(zip(saved_groups, groups, strict=True)):
        params = own["params"]
        if len(saved_group["params"]) != len(params):
            raise ValueError(
                f"group {number} has {len(saved_group['params'])} parameters in the checkpoint and "
                f"{len(params)} in this optimizer; build it on the same model"
            )
        group = _restore_group(saved_group, own)
        restored.groups.append(group)
        check_group({**group, "lr": 0.0})  # a finished scheduler can leave any lr behind
        layouts = layouts_of(group)
        for place, (shape, keys) in enumerate(_contents(saved_group, params, layouts)):
            where = f"parameter {place} of group {number}"
            _check_shape(shape, params[place].shape, where)
            entry = saved["state"].get(saved_group["params"][place])
            if entry:
                restored.state[params[place]] = _restore_state(
                    entry, keys, layouts[place], params[place], where
                )
    return restored


def _contents(saved: Group, params: list[Tensor], layouts: list[Layout]) -> list[Any]:
    """For each of the group's parameters, its saved shape and the keys of its saved tensors."""
    contents = json.loads(saved.get("contents", "null"))
    if not contents:  # a distributed checkpoint may drop the list
        return [(param.shape, layout) for param, layout in zip(params, layouts, strict=True)]
    if not isinstance(saved["params"][0], str):
        return contents
    # A distributed checkpoint names the parameters and puts them in our order, but leaves the list as it was.
    by_shape: dict[tuple[int, ...], tuple[Any, set[str]]] = {}
    for shape, keys in contents:  # what all parameters of one shape have
        by_shape.setdefault(tuple(shape), (shape, set(keys)))[1].intersection_update(keys)
    return [by_shape.get(tuple(param.shape), own) for param, own in zip(params, contents, strict=True)]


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
    if saved.get("method") == own["method"] + _AUTOMATIC_SUFFIX:
        if not mode_of(saved).automatic_step:
            raise ValueError(f"the checkpoint is of {saved['method']}; build the optimizer so too")
        saved = {**saved, "method": own["method"]}
    for key in ("method", *identity):
        if saved.get(key) != own.get(key):
            raise ValueError(
                f"the checkpoint was written with {key} {saved.get(key)!r}, and this optimizer has "
                f"{key} {own.get(key)!r}; load it into the same method"
            )


def _check_shape(shape: Any, own: tuple[int, ...], where: str) -> None:
    if tuple(shape) != tuple(own):
        raise ValueError(
            f"{where} has shape {tuple(shape)} in the checkpoint and {tuple(own)} in this "
            "optimizer; build it on the same model"
        )


def _restore_state(entry: State, keys: list[str], layout: Layout, param: Tensor, where: str) -> State:
    missing = sorted({"step", *keys} - entry.keys())
    if missing:
        raise ValueError(
            f"the state of {where} lacks {', '.join(missing)}. If it came through "
            "torch.distributed.checkpoint, build the optimizer with the settings it was saved with "
            "(for SAGA, with num_batches)."
        )
    state = dict(entry)
    if is_used(state):
        state.pop("used", None)
    for key, value in entry.items():
        kind = layout.get(key)
        if isinstance(kind, OwnShape):
            _check_shape(value.shape, kind.shape, f"the {key} of {where}")
            dtype = vectors.working_dtype(param).to_real()
            state[key] = shards.whole(value.detach()).to(shards.local(param).device, dtype, copy=True)
        elif isinstance(value, Tensor):
            _check_shape(value.shape, param.shape, where)
            dtype = vectors.working_dtype(param) if vectors.is_real_state(value) else value.dtype
            own = torch.empty_like(shards.local(param), dtype=dtype)
            own.copy_(shards.part_of(value.detach(), param))
            state[key] = shards.wrap(own, param)
    return state


def _restore_group(saved: Group, own: Group) -> Group:
    """Our group with the saved settings. It keeps its parameters and their names."""
    not_settings = {"params", "contents", "method", _LOADER_KEY, *CALLABLE_KEYS}
    if "param_names" in own:
        not_settings.add("param_names")
    settings = {key: value for key, value in saved.items() if key not in not_settings}
    group = {**own, "momentum": None, **copy.deepcopy(settings)}
    for key in CALLABLE_KEYS:
        if key in saved:
            group[key] = _restore_callable(key, saved[key], own)
    return group


def _restore_callable(key: str, saved: Any, own: Group) -> Any:
    """The group's prox or mirror. A user's own callable is not saved, and loading does not replace one."""
    if callable(own[key]) and serial.to_data(own[key]) is None:
        return own[key]
    if isinstance(saved, Mapping):
        return serial.from_data(_on_device_of(own, saved))
    if saved != USERS_OWN:
        return saved
    if own[key] is None:
        warnings.warn(
            f"the checkpoint was written with your own callable as {key}, which is not saved, and this "
            f"optimizer has none. Pass {key}= again to continue the same run.",
            stacklevel=2,
        )
    return own[key]


def _on_device_of(group: Group, settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """An operator's settings, with its tensors where the weights are, so that no step has to move them."""
    devices = {param.device for param in group["params"] if not param.is_meta}
    if len(devices) != 1:
        return settings
    (device,) = devices
    moved = {key: value.to(device) if isinstance(value, Tensor) else value for key, value in settings.items()}
    if "terms" in settings:
        moved["terms"] = [_on_device_of(group, term) for term in settings["terms"]]
    return moved
