"""Step for step against the literal transcriptions, and against torch.optim."""

import copy
import itertools

import numpy as np
import pytest
import torch

import torchprox
from tests.optim import literal
from tests.optim.problem import BATCHES, STEPS, Ours, assert_same_path
from torchprox.prox import L1, Simplex


@pytest.fixture
def ours():
    return Ours()


@pytest.mark.parametrize(
    "settings",
    [{}, dict(lr=0.1, lipschitz=2.0, lr_power=0.5), dict(momentum=0.8), dict(lipschitz=30.0)],
    ids=str,
)
def test_pstorm(ours, settings):
    assert_same_path(ours.run(torchprox.PStorm(ours.groups, **settings)), literal.pstorm(**settings))


def test_clipping_acts_on_the_combined_estimate_and_not_on_the_recursion(ours):
    assert_same_path(ours.run(torchprox.PStorm(ours.groups, max_grad_norm=0.5)), literal.pstorm(clip=0.5))


def test_prox_sgd(ours):
    assert_same_path(ours.run(torchprox.ProxSGD(ours.groups, 0.2, lr_power=0.5)), literal.sgd(0.2, 0.5))


@pytest.mark.parametrize("correction", [0.0, 0.1])
def test_prox_adamw(ours, correction):
    optimizer = torchprox.ProxAdamW(ours.groups, 0.02, weight_decay=0.1, correction=correction)
    assert_same_path(ours.run(optimizer), literal.adamw(0.02, 0.1, correction))


@pytest.mark.parametrize(
    ("cls", "peer", "settings"),
    [
        (torchprox.ProxSGD, torch.optim.SGD, dict(lr=0.1)),
        (torchprox.ProxSGD, torch.optim.SGD, dict(lr=0.05, momentum=0.9, weight_decay=0.1)),
        (torchprox.ProxSGD, torch.optim.SGD, dict(lr=0.002, momentum=0.5, weight_decay=0.1, maximize=True)),
        (torchprox.ProxAdamW, torch.optim.AdamW, dict(lr=0.02, weight_decay=0.0)),
        (
            torchprox.ProxAdamW,
            torch.optim.AdamW,
            dict(betas=(0.5, 0.6), eps=0.1, weight_decay=0.2, amsgrad=True),
        ),
        (torchprox.ProxAdamW, torch.optim.AdamW, dict(weight_decay=0.2, maximize=True)),
    ],
)
def test_without_a_prox_it_is_torchs_optimizer(cls, peer, settings):
    def path(cls):
        ours = Ours()

        def gradients_then_no_closure(k):
            ours.closure(BATCHES[k])()
            if k % 4 < 2:
                ours.parts[1].grad = None
            return []

        return ours.run(cls(ours.parts, **settings), gradients_then_no_closure)

    assert_same_path(path(cls), path(peer), 1e-12)


@pytest.mark.parametrize("draw", ["fixed", "uniform", "geometric"])
@pytest.mark.parametrize("correction", [1.0, 0.4])
def test_prox_svrg_plus(ours, draw, correction):
    optimizer = torchprox.ProxSVRGPlus(
        ours.groups,
        0.1,
        full_closure=ours.full_closure,
        epoch_length=7,
        epoch_draw=draw,
        correction=correction,
    )
    assert_same_path(ours.run(optimizer), literal.svrg(0.1, ours.snapshots, correction))
    assert (ours.snapshots == list(range(0, STEPS, 7))) == (draw == "fixed")


def test_prox_lsvrg(ours):
    optimizer = torchprox.ProxLSVRG(ours.groups, 0.1, full_closure=ours.full_closure, refresh_prob=0.2)
    assert_same_path(ours.run(optimizer), literal.loopless(0.1, ours.snapshots))
    assert len(ours.snapshots) > 5


def test_giprox_svrg(ours):
    optimizer = torchprox.GIProxSVRG(ours.groups, 0.1, full_closure=ours.full_closure, epoch_length=7)
    assert_same_path(ours.run(optimizer), literal.giprox(0.1, 7, 0.5, 0.2))


@pytest.mark.parametrize("metric", ["diagonal", "scalar"])
@pytest.mark.parametrize("estimator", ["svrg", "sarah"])
@pytest.mark.parametrize("bounds", [(1e-6, 10.0), (0.2, 0.25)])
def test_vm_svrg_and_its_relatives(ours, metric, estimator, bounds):
    settings = dict(epoch_length=12, batch_size=1, step_bounds=bounds, metric=metric, estimator=estimator)
    path = ours.run(torchprox.VMSVRG(ours.groups, 0.05, full_closure=ours.full_closure, **settings))
    flags = dict(scalar=metric == "scalar", sarah=estimator == "sarah")
    assert_same_path(path, literal.vm_svrg(0.05, ours.snapshots, 12, 1, bounds, **flags))


