"""The automatic step on what users bring: raw units, outlying rows and resets."""

import warnings

import pytest
import torch

import torchprox
from tests.fitting.problems import Linear, cancer, money_and_two_dates, standard
from tests.optim.test_untuned import batches_of, five, train
from torchprox import prox


def run(cls, problem, epochs, **settings):
    groups, batches = (
        torchprox.param_groups(problem.model, problem.prox),
        batches_of(problem.x, problem.y, 64),
    )
    return train(cls, groups, problem.loss_fn, batches, epochs, **settings)


@five
@pytest.mark.parametrize(
    ("table", "loss"), [(standard, "squares"), (money_and_two_dates, "logistic"), (cancer, "logistic")]
)
def test_it_warns_once_if_and_only_if_it_ends_far_from_the_optimum(cls, table, loss):
    problem = Linear(table, loss)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(cls, problem, 12)
    assert sum("torchprox.fit" in str(each.message) for each in caught) == (table is not standard)
    assert (problem.gap() > 1e-2) == (table is not standard)


@pytest.mark.filterwarnings("ignore")
def test_lbfgs_does_not_spike_on_seldom_active_features():
    def table():
        x = (torch.rand(1024, 40) < torch.logspace(-2.5, -0.5, 40)).float()
        x[torch.arange(40), torch.arange(40)] = 1
        return (x - x.mean(0)) / x.std(0), x @ torch.randn(40) + torch.randn(1024) / 2 > 1

    problem, values = Linear(table, "logistic"), []
    run(torchprox.ProxLBFGS, problem, 12, after_step=lambda _: values.append(problem.objective()))
    later = torch.tensor(values[48:])
    assert (later / later.cummin(0).values).max() < 1.1


@five
@pytest.mark.parametrize("steps", [0, 2], ids=["at a snapshot", "between two"])
def test_weights_that_the_user_sets_are_never_undone(cls, steps):
    problem = Linear()
    optimizer, batches = run(cls, problem, 5), batches_of(problem.x, problem.y, 64)
    for batch in batches[:steps]:
        optimizer.step(torchprox.accumulate([batch], problem.loss_fn))
    problem.model.weight.data.fill_(50.0)
    for group in optimizer.param_groups:
        group["lr"] = 1e-3
    for batch in 3 * batches:
        optimizer.step(torchprox.accumulate([batch], problem.loss_fn))
    assert problem.model.weight.min() > 40


def test_clamping_after_every_step_brings_no_more_snapshots():
    def snapshots(after_step):
        problem, seen = Linear(), set()
        run(torchprox.ProxSVRGPlus, problem, 6, after_step=lambda o: (after_step(problem), note(o, seen)))
        return len(seen)

    def note(optimizer, seen):
        seen.add(optimizer.state[optimizer.param_groups[0]["params"][0]]["snapshot"])

    assert snapshots(lambda problem: problem.model.weight.data.clamp_(-0.1, 0.1)) <= snapshots(id) + 1


@pytest.mark.filterwarnings("ignore")
def test_a_step_that_one_steep_minibatch_has_cut_comes_back():
    w, steepness = torch.ones(2, requires_grad=True), [1.0]

    def loss_fn(_):
        return (w * w * torch.tensor([steepness[0], 1e-3])).sum() / 2

    batches = 2 * [torch.zeros(1)]
    optimizer = train(torchprox.ProxSVRGPlus, [w], loss_fn, batches, 2)
    usual = optimizer.step_size
    for steepness[0] in 4 * [1e6] + 24 * [1.0]:
        optimizer.step(torchprox.accumulate(batches[:1], loss_fn))
    assert optimizer.step_size > usual / 2


@five
def test_groups_that_maximise_beside_groups_that_minimise_need_an_lr(cls):
    x, multiplier = torch.zeros(3, requires_grad=True), torch.zeros((), requires_grad=True)
    groups = [{"params": [x]}, {"params": [multiplier], "maximize": True, "prox": prox.NonNegative()}]
    with pytest.raises(ValueError, match=r"maximize.*lr"):
        train(cls, groups, lambda _: x.square().sum() + multiplier * (x.sum() - 1), 2 * [torch.zeros(1)], 1)
