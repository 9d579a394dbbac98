"""The linear layers whose weight is used outside their own ``forward``, and so must stay dense."""

from __future__ import annotations

import dis
import functools
import inspect
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from types import CodeType
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchprox.sparsity.units import examples

_FORM = {"dtype", "device", "shape", "size", "ndim"}
"""Attributes that a sparse weight has too."""


def read_directly(model: nn.Module, layers: list[nn.Module], example: Any) -> set[nn.Module]:
    """Those of the ``layers`` that another module multiplies by itself.

    Running ``example`` shows that for the layers that it reaches. For the others it is read off the compiled
    code of their ancestors.
    """
    found: set[nn.Module] = set()
    unreached = set(layers)
    if example is not None:
        watcher = _Watcher(layers)
        with watcher.hooked():
            examples.run(model, example, within=watcher)
        found |= watcher.read_directly
        unreached -= watcher.called | watcher.read_directly
    return found | _read_in_code(model, unreached)


class _Watcher(TorchFunctionMode):
    """Sees which torch functions compute with a layer's weight, and whether the layer is running then."""

    def __init__(self, layers: list[Any]) -> None:
        super().__init__()
        self._layer_of = {layer.weight: layer for layer in layers}
        self._running: set[nn.Module] = set()
        self.called: set[nn.Module] = set()
        self.read_directly: set[nn.Module] = set()

    def hooked(self) -> ExitStack:
        hooks = ExitStack()
        for layer in self._layer_of.values():
            hooks.enter_context(layer.register_forward_pre_hook(self._enter))
            hooks.enter_context(layer.register_forward_hook(self._leave, prepend=True))
        return hooks

    def _enter(self, layer: nn.Module, _: Any) -> None:
        self._running.add(layer)
        self.called.add(layer)

    def _leave(self, layer: nn.Module, *_: Any) -> None:
        self._running.discard(layer)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor | tuple | list) and any(True for _ in examples.tensors_in(result)):
            for tensor in examples.tensors_in([args, kwargs]):
                layer = self._layer_of.get(tensor)
                if layer is not None and layer not in self._running:
                    self.read_directly.add(layer)
        return result


def _read_in_code(model: nn.Module, layers: set[nn.Module]) -> set[nn.Module]:
    found = set()
    doubted = {}
    for name, parent in model.named_modules():
        cls: Any = type(parent)
        reads = _weight_reads(cls)
        descendants = dict(parent.named_modules(remove_duplicate=False)) if reads.paths else {}
        found |= {descendants[path] for path in reads.paths if path in descendants}
        if reads.of_unknown_layer:
            doubted.update(
                dict.fromkeys(layers.intersection(_near_descendants(parent)), name or cls.__name__)
            )
    doubted_only = {parent for layer, parent in doubted.items() if layer not in found}
    if doubted_only:
        warnings.warn(
            f"{', '.join(sorted(doubted_only)[:5])} may use the weights of their layers directly, so those "
            "layers stay dense. Pass example=, one batch, to find out.",
            stacklevel=4,
        )
    return layers & (found | doubted.keys())


def _near_descendants(parent: nn.Module) -> Iterator[nn.Module]:
    """The children, and the members of those that are mere containers."""
    for child in parent.children():
        yield child
        if isinstance(child, nn.ModuleList | nn.ModuleDict | nn.Sequential):
            yield from _near_descendants(child)


class _WeightReads(NamedTuple):
    """Whose weights a class's ``forward`` uses, itself or through other methods.

    Attributes:
        paths: The descendants in expressions such as ``self.block.fc.weight``.
        of_unknown_layer: Whether there is another expression, such as ``layer.weight``.
    """

    paths: set[str]
    of_unknown_layer: bool


@functools.cache
def _weight_reads(cls: type) -> _WeightReads:
    paths = set()
    of_unknown_layer = False
    for code in _reachable_code(cls):
        for chain in _attribute_chains(code):
            if "weight" not in chain[1:]:
                continue
            place = chain.index("weight", 1)
            if not _FORM.isdisjoint(chain[place + 1 : place + 2]):
                continue
            if chain[0] == "self":
                paths.add(".".join(chain[1:place]))
            else:
                of_unknown_layer = True
    return _WeightReads(paths - {""}, of_unknown_layer)


def _reachable_code(cls: type) -> Iterator[CodeType]:
    """The code of ``forward`` and of the methods and properties that it names, in the class and its bases."""
    names = ["forward"]
    for name in names:
        for base in cls.__mro__:
            member: Any = vars(base).get(name)
            function = inspect.unwrap(getattr(member, "fget", member))
            if base is nn.Module or not inspect.isfunction(function):
                continue
            codes = list(_with_nested(function.__code__))
            mentioned = {each for code in codes for each in code.co_names}
            names += sorted(mentioned.difference(names))
            yield from codes
            if name not in mentioned:  # it does not call the method that it overrides
                break


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def _attribute_chains(code: CodeType) -> Iterator[list[str]]:
    """Each expression ``a.b.c`` as a list of names, but for one that is the subject of ``isinstance``."""
    chain = [""]
    is_type_check = False
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            chain.append(instruction.argval)
        elif instruction.opname not in ("EXTENDED_ARG", "PUSH_NULL"):
            if not is_type_check:
                yield chain
            is_type_check = chain == ["isinstance"]
            loaded = instruction.argval  # some instructions load two names
            chain = [str(loaded[-1] if isinstance(loaded, tuple) and loaded else loaded)]
