import copy

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_wine
from sklearn.linear_model import PoissonRegressor, Ridge, lasso_path
from sklearn.preprocessing import PolynomialFeatures
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchprox
from benchmarks import convex
from tests.compare import assert_identical, assert_near
from tests.fitting.problems import (
    PENALTIES,
    Linear,
    assert_solved,
    cancer,
    diabetes,
    money_and_two_dates,
    powers,
    standard,
    without_the_hessian,
)
from tests.prox.cases import OPERATORS
from tests.tf32 import emulated_tf32
from torchprox import prox
from torchprox.fitting import checks, curvature, lbfgs, stochastic
from torchprox.solver import Block

pytestmark = pytest.mark.filterwarnings("error:fit did not converge")


@pytest.mark.parametrize("penalty", PENALTIES)
def test_each_kind_of_penalty_on_a_table_in_its_own_units(penalty):
    problem = Linear(diabetes, "squares", penalty)
    assert_solved(problem, problem.fit())


@pytest.mark.parametrize("has_hessian", [True, False], ids=["Newton", "L-BFGS"])
@pytest.mark.parametrize("as_rows", [True, False], ids=["rows", "no data"])
@pytest.mark.parametrize(
    ("table", "loss"), [(cancer, "logistic"), (diabetes, "huber"), (money_and_two_dates, "logistic")]
)
def test_badly_scaled_and_nearly_dependent_columns(table, loss, as_rows, has_hessian, monkeypatch):
    if not has_hessian:
        without_the_hessian(monkeypatch)
    problem = Linear(table, loss)
    assert_solved(problem, problem.fit() if as_rows else problem.fit(data=None))


def test_a_flat_valley_is_followed_to_its_end():
    problem = Linear(powers)
    assert_solved(problem, problem.fit())


def test_a_dependence_is_found_among_more_weights_than_the_dense_metric_holds(monkeypatch):
    def table():
        x, hidden = torch.randn(500, 40), torch.randn(500)
        y = x.sum(1) + hidden + torch.randn(500) / 4
        return torch.column_stack([x, x[:, 7] + x[:, 21] + 1e-3 * hidden]), y

    monkeypatch.setattr(curvature, "DENSE_SIZE", 8)
    without_the_hessian(monkeypatch)
    problem = Linear(table, penalty="none")
    assert_solved(problem, problem.fit())


@pytest.mark.parametrize("factor", [2.0**-20, 2.0**20])
def test_the_scale_of_the_objective_does_not_matter(factor):
    problem = Linear(money_and_two_dates, "logistic")
    assert problem.fit(
        loss_fn=lambda batch: factor * problem.loss_fn(batch), prox=prox.L1(factor * 1e-3)
    ).converged
    assert problem.gap() < 1e-4


@pytest.mark.parametrize("as_loader", [False, True])
def test_many_rows_are_solved_on_samples_in_few_passes(as_loader, monkeypatch):
    monkeypatch.setattr(lbfgs, "MANY_ROWS", 4000)
    monkeypatch.setattr(lbfgs, "SAMPLE_SIZES", (200, 400))
    monkeypatch.setattr(curvature, "SAMPLED_ROWS", 400)
    without_the_hessian(monkeypatch)
    problem = Linear(lambda: standard(4000))
    order = problem.y.argsort()  # so that no stretch of rows is a fair sample
    data = problem.x[order], problem.y[order]
    result = problem.fit(data=DataLoader(TensorDataset(*data), 50) if as_loader else data)
    assert_solved(problem, result)
    assert result.passes < 18


def test_groups_with_weight_decay_give_ridge_regression():
    problem = Linear(diabetes)
    weight, bias = problem.model.parameters()
    groups = [{"params": weight, "weight_decay": 3.0}, {"params": [bias]}]
    assert torchprox.fit(groups, (problem.x, problem.y), problem.loss_fn, tol=1e-7).converged
    expected = Ridge(3.0 * len(problem.x)).fit(problem.x.double(), problem.y.double()).coef_
    assert_near(weight.detach().double()[0], torch.tensor(expected), 2e-3)


def test_complex_weights_and_an_exact_fit():
    torch.manual_seed(0)
    x, truth = torch.randn(64, 3, dtype=torch.complex64), torch.tensor([1 + 2j, 0, -1j])
    w = torch.zeros_like(truth, requires_grad=True)
    assert torchprox.fit(w, (x, x @ truth), lambda b: (b[0] @ w - b[1]).abs().square().mean()).converged
    assert_near(w.detach(), truth, 1e-4)