def test_pl_vm_svrg_restarts_from_one_of_the_iterates_since_the_last_restart(ours):
    points = {}

    def full_closure():
        points[ours.k] = ours.x().detach().numpy()
        return ours.full_closure()

    settings = dict(epoch_length=8, batch_size=1, step_bounds=(1e-6, 0.3), restart_every=3)
    path = ours.run(torchprox.VMSVRG(ours.groups, 0.05, full_closure=full_closure, **settings))
    starts = ours.snapshots[::3]
    restarts = {k: points[k] for k in starts[1:]}
    assert_same_path(path, literal.vm_svrg(0.05, ours.snapshots, 8, 1, (1e-6, 0.3), restarts=restarts))
    assert len(restarts) > 2
    for begin, end in itertools.pairwise(starts):
        assert any(np.array_equal(points[end], x) for x in [points[begin], *path[begin : end - 1]])


@pytest.mark.parametrize("draw", ["fixed", "uniform"], ids=["SpiderBoost", "mSARAH"])
def test_spiderboost(ours, draw):
    optimizer = torchprox.SpiderBoost(
        ours.groups, 0.1, full_closure=ours.full_closure, epoch_length=7, epoch_draw=draw
    )
    assert_same_path(ours.run(optimizer), literal.spiderboost(0.1, ours.snapshots))
    assert (ours.snapshots == list(range(0, STEPS, 7))) == (draw == "fixed")


def test_hybrid_sgd(ours):
    optimizer = torchprox.HybridSGD(
        ours.groups, 0.1, full_closure=ours.full_closure, momentum=0.8, mixing=0.9
    )
    with pytest.raises(RuntimeError, match="second_closure"):
        optimizer.step(ours.closure(BATCHES[0]))
    path = ours.run(optimizer, lambda k: [ours.closure(BATCHES[k]), ours.closure(BATCHES[STEPS + k])])
    assert_same_path(path, literal.hybrid(0.1, 0.8, 0.9))
    assert ours.snapshots == [0]


def exponentiated(x, v, eta):
    """Two rows that each sum to 2, a vector that sums to 1, and a free vector."""
    grown = x * np.exp(-eta * v)
    simplices = [total * grown[i : i + 3] / grown[i : i + 3].sum() for i, total in ((0, 2), (3, 2), (6, 1))]
    return np.concatenate([*simplices, (x - eta * v)[9:]])


@pytest.mark.parametrize("cls", [torchprox.PStorm, torchprox.SpiderBoost])
@pytest.mark.parametrize("own", [False, True], ids=["entropy", "user's mirror"])
def test_mirror_steps(cls, own):
    start = np.array([2 / 3] * 6 + [1 / 3] * 5)
    ours = Ours(start)
    groups = [
        {"params": ours.parts[:1], "mirror": "entropy", "prox": Simplex(2.0, dim=0)},
        {
            "params": ours.parts[1:2],
            "mirror": (lambda x, v, eta: (x.log() - eta * v).softmax(0)) if own else "entropy",
        },
        {"params": ours.parts[2:]},
    ]
    if cls is torchprox.PStorm:
        assert_same_path(ours.run(cls(groups)), literal.pstorm(move=exponentiated, x=start))
    else:
        path = ours.run(cls(groups, 0.1, full_closure=ours.full_closure, epoch_length=7))
        assert_same_path(path, literal.spiderboost(0.1, ours.snapshots, exponentiated, start))


def test_combinations_that_cannot_work_are_refused(ours):
    with pytest.raises(ValueError, match="replaces the prox"):
        torchprox.PStorm(ours.parts, mirror="entropy", prox=L1(0.1))
    with pytest.raises(ValueError, match="non-negative"):
        ours.run(torchprox.PStorm(ours.parts, mirror="entropy"))
    with pytest.raises(TypeError, match="full_closure"):
        torchprox.ProxLSVRG(ours.parts, 0.1, full_closure=None, refresh_prob=0.5)
    optimizer = torchprox.ProxLSVRG(ours.parts, 0.1, full_closure=ours.full_closure, refresh_prob=0.5)
    with pytest.raises(RuntimeError, match=r"set optimizer\.full_closure"):
        ours.run(copy.copy(optimizer))


def test_pstorm_in_adams_metric(ours):
    path = ours.run(torchprox.PStorm(ours.groups, metric="adam"))
    assert_same_path(path, literal.pstorm(5e-3, lr_power=0, momentum=0.5, move=literal.adam_move()))


def test_prox_svrg_plus_in_adams_metric(ours):
    settings = dict(full_closure=ours.full_closure, epoch_length=7, metric="adam", betas=(0.5, 0.9), eps=1e-3)
    path = ours.run(torchprox.ProxSVRGPlus(ours.groups, 0.02, **settings))
    assert_same_path(path, literal.svrg(0.02, ours.snapshots, move=literal.adam_move(0.5, 0.9, 1e-3)))


def test_prox_lsvrg_in_adams_metric(ours):
    settings = dict(full_closure=ours.full_closure, refresh_prob=0.2, metric="adam")
    path = ours.run(torchprox.ProxLSVRG(ours.groups, 0.02, **settings))
    assert_same_path(path, literal.loopless(0.02, ours.snapshots, literal.adam_move()))
