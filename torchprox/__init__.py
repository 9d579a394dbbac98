"""PyTorch optimizers for ``loss + nonsmooth regulariser``."""

from torchprox import moved, prox, solver  # noqa: F401 (moved keeps released module paths working)
from torchprox.batches.closures import accumulate, full_pass
from torchprox.batches.importance import ImportanceSampler
from torchprox.core.evaluation.evaluator import is_reference_pass
from torchprox.core.optimizer import ProxOptimizer
from torchprox.diagnostics import density, layer_density, regularizer_value, stationarity
from torchprox.fitting.fit import FitResult, fit
from torchprox.fitting.path import fit_path
from torchprox.integrations.pretrained import load_pretrained
from torchprox.optim.adamw import ProxAdamW
from torchprox.optim.giprox_svrg import GIProxSVRG
from torchprox.optim.hybrid_sgd import HybridSGD
from torchprox.optim.lbfgs import ProxLBFGS
from torchprox.optim.lsvrg import ProxLSVRG
from torchprox.optim.pstorm import PStorm
from torchprox.optim.sgd import ProxSGD
from torchprox.optim.shampoo import ProxShampoo, factor_sizes
from torchprox.optim.spiderboost import SpiderBoost
from torchprox.optim.svrg_plus import ProxSVRGPlus
from torchprox.optim.vm_svrg import VMSVRG
from torchprox.sparsity.budget import DensityBudget
from torchprox.sparsity.export import load_into, shrink, to_sparse
from torchprox.sparsity.groups import param_groups
from torchprox.sparsity.oneshot.prune import prune
from torchprox.sparsity.oneshot.report import PruneReport
from torchprox.sparsity.sparsify import sparsify

__version__ = "0.3.0"
__all__ = [
    "VMSVRG",
    "DensityBudget",
    "FitResult",
    "GIProxSVRG",
    "HybridSGD",
    "ImportanceSampler",
    "PStorm",
    "ProxAdamW",
    "ProxLBFGS",
    "ProxLSVRG",
    "ProxOptimizer",
    "ProxSGD",
    "ProxSVRGPlus",
    "ProxShampoo",
    "PruneReport",
    "SpiderBoost",
    "accumulate",
    "density",
    "factor_sizes",
    "fit",
    "fit_path",
    "full_pass",
    "is_reference_pass",
    "layer_density",
    "load_into",
    "load_pretrained",
    "param_groups",
    "prox",
    "prune",
    "regularizer_value",
    "shrink",
    "solver",
    "sparsify",
    "stationarity",
    "to_sparse",
]
