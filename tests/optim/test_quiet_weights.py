"""In an adaptive metric, a weight with little gradient must not be erased."""

import cvxpy
import pytest
import torch

import torchprox
from tests import models
from tests.compare import assert_near
from torchprox import prox

PENALTIES = [
    prox.L1(0.1),
    prox.L1(torch.full((4,), 0.1)),
    prox.ElasticNet(0.1, 1.0),
    prox.GroupLasso(0.1),
    prox.GroupLasso(0.1, groups=torch.tensor([0, 0, 1, 1])),
    prox.SparseGroupLasso(0.1, 0.1),
    prox.L0(0.1),
    prox.MCP(0.5),
    prox.SCAD(0.5),
    lambda x, step: x / (1 + step),
]


@pytest.mark.parametrize("penalty", PENALTIES, ids=lambda each: type(each).__name__)
def test_a_weight_with_no_gradient_moves_by_at_most_twice_lr(penalty):
    x = torch.ones(3, 4, requires_grad=True)
    x.grad = torch.zeros(3, 4).index_fill(0, torch.tensor(0), 1.0)
    torchprox.ProxAdamW([x], lr=0.01, prox=penalty).step()
    assert_near(x[1:].detach(), torch.full((2, 4), 0.98), 1e-6)


@pytest.mark.parametrize("constraint", [prox.L2Ball(4.0), prox.L1Ball(16.0), prox.Simplex(16.0)], ids=repr)
@pytest.mark.parametrize("as_hook", [False, True])
def test_it_does_not_pay_for_the_others_and_the_constraint_holds(constraint, as_hook):
    x = torch.ones(16, requires_grad=True)
    x.grad = torch.cat([torch.zeros(1), -torch.ones(15)])
    torchprox.ProxAdamW(
        [x], lr=0.01, prox=(lambda *given: constraint(*given)) if as_hook else constraint
    ).step()
    assert x[0] > 0.96
    assert constraint.value(x) == 0


def test_unseen_tokens_of_a_real_model_keep_their_rows():
    model = models.classifier("distilbert", hidden_dim=8)
    table = model.get_input_embeddings().weight
    before = table.detach().clone()
    optimizer = torchprox.ProxAdamW(torchprox.param_groups(model, prox.L1(1e-4)), lr=1e-4)
    models.fit(model, optimizer, lambda: torch.ones(2, 4, dtype=torch.int64), 3)
    assert_near(table.detach(), before, 3 * 3e-4)


def test_the_minimiser_is_the_convex_solvers_even_where_gradients_are_below_the_penalty():
    scales, target = (
        torch.tensor([1e-3, 1e-2, 1.0, 1.0]).double(),
        torch.tensor([2.0, 1.0, 1.0, -0.5]).double(),
    )
    z, groups = cvxpy.Variable(4), torch.tensor([0, 1, 1, 2])
    penalty = 0.1 * cvxpy.abs(z[0]) + 0.2 * cvxpy.norm(z[1:3]) + 0.3 * cvxpy.abs(z[3])
    cvxpy.Problem(cvxpy.Minimize(scales.numpy() @ (z - target.numpy()) ** 2 / 2 + penalty)).solve()
    x = torch.ones(4, dtype=torch.float64, requires_grad=True)
    lasso = prox.GroupLasso(torch.tensor([0.1, 0.2, 0.3]), groups=groups)
    optimizer = torchprox.ProxAdamW([x], lr=0.01, prox=lasso)
    for _ in range(600):
        x.grad = scales * (x.detach() - target)
        optimizer.step()
    assert_near(x.detach(), torch.tensor(z.value), 1e-4)


def test_in_vm_svrg_an_idle_weight_has_no_longer_a_step_than_the_others():
    x = torch.ones(3, dtype=torch.float64, requires_grad=True)

    def closure():
        loss = (x[0] - 3).square() + 5 * x[1].square()
        loss.backward()
        return loss

    settings = dict(full_closure=closure, epoch_length=4, batch_size=1, prox=prox.L1(0.01))
    optimizer = torchprox.VMSVRG([x], 0.01, **settings)
    longest_for_all = 0.01
    for _ in range(30):
        optimizer.step(closure)
        steps = optimizer.state[x]["metric"]
        longest_for_all = max(longest_for_all, steps[:2].min())
        assert steps[2] <= longest_for_all * (1 + 1e-12)
    assert longest_for_all > 0.1
