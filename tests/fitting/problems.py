"""Linear models on tables in their own units, with their optimum by CVXPY."""

import cvxpy as cp
import pytest
import torch
import torch.nn.functional as F
from sklearn import datasets
from torch import nn

import torchprox
from torchprox import prox
from torchprox.fitting import hessian

LOSSES = {
    "squares": (lambda out, y: (out - y).square().mean() / 2, lambda out, y: cp.sum_squares(out - y) / 2),
    "logistic": (
        F.binary_cross_entropy_with_logits,
        lambda out, y: cp.sum(cp.logistic(out) - cp.multiply(y, out)),
    ),
    "huber": (F.huber_loss, lambda out, y: cp.sum(cp.huber(out - y)) / 2),
    "absolute": (F.l1_loss, lambda out, y: cp.norm1(out - y)),
}
PENALTIES = {
    "none": (None, lambda w: (0, [])),
    "lasso": (prox.L1(1e-3), lambda w: (1e-3 * cp.norm1(w), [])),
    "elastic net": (prox.ElasticNet(0.1, 0.2), lambda w: (0.1 * cp.norm1(w) + 0.1 * cp.sum_squares(w), [])),
    "one group": (prox.GroupLasso(0.5), lambda w: (0.5 * cp.norm(w), [])),
    "box": (prox.Box(-0.3, 0.7), lambda w: (0, [w >= -0.3, w <= 0.7])),
    "ball": (prox.L1Ball(1.0), lambda w: (0, [cp.norm1(w) <= 1])),
}


def diabetes():
    return map(torch.tensor, datasets.load_diabetes(return_X_y=True, scaled=False))


def cancer():
    return map(torch.tensor, datasets.load_breast_cancer(return_X_y=True))


def money_and_two_dates():
    x, first = torch.randn(600, 4), 2000 + 10 * torch.randn(600)
    y = (x[:, 0] + torch.randn(600) > 0).float()
    later = first + (torch.randn(600) + 0.5 * y) / 5
    return torch.column_stack([x, (12 + x[:, 1] / 2).exp(), first, later]), y


def powers():
    t = 10 * torch.rand(300)
    return torch.stack([t**k for k in range(1, 8)], 1), t.sin() + torch.randn(300) / 4


def standard(rows=256):
    x = torch.randn(rows, 6)
    return x, x[:, :2].sum(1) + torch.randn(rows) / 2


class Linear:
    """A float32 model from torch's initialisation. Objectives are in float64."""

    def __init__(self, table=standard, loss="squares", penalty="lasso", device="cpu"):
        torch.manual_seed(0)
        self.x, self.y = (column.float() for column in table())
        self.model = nn.Linear(self.x.shape[1], 1).to(device)
        (self.loss, self._loss_twin), (self.prox, self._penalty_twin) = LOSSES[loss], PENALTIES[penalty]

    def loss_fn(self, batch):
        x, y = (self.x, self.y) if batch is None else batch
        return self.loss(self.model(x)[:, 0], y)

    def fit(self, **settings):
        given = dict(data=(self.x, self.y), loss_fn=self.loss_fn, prox=self.prox)
        return torchprox.fit(self.model, **given | settings)

    def objective(self):
        weight, bias = (param.detach().cpu() for param in self.model.parameters())
        loss = self.loss(F.linear(self.x.double(), weight.double(), bias.double())[:, 0], self.y.double())
        return float(loss + (self.prox.value(weight) if self.prox else 0))

    def gap(self):
        x, scaled, bias = self.x.double(), cp.Variable(self.x.shape[1]), cp.Variable()
        outputs = ((x - x.mean(0)) / x.std(0)).numpy() @ scaled + bias
        penalty, constraints = self._penalty_twin(scaled / x.std(0).numpy())
        loss = self._loss_twin(outputs, self.y.double().numpy()) / len(x)
        return self.objective() / cp.Problem(cp.Minimize(loss + penalty), constraints).solve(cp.CLARABEL) - 1


def assert_solved(problem, result):
    assert result.converged
    assert abs(problem.gap()) < 1e-4
    assert result.objective == pytest.approx(problem.objective(), rel=1e-4)


def without_the_hessian(monkeypatch):
    """Treat a small problem as a large one."""
    monkeypatch.setattr(hessian, "AFFORDABLE", 0)
    monkeypatch.setattr(hessian, "CHEAP", 0)
