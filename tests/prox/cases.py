"""The operators under test, and seeded inputs for them."""

import pytest
import torch

from torchprox import prox

OPERATORS = [
    prox.L1(0.4),
    prox.ElasticNet(0.4, 0.7),
    prox.GroupLasso(1.5),
    prox.GroupLasso(0.5, dim=-1, scale_by_size=True),
    prox.SparseGroupLasso(0.2, 0.9),
    prox.Nuclear(1.1),
    prox.L0(0.3),
    prox.MCP(0.6, 2.5),
    prox.SCAD(0.6, 3.7),
    prox.Box(-0.3, 0.7),
    prox.NonNegative(),
    prox.L2Ball(0.7),
    prox.L2Ball(2.1, dim=0),
    prox.NonNegativeBall(0.7),
    prox.NonNegativeBall(1.3, dim=-1),
    prox.L1Ball(1.7),
    prox.L1Ball(3.1, dim=0),
    prox.Simplex(1.0),
    prox.Simplex(7.3, dim=0),
    prox.TopK(3),
    prox.TopK(2, dim=0),
    prox.NM(2, 4),
    prox.TotalVariation(0.4),
    prox.Sphere(0.7),
    prox.Sphere(2.1, dim=-1),
    prox.Orthogonal(),
    prox.Rank(2),
    prox.L1(0.4) + prox.Box(-0.3, 0.7),
    prox.L1(0.2) + prox.L2Ball(0.7),
    prox.TotalVariation(0.3, dims=0) + prox.L1(0.2),
    prox.TopK(3) + prox.NonNegative(),
]


def each(condition=lambda op: True):
    return pytest.mark.parametrize("op", [op for op in OPERATORS if condition(op)], ids=repr)


def has(op, kinds):
    """Whether the operator, or a term of it, is of one of these kinds."""
    return any(isinstance(term, kinds) for term in getattr(op, "terms", [op]))


def draw(shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def spread(shape, decades, seed=0):
    """Steps around 1, log-uniform over so many powers of ten."""
    uniform = torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed + 1000))
    return 10 ** ((uniform - 0.5) * decades)


def steps_for(op, shape, seed=0):
    return [0.6, spread(shape, 2, seed)] if op.tensor_step else [0.6]


def objective(op, z, x, step):
    return op.value(z) + ((z - x).abs().square() / (2 * step)).sum()