@pytest.mark.parametrize("op", [prox.TopK(2), prox.MCP(0.2), prox.SCAD(0.2), prox.L0(0.02)], ids=repr)
def test_a_nonconvex_operator_finds_least_squares_on_the_true_support(op):
    problem = Linear()
    assert problem.fit(prox=op, tol=1e-6).converged
    design = torch.column_stack([problem.x[:, :2], torch.ones(256)])
    expected = F.pad(torch.linalg.lstsq(design, problem.y[:, None]).solution[:2, 0], (0, 4))
    assert_near(problem.model.weight.detach()[0], expected, 2e-3)


@pytest.mark.parametrize("method", stochastic.METHODS, ids=lambda cls: cls.__name__)
def test_each_snapshot_method(method):
    problem = Linear()
    result = problem.fit(method=method)
    assert result.converged
    assert problem.gap() < 5e-4


def test_a_method_that_crawls_does_not_claim_convergence():
    with pytest.warns(UserWarning, match="max_passes=100"):
        assert (
            not Linear(money_and_two_dates, "logistic")
            .fit(method=torchprox.GIProxSVRG, max_passes=100)
            .converged
        )


@pytest.mark.parametrize("cause", ["passes", "interrupt"])
def test_an_early_end_leaves_the_best_point_and_the_gradients(cause):
    problem, calls = Linear(cancer, "logistic"), []
    problem.model.bias.grad = grad = torch.ones(1)

    def loss_fn(batch):
        if len(batch[1]) == len(problem.y):
            calls.append(problem.objective())
            if len(calls) == 12:
                raise KeyboardInterrupt
        return problem.loss_fn(batch)

    if cause == "interrupt":
        with pytest.raises(KeyboardInterrupt):
            problem.fit(loss_fn=loss_fn)
        calls.pop()
    else:
        with pytest.warns(UserWarning, match="max_passes=8"):
            result = problem.fit(loss_fn=loss_fn, max_passes=8)
        assert (result.converged, round(result.passes) <= 10) == (False, True)
    assert problem.objective() == pytest.approx(min(calls), rel=1e-6)
    assert min(calls) < calls[0]
    assert problem.model.bias.grad is grad


@pytest.mark.parametrize("layer", [nn.Dropout(), nn.BatchNorm1d(6)], ids=lambda layer: type(layer).__name__)
def test_training_mode_is_refused_with_nothing_changed_and_eval_mode_is_fitted(layer):
    problem = Linear()
    problem.model = nn.Sequential(copy.deepcopy(layer).requires_grad_(False), problem.model)
    before = copy.deepcopy([problem.model.state_dict(), torch.get_rng_state()])
    with pytest.raises(ValueError, match=r"model\.eval\(\)"):
        problem.fit()
    assert_identical([problem.model.state_dict(), torch.get_rng_state()], before)
    problem.model.eval()
    assert problem.fit().converged


class Softshrink(prox.Operator):
    """It takes only a number as its step, and does not say so."""

    def __call__(self, x, step):
        return F.softshrink(x, 0.1 * step)

    def value(self, x):
        return 0.1 * x.abs().sum()


def mistakes(problem):
    x, y = problem.x, problem.y
    return {
        "NaN or infinite at the start": dict(data=(x, y / 0)),
        "same number of rows": dict(data=(x, y[1:])),
        "as_tensor": dict(data={"x": x, "y": y.tolist()}),
        "must hold numbers": dict(data=(x, y.numpy().astype(str))),
        "iterated again": dict(data=iter([(x, y)])),
        "no rows": dict(data=[]),
        "two passes": dict(data=DataLoader(TensorDataset(x, y), 100, shuffle=True, drop_last=True)),
        "not a mean over rows": dict(loss_fn=lambda b: len(b[1]) * problem.loss_fn(b), batch_size=100),
        "with a graph": dict(loss_fn=lambda b: problem.loss_fn(b).item()),
        "takes one argument": dict(loss_fn=nn.MSELoss()),
        "set tensor_step = False": dict(prox=Softshrink(), data=(x / 4 ** torch.arange(6), y)),
        "penalty's value": dict(prox=lambda x, step: x),
        "method must": dict(method=torchprox.PStorm),
        "tol must": dict(tol=0),
    }


