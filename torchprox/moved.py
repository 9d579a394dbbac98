"""Modules that have moved. Their released paths still import, as programs and pickles name them."""

from __future__ import annotations

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_FOLDERS = {
    "core.evaluation": "gradients loss_scale modules swap",
    "core.update": "blocks compiled fused interrupts kernel",
    "core.hosts": "calls",
    "core.schedules": "drawn snapshots",
    "core.distributed": "ranks shards",
    "sparsity.export": "shrinking",
    "experiments.config": "formulas methods plan schema toml",
    "experiments.training": "batches measures oracle problems ranks reference scales sparse",
    "experiments.output": "plots results resume storage tables",
}
MOVED = {
    f"torchprox.{folder.partition('.')[0]}.{name}": f"torchprox.{folder}.{name}"
    for folder, names in _FOLDERS.items()
    for name in names.split()
} | {
    "torchprox.core.randomness": "torchprox.core.evaluation.generators",
    "torchprox.metrics.step_cap": "torchprox.metrics.safeguard",
    "torchprox.core.state": "torchprox.core.trainable",
    "torchprox.core.roster": "torchprox.core.trainable",
    "torchprox.core.direct": "torchprox.core.update.compiled",
    "torchprox.core.update.direct": "torchprox.core.update.compiled",
    "torchprox.sparsity.dead_units": "torchprox.sparsity.export.dead_units",
    "torchprox.sparsity.engine": "torchprox.sparsity.pruner",
    "torchprox.sparsity.optimizers": "torchprox.sparsity.adapters",
    "torchprox.sparsity.selection.covered": "torchprox.moved",
    "torchprox.core.surroundings": "torchprox.moved",
}


class Surroundings:
    """Released pickles of an optimizer hold one of these. It has nothing that must be kept."""


class Covered:
    """Released pickles of a `DensityBudget` hold these. It reads their attributes."""


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


sys.meta_path.append(_Finder())
