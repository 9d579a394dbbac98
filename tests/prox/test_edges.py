"""Operators at the edges of what they take."""

import math

import pytest
import torch

from tests.compare import assert_near
from tests.tf32 import emulated_tf32
from torchprox import prox
from torchprox.prox import total_variation


def assert_optimal(x, step, z):
    """The conditions for the map of total variation with weight 1."""
    dual = ((z - x) / step).cumsum(0)
    jumps = z.diff().sign() * (z.diff().abs() > 1e-9)
    assert dual.abs().max() <= 1 + 1e-6
    assert abs(dual[-1]) < 1e-6
    assert_near(dual[:-1][jumps != 0], jumps[jumps != 0], 1e-6)


@pytest.mark.parametrize("tiny", [0.0, 1e-20, 1e-10])
@pytest.mark.parametrize("step", [1e-4, 1.0, 1e6])
def test_total_variation_between_entries_that_cannot_move(tiny, step):
    torch.manual_seed(0)
    x = torch.randn(300, 3, dtype=torch.float64) + 3
    left, middle, right = x.T
    between = middle.clamp(torch.minimum(left, right), torch.maximum(left, right))
    expected = torch.stack([left, between.clamp(middle - step, middle + step), right], 1)
    steps = x.new_tensor([tiny, step, tiny]).repeat(300)
    assert_near(prox.TotalVariation(0.5)(x.flatten(), steps), expected.flatten(), 1e-6)


@pytest.mark.parametrize("period", [6, 20, 150])
@pytest.mark.parametrize("drift", [0, 5])
def test_total_variation_takes_few_rounds_on_an_oscillation(period, drift, monkeypatch):
    t = torch.arange(20_000, dtype=torch.float64)
    x = (-3 * t / len(t)).exp() * (2 * math.pi * t / period).sin() + drift * t / len(t)
    step = 0.01 * (1 + t.cos() / 2)
    calls, numbered = [], total_variation._numbered
    monkeypatch.setattr(total_variation, "_numbered", lambda ends: calls.append(1) or numbered(ends))
    assert_optimal(x, step, prox.TotalVariation(1.0)(x, step))
    assert len(calls) < 100


@pytest.mark.parametrize("op", [prox.Orthogonal(), prox.Rank(2), prox.Nuclear(0.3)], ids=repr)
def test_spectral_maps_ignore_autocast_and_tf32(op):
    x = torch.randn(5, 6)
    with emulated_tf32(), torch.autocast("cpu"):
        hurried = op(x, 1.0)
    assert torch.equal(hurried, op(x, 1.0))


def test_an_iterated_sum_does_not_hide_an_infinite_entry():
    z = (prox.Box(-1, 2) + prox.L2Ball(1.5))(torch.tensor([math.inf, 1.0, -3.0]), 1.0)
    assert not z[0].isfinite()
