import itertools
import math

import numpy as np
import pytest
import scipy.sparse
import torch

from tests.experiments.helpers import config, training
from torchprox.experiments import data
from torchprox.experiments.config import plan
from torchprox.experiments.training import reference
from torchprox.experiments.training.loop import Training
from torchprox.experiments.training.problems import PROBLEMS
from torchprox.experiments.training.sparse import product

SNAPSHOTS = "lr='1/L', epoch_length='n/b'"
LBFGS = "name='ProxLBFGS', lr=0.2, pair_interval=3"
METHODS = {
    "PStorm": ["optimizer={name='PStorm'}", "sampling.order=independent"],
    "ProxGD": ["optimizer={name='ProxGD', lr='1/L_full'}"],
    "HybridSGD": ["optimizer={name='HybridSGD', lr='1/L', momentum='1-1/sqrt(steps+1)'}"],
    "ProxSCSG": [f"optimizer={{name='ProxSCSG', {SNAPSHOTS}}}", "sampling.snapshot_size=n/2"],
    "VMSVRG": [f"optimizer={{name='VMSVRG', {SNAPSHOTS}}}", "sampling.order=importance"],
    "ProxLBFGS": [f"optimizer={{{LBFGS}, refresh_prob='b/n'}}", "sampling.hessian_size=50"],
    "saga": [f"optimizer={{{LBFGS}, estimator='saga'}}"],
    "SPQN": ["optimizer={name='SPQN', lr=1}"],
    "budget": ["optimizer={name='ProxAdamW', lr=0.1}", "schedule=cosine", "budget.density=0.5"],
} | {
    name: [f"optimizer={{name='{name}', {SNAPSHOTS}}}"]
    for name in ["Prox-SVRG", "mS2GD", "mS2GD-BB", "mSARAH", "mSARAH-BB", "SPQN-SVRG", "GIProxSVRG"]
}


@pytest.mark.parametrize("name", METHODS)
def test_each_method_descends_and_resumes_exactly(name, tmp_path):
    whole, first, second = (training(*METHODS[name]) for _ in range(3))
    history = whole.run()
    assert history[-1]["objective"] < history[0]["objective"] - 0.05
    first.run_epoch()
    torch.save(first.state_dict(), tmp_path / "state.pt")
    second.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    second.run()
    assert torch.equal(second.model.weight, whole.model.weight)
    assert second.passes == whole.passes


@pytest.mark.parametrize("name", ["PStorm", "HybridSGD", "ProxSCSG", "ProxLBFGS", "saga"])
def test_passes_are_the_rows_that_the_model_saw_outside_measurements(name):
    run, seen = training(*METHODS[name]), []
    run.model.register_forward_hook(lambda module, inputs, outputs: seen.append(len(outputs)))
    for _ in range(20):
        run._step()
    assert run.passes == sum(seen) / 100


def test_measuring_changes_neither_the_weights_nor_the_count():
    often, seldom = training("measure.per_epoch=3"), training("measure.stationarity=false")
    assert (len(often.run()), len(seldom.run())) == (10, 4)
    assert torch.equal(often.model.weight, seldom.model.weight)
    assert often.passes == seldom.passes
    assert "stationarity" not in seldom.history[-1]


@pytest.mark.parametrize(
    "assignments",
    [[], ["sampling.order=importance"], METHODS["saga"], ["prox.l2=0", "optimizer.weight_decay=1e-2"]],
    ids=["shuffle", "importance", "saga", "weight-decay"],
)
def test_weighted_draws_are_unbiased_so_the_optimum_is_reached(assignments):
    run = training(*assignments, "epochs=200", "stop.gap=1e-8")
    assert -1e-12 < run.run()[-1]["gap"] <= 1e-8
    assert run.progress["stopped"] == "gap"
    assert run.optimum == pytest.approx(training().optimum, rel=1e-13)


