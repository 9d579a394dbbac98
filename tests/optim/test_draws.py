"""The optimizers' own random draws have the distributions that the papers ask for."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchprox


def constant_gradient(x, calls=None):
    def closure():
        x.grad = torch.ones_like(x)
        if calls is not None:
            calls.append(x.item())

    return closure


def assert_distributed(samples, odds):
    counts = np.bincount(samples, minlength=len(odds))
    assert stats.chisquare(counts, np.array(odds) / sum(odds) * len(samples)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("cls", "settings", "odds"),
    [
        (torchprox.ProxSVRGPlus, dict(epoch_length=3, epoch_draw="uniform"), [1, 1, 1]),
        (torchprox.ProxSVRGPlus, dict(epoch_length=2, epoch_draw="geometric"), [4, 2, 1, 1]),
        (torchprox.ProxLSVRG, dict(refresh_prob=2 / 3), [6, 2, 1]),
    ],
)
def test_the_gaps_between_snapshots(cls, settings, odds):
    x, points = torch.zeros((), requires_grad=True), []
    optimizer = cls([x], 1.0, full_closure=constant_gradient(x, points), **settings)
    for _ in range(800):
        optimizer.step(constant_gradient(x))
    gaps = -np.diff(points).astype(int)
    assert gaps.max() == 3 or settings.get("epoch_draw") != "uniform"
    assert_distributed(np.minimum(gaps, len(odds)) - 1, odds)


@pytest.mark.parametrize("output", ["uniform", "weighted"])
def test_the_drawn_iterate(output):
    eta = 0.3 / (np.arange(4) + 4)
    beta = (1 + 24 * eta[:-1] ** 2 - eta[1:] / eta[:-1]) / (1 + 4 * eta[:-1] ** 2)
    weights = eta[:-1] / 4 * (1 - eta[:-1]) - eta[:-1] ** 2 / (5 * eta[1:]) * (1 - beta) ** 2
    drawn = []
    for seed in range(400):
        x, iterates = torch.zeros((), requires_grad=True), []
        optimizer = torchprox.PStorm([x], 0.3, lr_power=1.0, output=output, seed=seed)
        for _ in range(3):
            iterates.append(x.item())
            optimizer.step(constant_gradient(x))
        optimizer.load_drawn_iterate()
        drawn.append(iterates.index(x.item()))
    assert_distributed(drawn, weights if output == "weighted" else [1, 1, 1])
    total = weights.sum() if output == "weighted" else 3
    assert optimizer.param_groups[0]["drawn_weight"] == pytest.approx(total, rel=1e-12)


def test_with_no_odds_the_starting_point_is_not_passed_off_as_drawn():
    x = torch.zeros((), requires_grad=True)
    optimizer = torchprox.PStorm([x], 1.0, lr_power=0.0, output="weighted")  # lr·L = 1 has odds of zero
    for _ in range(3):
        optimizer.step(constant_gradient(x))
    with pytest.raises(RuntimeError, match="all zero"):
        optimizer.load_drawn_iterate()
    assert x == -3


def test_nothing_is_drawn_by_default():
    x = torch.zeros((), requires_grad=True)
    optimizer = torchprox.PStorm([x])
    optimizer.step(constant_gradient(x))
    with pytest.raises(RuntimeError, match="output='uniform'"):
        optimizer.load_drawn_iterate()
