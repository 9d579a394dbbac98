"""Unusual parameters, each against an ordinary model that computes the same function."""

import pytest
import torch
from torch import nn

import torchprox
from tests.compare import assert_identical, assert_near
from tests.table import DEVICE, Loop, mlp
from torchprox.core.update import blocks
from torchprox.prox import L1, GroupLasso


class Branching(nn.Module):
    """Uses ``sometimes`` for some batches and points only; ``padded`` gives it explicit zero gradients."""

    def __init__(self, padded):
        super().__init__()
        self.body, self.sometimes, self.padded, self.calls = mlp(), nn.Parameter(torch.ones(3)), padded, 0

    def forward(self, x):
        self.calls += 1
        if self.calls % 3 == 1:
            return self.body(x) * self.sometimes
        return self.body(x) + 0 * self.sometimes if self.padded else self.body(x)


def test_a_missing_gradient_counts_as_zero(method):
    if not method.needs_closure:
        pytest.skip("follows torch, which skips the parameter")
    missing, padded = (
        Loop(method, lambda padded=padded: Branching(padded)).run() for padded in (False, True)
    )
    assert_near(missing.weights(), padded.weights())


def test_unused_and_empty_parameters_are_left_alone(method):
    unused, empty = (nn.Parameter(torch.ones(s, dtype=torch.float64, device=DEVICE)) for s in [(2,), (0, 3)])
    bounds = {"step_bounds": (1e-3, 0.2)} if method.cls is torchprox.VMSVRG else {}
    loop = Loop(method, params=lambda model: [*model.parameters(), unused, empty], **bounds)
    plain = loop.loss
    loop.loss = lambda rows: plain(rows) + empty.sum()
    assert_near(loop.run().weights(), Loop(method, **bounds).run().weights(), 1e-8)
    assert unused.tolist() == [1, 1]


@pytest.mark.filterwarnings("ignore:.*duplicate parameters")
def test_a_tied_weight_is_visited_once(method):
    twice = Loop(method, params=lambda model: [*model.parameters(), model[0].weight])
    assert_identical(twice.run().weights(), Loop(method).run().weights())


def test_sparse_embedding_gradients(method):
    if "hessian_loss" in method.closures:
        pytest.skip("torch has no second derivative of a sparse embedding")

    if DEVICE != "cpu":
        pytest.skip("the stand-in has no sparse tensors")

    class Lookup(nn.Embedding):
        def forward(self, x):
            return super().forward(x.argmax(1))

    sparse, dense = (
        Loop(method, lambda flag=flag: Lookup(5, 3, sparse=flag)).run() for flag in (True, False)
    )
    assert_near(sparse.weights(), dense.weights())


def convolution(memory_format):
    layers = nn.Linear(5, 18), nn.Unflatten(1, (2, 3, 3)), nn.Conv2d(2, 3, 3), nn.Flatten()
    return nn.Sequential(*layers).to(memory_format=memory_format)


@pytest.mark.parametrize("prox", [L1(0.02), GroupLasso(0.02)], ids=repr)
def test_channels_last_keeps_its_strides_also_when_cut_into_blocks(method, prox, monkeypatch):
    expected = Loop(method, lambda: convolution(torch.contiguous_format), prox=prox).run(5).weights()
    monkeypatch.setattr(blocks, "CPU_BLOCK", 20)
    loop = Loop(method, lambda: convolution(torch.channels_last), prox=prox).run(5)
    assert loop.model[2].weight.is_contiguous(memory_format=torch.channels_last)
    assert_near(loop.weights(), expected, 1e-7)


def test_mixed_dtypes(method):
    class Mixed(nn.Sequential):
        def to(self, *_):
            self[2].double()
            return super().to(DEVICE)

        def forward(self, x):
            return self[2](self[1](self[0](x.float())).double())

    loop = Loop(method, lambda: Mixed(*mlp())).run()
    assert [p.dtype for p in loop.model.parameters()] == [torch.float32] * 2 + [torch.float64] * 2
    assert_near([w.double() for w in loop.weights()], Loop(method).run().weights(), 1e-4)


class Complex(nn.Module):
    def __init__(self, as_pairs):
        super().__init__()
        weight = torch.randn(5, 3, dtype=torch.complex128)
        self.weight = nn.Parameter(torch.view_as_real(weight).clone() if as_pairs else weight)

    def to(self, *_):
        return super().to(DEVICE)

    def forward(self, x):
        weight = self.weight if self.weight.is_complex() else torch.view_as_complex(self.weight)
        product = x.to(weight.dtype) @ weight
        return product.real + product.imag.sin()


def test_complex_parameters_act_as_pairs_of_reals(method):
    if method.name in ("VMSVRG", "ProxLBFGS-sega"):
        pytest.skip("treats a complex number as one coordinate")
    loop, pairs = (
        Loop(method, lambda flag=flag: Complex(flag), prox=None, lr=0.01).run() for flag in (False, True)
    )
    assert_near(torch.view_as_real(loop.weights()[0]), pairs.weights()[0], 1e-8)


def test_complex_weights_shrink_in_modulus(method):
    if method.settings["fused"]:
        pytest.skip("complex parameters always take the default path")
    target = torch.tensor([3 + 4j, 0.1 - 0.2j], dtype=torch.complex128, device=DEVICE)
    loop = Loop(method, lambda: Complex(False), prox=L1(0.5), lr=0.2)
    loop.model.weight.data = target.clone()
    loop.loss = lambda rows: torch.view_as_real(loop.model.weight - target).square().sum() / 2
    loop.optimizer.param_groups[0]["momentum"] = 0.0 if method.cls is torchprox.ProxSGD else 0.5
    weight = loop.run(100).weights()[0]
    assert abs(weight[0] - 0.9 * target[0]) < 0.03
    assert weight[1] == 0


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_half_precision_weights_feel_a_penalty_below_their_resolution(method, dtype):
    def train(dtype):
        loop = Loop(method, lambda: nn.Linear(5, 3, bias=False), dtype=dtype, lr=1e-4, prox=L1(1.0))
        nn.init.ones_(loop.model.weight)
        loop.loss = lambda rows: loop.model.weight.float().sum()
        return loop.run(20)

    loop = train(dtype)
    master, weight = loop.optimizer.state[loop.model.weight]["master"], loop.model.weight
    assert_near(master, train(torch.float32).weights()[0], 1e-6)
    assert master.max() < 1
    assert_identical(weight.detach(), master.to(dtype))
    nn.init.constant_(weight, 0.5)  # as loading a model's weights would
    for group in loop.optimizer.param_groups if "restart_every" in method.settings else ():
        group["restart_every"] = None  # a restart would return to an iterate from before the write
    assert loop.run(1).model.weight.max() <= 0.5