def test_the_reference_agrees_with_a_convex_solver():
    cvxpy = pytest.importorskip("cvxpy")
    dataset = data.load(config("data.features=40"))
    features, labels = dataset.train
    x = cvxpy.Variable(40)
    loss = cvxpy.sum(cvxpy.logistic(-cvxpy.multiply(labels, features @ x))) / 100
    expected = cvxpy.Problem(cvxpy.Minimize(loss + 0.06 * cvxpy.norm1(x))).solve(solver="CLARABEL")
    assert reference.logistic_optimum(dataset, 0.06, 0.0) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("assignments", "expected"),
    [
        (["data.file=a9a"], 0.353986954894481),
        (["data.file=mushrooms"], 0.087168781686310),
        (["data.file=a9a", "problem.name=nnpca", "prox=false"], -0.2264128777),
    ],
)
def test_known_optima(real_data, assignments, expected):
    run = training("data.name=libsvm", "prox.l1=1e-3", "prox.l2=1e-3", *assignments, root=real_data)
    assert run.optimum == pytest.approx(expected, abs=1e-10 if expected < 0 else 1e-13)


def test_non_negative_pca_finds_the_top_eigenvector():
    run = training("data.name=digits", "problem.name=nnpca", "prox=false", *METHODS["ProxGD"], "epochs=12")
    top = np.linalg.svd(run.data.train.features, compute_uv=False)[0] ** 2 / run.scales.rows
    assert run.optimum == pytest.approx(-top / 2, rel=1e-12)
    assert abs(run.run()[-1]["gap"]) < 1e-6 < run.history[0]["gap"]


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("logistic", lambda t: math.log(1 + math.exp(-t))),
        ("sigmoid_svm", lambda t: 1 - math.tanh(t)),
        ("sigmoid_regression", lambda t: 1 / (1 + math.exp(t))),
        ("nnpca", lambda t: -t * t / 2),
    ],
)
def test_losses_and_their_curvature_bounds(name, formula):
    outputs = torch.linspace(-4, 4, 801, dtype=torch.float64)
    expected = np.array([formula(-t) for t in outputs.tolist()])
    assert PROBLEMS[name].losses(outputs, -torch.ones(801)).numpy() == pytest.approx(expected)
    assert PROBLEMS[name].curvature == pytest.approx(abs(np.diff(expected, 2)).max() / 0.01**2, rel=1e-3)


def test_the_sparse_product_has_exact_second_derivatives():
    matrix = scipy.sparse.random(5, 7, 0.4, format="csr", random_state=0)
    x = torch.linspace(-1, 1, 7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: product(matrix, x).tanh(), x)
    assert torch.autograd.gradgradcheck(lambda x: product(matrix, x).tanh(), x)


def test_sparse_and_dense_rows_train_alike():
    dense = training(*METHODS["ProxLBFGS"])
    dataset = data.load(dense.config)
    dataset.train = dataset.train._replace(features=scipy.sparse.csr_matrix(dataset.train.features))
    sparse = Training(dense.config, dataset)
    assert sparse.run()[-1]["objective"] == pytest.approx(dense.run()[-1]["objective"], rel=1e-9)


def test_a_shuffle_covers_every_row_with_full_batches():
    batches = training().batches
    first, second = (torch.stack([batches[step].rows for step in range(k, k + 7)]) for k in (0, 7))
    assert first.shape == (7, 16)
    assert first.unique().tolist() == second.unique().tolist() == list(range(100))
    assert not torch.equal(first, second)


def test_the_step_and_pass_rules_stop_at_once():
    run, points = training("epochs=500", "stop.step=1e-3"), []
    run.after_step.append(lambda step: points.append(run.model.weight.detach().clone()))
    run.run()
    moves = [(new - old).norm() / max(old.norm(), 1) for old, new in itertools.pairwise(points)]
    assert moves[-1] < 1e-3 <= min(moves[:-1])
    run = training("optimizer={name='ProxSGD', lr=0.1}", "stop.passes=1.5")
    assert run.run()[-1]["step"] == 10


def test_a_torch_optimizer_gets_the_same_start_batches_and_cosine_schedule():
    assignments = ["epochs=1", "prox=false", "optimizer={name='ProxSGD', lr=0.1}"]
    settings, scheduled = (
        config(*assignments, *more, path=plan.DIGITS) for more in ([], ["schedule=cosine"])
    )
    dataset = data.load(settings)
    ours = Training(scheduled, dataset)
    theirs = Training(settings, dataset, lambda model: torch.optim.SGD(model.parameters(), lr=0.1))
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(theirs.optimizer, theirs.scales.total_steps)
    theirs.after_step.append(lambda step: scheduler.step())
    ours.run(), theirs.run()
    torch.testing.assert_close(ours.model.state_dict(), theirs.model.state_dict())
