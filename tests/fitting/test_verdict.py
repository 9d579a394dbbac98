"""Each reason for which a fit stops."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchprox
from tests.fitting.problems import Linear, diabetes, standard, without_the_hessian
from torchprox import prox
from torchprox.fitting import curvature, lbfgs, verdict


def reason_of(fit):
    with pytest.warns(UserWarning, match="did not converge") as caught:
        result = fit()
    assert not result.converged
    assert verdict.ADVICE[result.reason][-20:] in str(caught[-1].message)
    return result.reason


def test_a_loss_with_kinks_stalls():
    problem = Linear(standard, "absolute")
    assert reason_of(problem.fit) == "stalled"
    assert problem.gap() < 1e-2


def trend(degree, seed):
    def table():
        torch.manual_seed(seed)
        year = torch.randint(1960, 2005, (1000,)).double()
        t = (year - 1982) / 13
        return year[:, None] ** torch.arange(1, degree + 1), 340 + 15 * t + t**2 + t**3 + 2 * torch.randn(
            1000
        )

    return Linear(table, penalty="none")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("has_hessian", [True, False])
def test_a_cubic_in_years_is_beyond_float32(seed, has_hessian, monkeypatch):
    if not has_hessian:
        without_the_hessian(monkeypatch)
    assert reason_of(trend(3, seed).fit) == "rounding"


def test_a_quadratic_in_years_is_not():
    problem = trend(2, 0)
    assert problem.fit().reason == "minimum"
    assert problem.gap() < 1e-3


def test_columns_that_depend_on_each_other_exactly_are_no_valley():
    def table():
        x, y = standard()
        return torch.column_stack([x, x[:, 0], F.one_hot(torch.arange(256) % 3)]), y

    problem = Linear(table, penalty="none")
    assert problem.fit().reason == "minimum"
    assert problem.gap() < 1e-6
    assert problem.model.weight.abs().max() < 2


def test_an_iterated_map_counts_against_the_claim():
    torch.manual_seed(0)
    x = 0.3 * torch.randn(16, 16, dtype=torch.float64) + 4 * (torch.arange(16) < 8)
    z = torch.zeros_like(x, requires_grad=True)
    operator = prox.TotalVariation(20.0, (0, 1), tolerance=1e-3)
    assert (
        reason_of(lambda: torchprox.fit(z, None, lambda _: (z - x).square().sum(), operator, tol=1e-6))
        == "inexact map"
    )


def test_what_no_test_reaches_is_not_claimed(monkeypatch):
    problem = Linear()
    problem.fit()
    problem.model.weight.data *= 1.0001
    without_the_hessian(monkeypatch)
    monkeypatch.setattr(lbfgs, "on_all_rows", lambda search, limit: 0.0)
    assert reason_of(lambda: problem.fit(data=None)) == "untested"
    assert problem.gap() < 1e-6


@pytest.mark.parametrize("has_hessian", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_perfect_separation(dtype, has_hessian, monkeypatch):
    if not has_hessian:
        without_the_hessian(monkeypatch)
    torch.manual_seed(0)
    x, model = torch.randn(100, 3, dtype=dtype), nn.Linear(3, 2).to(dtype)

    def fit(penalty=None):
        return torchprox.fit(
            model, (x, (x[:, 0] > 0).long()), lambda b: F.cross_entropy(model(b[0]), b[1]), penalty
        )

    assert reason_of(fit) == "separation"
    assert fit(prox.L1(1e-6)).converged


def test_a_network_that_ignores_its_inputs_is_not_called_converged():
    x, y = (column.float() for column in diabetes())
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(10, 8), nn.Tanh(), nn.Linear(8, 1))

    def fit():
        return torchprox.fit(
            model, (100 * x, y), lambda b: F.mse_loss(model(b[0])[:, 0], b[1]), prox.L1(50.0)
        )

    assert reason_of(fit) == "dead layer"


def test_the_warning_quotes_an_error_that_was_backed_off():
    w = torch.ones(1, requires_grad=True)

    def loss_fn(_):
        if w.item() < 0.5:
            raise ValueError("too small")
        return w.square().sum()

    with pytest.warns(UserWarning, match="raised ValueError: too small"):
        torchprox.fit(w, None, loss_fn)
    assert w.item() == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("outlier", [1e5, 1e8])
@pytest.mark.parametrize("seed", range(3))
def test_an_outliers_curvature_does_not_hide_the_gain(outlier, seed):
    def table():
        torch.manual_seed(seed)
        x = torch.randn(300, 3)
        return x, torch.bernoulli((2 * x[:, 0]).sigmoid())

    clean, problem = Linear(table, "logistic"), Linear(table, "logistic")
    problem.x[0, 0], problem.y[0] = outlier, 1.0
    result = problem.fit()
    assert result.converged
    assert result.objective < 1.01 * clean.fit().objective  # as that row is fitted for nothing


def test_a_huge_first_loss_does_not_make_any_fit_look_exact():
    torch.manual_seed(0)
    x = 40 * torch.rand(300, 5)
    y, w = torch.poisson((x.sum(1) / 50).exp()), torch.full((5,), 0.3, requires_grad=True)
    result = torchprox.fit(
        w, (x, y), lambda b: F.poisson_nll_loss(b[0] @ w, b[1], full=True), prox.Box(0.001, 1.0)
    )
    assert result.reason == "minimum"
    assert (w - 0.02).abs().max() < 0.005


def test_a_valley_through_more_weights_than_the_dense_metric_covers(monkeypatch):
    def table():
        x, hidden = torch.randn(600, 60), torch.randn(600)
        return torch.column_stack([x, x.sum(1) / 8 + 1e-3 * hidden]), hidden + x[:, 0] + torch.randn(600)

    without_the_hessian(monkeypatch)
    monkeypatch.setattr(curvature, "DENSE_SIZE", 8)
    problem = Linear(table, penalty="none")
    assert problem.fit().converged
    assert problem.gap() < 1e-3


def test_absent_features_are_no_dead_layer_and_a_squared_hinge_is_no_separation():
    torch.manual_seed(0)
    x, both = torch.randn(100, 3), nn.ModuleList([nn.Linear(3, 1), nn.Linear(3, 1)])

    def hinge(batch):
        margins = (both[0](batch[0]) + both[1](0 * batch[0]))[:, 0] * batch[0][:, 0].sign()
        return (1 - margins).relu().square().mean()

    assert torchprox.fit(both, (x,), hinge, prox.L1(0.01)).reason == "minimum"
    assert torchprox.fit(both, (x,), hinge).reason == "exact fit"