@pytest.mark.parametrize("message", mistakes(Linear()))
def test_mistakes_are_named_and_the_weights_stay(message):
    problem = Linear()
    before = copy.deepcopy(problem.model.state_dict())
    with pytest.raises((TypeError, ValueError, RuntimeError, FloatingPointError), match=message):
        problem.fit(**mistakes(problem)[message])
    assert_identical(problem.model.state_dict(), before)


def test_an_operator_that_takes_one_step_is_fitted_once_it_says_so(monkeypatch):
    monkeypatch.setattr(Softshrink, "tensor_step", False)
    own, library = Linear(), Linear()
    assert own.fit(prox=Softshrink()).objective == pytest.approx(
        library.fit(prox=prox.L1(0.1)).objective, 1e-4
    )


class Lasso(prox.Operator):
    def __init__(self, threshold, total):
        self.threshold, self.total = threshold, total

    def __call__(self, x, step):
        return x.sign() * (x.abs() - self.threshold(step)).clamp(min=0)

    def value(self, x):
        return self.total(0.05 * x.abs())


UNSOUND = {
    "a mean for a sum": Lasso(lambda step: 0.05 * step, torch.mean),
    "no step": Lasso(lambda step: 0.05, torch.sum),
    "half the threshold": Lasso(lambda step: 0.025 * step, torch.sum),
}


@pytest.mark.parametrize("name", UNSOUND)
def test_an_operator_whose_map_and_value_disagree_is_named(name):
    with pytest.warns(UserWarning) as caught:
        Linear().fit(prox=UNSOUND[name], max_passes=5)
    assert "the map and the value of Lasso disagree" in str(caught[0].message)


@pytest.mark.parametrize("op", OPERATORS, ids=repr)
@pytest.mark.filterwarnings("error")
def test_a_sound_operator_raises_no_such_alarm(op, monkeypatch):
    monkeypatch.setattr(checks, "is_library", lambda op: False)
    checks.warn_of_unsound_operators([Block((8, 4), op, 1.0)], "cpu")


def test_a_prox_that_would_act_on_nothing_is_refused():
    with pytest.raises(ValueError, match="act on nothing"):
        torchprox.fit(nn.ParameterList([torch.ones(3)]), None, sum, prox.L1(1.0))


def test_a_lasso_path_agrees_with_scikit_learn():
    problem, found = Linear(diabetes), []
    settings = dict(count=5, smallest=0.003, tol=1e-7)
    for point in torchprox.fit_path(
        problem.model, (problem.x, problem.y), problem.loss_fn, prox.L1(1), **settings
    ):
        found.append((point.scale, problem.model.weight.detach().double()[0].clone()))
    x, y = (column.double() - column.double().mean(0) for column in (problem.x, problem.y))
    scales, weights, _ = lasso_path(x.numpy(), y.numpy(), alphas=5, eps=0.003, tol=1e-12, max_iter=10**5)
    assert [scale for scale, _ in found] == pytest.approx(scales.tolist(), rel=1e-3)
    assert_near(torch.stack([each for _, each in found]), torch.tensor(weights).T, 0.02)
    assert not found[0][1].any()


def test_a_path_with_no_first_point_asks_for_scales_and_takes_them():
    problem = Linear()
    network = nn.Sequential(nn.Linear(6, 3), nn.Tanh(), nn.Linear(3, 1))
    for model, op in [(network, prox.L1(1)), (problem.model, prox.Box(1, 2))]:
        problem.model = model
        with pytest.raises(ValueError, match="scales="):
            next(torchprox.fit_path(model, (problem.x, problem.y), problem.loss_fn, op))
    path = torchprox.fit_path(model, (problem.x, problem.y), problem.loss_fn, prox.L1(1), scales=[9, 0.3])
    assert [(point.scale, int(model.weight.count_nonzero())) for point in path] == [(9, 0), (0.3, 2)]


def test_an_unused_layer_does_not_stop_a_path():
    problem = Linear()
    both = nn.ModuleList([problem.model, nn.Linear(3, 3)])
    assert next(torchprox.fit_path(both, (problem.x, problem.y), problem.loss_fn, prox.L1(1))).converged


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 6, 8, 9, 11])
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_generated_problems_end_at_the_convex_solvers_optimum(seed):
    problem = convex.Problem(seed)
    assert problem.fit().converged
    assert problem.gap() < 1e-4


def test_several_targets_in_their_own_units():
    table = torch.tensor(load_wine().data)
    x, y = table[:, :7], table[:, 7:]
    model = nn.Linear(7, 6).double()
    result = torchprox.fit(model, (x, y), lambda batch: F.mse_loss(model(batch[0]), batch[1]))
    design = F.pad(x, (0, 1), value=1.0)
    assert result.objective == pytest.approx(
        F.mse_loss(design @ torch.linalg.lstsq(design, y).solution, y).item(), 1e-8
    )


