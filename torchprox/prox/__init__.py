"""Proximal operators: penalties and constraints to pass to an optimizer as ``prox=``.

``op(x, step)`` returns ``argmin_z h(z) + Σ (z_i − x_i)² / (2 step_i)``, and ``op.value(x)`` is ``h(x)``.
"""

from torchprox.prox.balls import L1Ball, L2Ball, NonNegativeBall, Simplex
from torchprox.prox.base import Operator
from torchprox.prox.cardinality import NM, TopK
from torchprox.prox.groups import GroupLasso, Nuclear, SparseGroupLasso
from torchprox.prox.manifolds import Orthogonal, Rank, Sphere
from torchprox.prox.nonconvex import L0, MCP, SCAD
from torchprox.prox.separable import L1, Box, ElasticNet, NonNegative
from torchprox.prox.sums import Sum
from torchprox.prox.total_variation import TotalVariation

__all__ = [
    "L0",
    "L1",
    "MCP",
    "NM",
    "SCAD",
    "Box",
    "ElasticNet",
    "GroupLasso",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "NonNegativeBall",
    "Nuclear",
    "Operator",
    "Orthogonal",
    "Rank",
    "Simplex",
    "SparseGroupLasso",
    "Sphere",
    "Sum",
    "TopK",
    "TotalVariation",
]
