"""Convergence on the LIBSVM sets, to optima on which SciPy and scikit-learn agree."""

import pytest

from tests.experiments.helpers import ROOT
from torchprox.experiments import data
from torchprox.experiments.config import plan
from torchprox.experiments.training.loop import Training

OPTIMA = {
    "a9a": (0.353986954894481, 45),
    "mushrooms": (0.087168781686310, 44),
}
FIRST_ORDER = ["ProxSVRGPlus", "VMSVRG", "GIProxSVRG", "ProxLSVRG"]


def train(root, config, pattern, *assignments):
    (run,) = plan.load(ROOT / "configs" / config, ["seed=0", *assignments]).select([pattern])
    return Training(run.config, data.load(run.config, root)).run()[-1]


@pytest.mark.parametrize(
    ("name", "file"),
    [*((name, "mushrooms") for name in FIRST_ORDER), ("ProxLBFGS", "mushrooms"), ("ProxLBFGS", "a9a")],
)
def test_the_reference_optimum_is_reached_with_exact_zeros(real_data, name, file):
    optimum, nonzeros = OPTIMA[file]
    last = train(
        real_data, "convex_snapshot_methods.toml", name, f"data.file={file}", f"problem.optimum={optimum}"
    )
    assert -1e-12 < last["objective"] / optimum - 1 <= 1e-6
    assert last["nonzeros"] == pytest.approx(nonzeros, abs=2)
    assert last.get("inner_iterations", 0) <= 4


def test_non_negative_pca_reaches_its_optimum(real_data):
    last = train(real_data, "svrg_plus_pca.toml", "Prox-SVRG*a9a*theory")
    assert last["objective"] == pytest.approx(-0.2264128777, rel=1e-6)