def test_a_lasso_on_more_interactions_than_rows_meets_the_optimality_conditions():
    x, y = (column[:40] for column in diabetes())
    x = torch.tensor(PolynomialFeatures(2, include_bias=False).fit_transform(x))
    model = nn.Linear(x.shape[1], 1).double()
    torchprox.fit(model, (x, y), lambda batch: F.mse_loss(model(batch[0])[:, 0], batch[1]) / 2, prox.L1(2.0))
    weight = model.weight.detach()[0]
    pull = x.T @ (y - model(x).detach()[:, 0]) / 40
    assert_near(pull[weight != 0], 2 * weight[weight != 0].sign(), 1e-5)
    assert pull.abs().max() < 2 + 1e-5


def test_mcp_at_its_minimum_is_converged():
    x = 200**0.5 * torch.linalg.qr(torch.randn(200, 10, dtype=torch.float64)).Q
    y = x[:, :3] @ x.new_tensor([2, -3, 1]) + torch.randn(200) / 2
    w = torch.zeros(10, dtype=torch.float64, requires_grad=True)
    assert torchprox.fit(w, (x, y), lambda b: F.mse_loss(b[0] @ w, b[1]) / 2, prox.MCP(0.5)).converged
    assert_near(w.detach(), prox.MCP(0.5)(x.T @ y / 200, 1.0), 1e-4)  # as the columns are orthogonal


# ---- the loss's domain


def test_poisson_from_a_start_that_overflows():
    torch.manual_seed(0)
    income = (10 + torch.randn(300, 1) / 2).exp()
    counts = torch.poisson((1 + income / 1e5).exp())
    model = nn.Linear(1, 1)
    nn.init.ones_(model.weight)
    torchprox.fit(model, (income, counts), lambda batch: F.poisson_nll_loss(model(batch[0]), batch[1]))
    expected = PoissonRegressor(alpha=0, tol=1e-8).fit(income.double() / 1e4, counts[:, 0]).coef_[0] / 1e4
    assert model.weight.item() == pytest.approx(expected, rel=1e-3)


def test_an_error_at_a_trial_point_is_backed_off_and_one_at_the_start_is_raised():
    y = 0.1 + 0.01 * torch.randn(200)
    mean, scale = torch.zeros((), requires_grad=True), torch.ones((), requires_grad=True)

    def loss_fn(batch):
        return -torch.distributions.Normal(mean, scale, validate_args=True).log_prob(batch[0]).mean()

    torchprox.fit([mean, scale], (y,), loss_fn)
    assert scale.item() == pytest.approx(y.std(correction=0).item(), rel=1e-3)
    scale.data.neg_()
    with pytest.raises(ValueError, match="Expected parameter scale"):
        torchprox.fit([mean, scale], (y,), loss_fn)


def test_probes_stay_inside_the_constraint():
    votes, w = (
        torch.rand(50, 4, dtype=torch.float64),
        torch.full((4,), 0.25, dtype=torch.float64).requires_grad_(),
    )
    totals = []

    def loss_fn(_):
        totals.append((w.sum().item(), w.min().item()))
        return F.binary_cross_entropy(votes @ w, (votes[:, 0] + votes[:, 1] > 1).double())

    assert torchprox.fit(w, None, loss_fn, prox.Simplex()).converged
    assert all(abs(total - 1) < 1e-9 and least >= 0 for total, least in totals)


# ---- precision


def test_tf32_autocast_and_inference_mode_do_not_reach_the_loss(monkeypatch):
    without_the_hessian(monkeypatch)
    plain, hurried = Linear(), Linear()
    expected = plain.fit()
    with emulated_tf32(), torch.autocast("cpu"), torch.inference_mode():
        assert hurried.fit(data=(hurried.x.clone(), hurried.y.clone())) == expected


def test_a_function_with_its_own_backward_is_fitted_in_the_models_dtype():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.twice = 2 * x.numpy()
            return x * x

        @staticmethod
        def backward(context, gradient):
            return gradient * torch.from_numpy(context.twice)

    problem = Linear(diabetes)
    assert_solved(
        problem, problem.fit(loss_fn=lambda b: Square.apply(problem.model(b[0])[:, 0] - b[1]).mean() / 2)
    )
