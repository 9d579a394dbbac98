"""The one table of optimizers. A method added here inherits every contract and training-stack test."""

import copy
import os
from dataclasses import dataclass, field

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchprox
from torchprox.prox import L1

DEVICE = "cpu"
"""Where a `Loop` runs by default."""
if os.environ.get("TORCHPROX_STAND_IN"):
    from tests.device import stand_in

    DEVICE = stand_in.install()
ROWS, BATCH = 32, 8


@dataclass
class SizedClosure:
    """A full closure that tells its sizes, as that of `full_pass` does."""

    closure: object
    rows: int = BATCH

    def __call__(self):
        return self.closure()

    def sizes(self):
        return ROWS // BATCH, self.rows


@dataclass(frozen=True)
class Method:
    name: str
    cls: type
    settings: dict = field(default_factory=dict)
    closures: tuple = ()
    """Which of full_closure, hessian_loss and second_closure it takes."""
    needs_closure: bool = True

    @property
    def takes_index(self):
        return self.settings.get("estimator") == "saga"

    @property
    def is_adaptive(self):
        is_stand_in = self.cls in (torchprox.ProxAdamW, torchprox.ProxShampoo)
        return is_stand_in or self.settings.get("metric") in ("adam", "shampoo")

    @property
    def searches(self):
        """Whether a line search bounds its step. It then takes no clip, and backs away from a NaN."""
        return self.settings.get("estimator") == "exact"

    def clipped(self, norm):
        return {"max_grad_norm": None if self.searches else norm}

    @property
    def is_untuned(self):
        return self.name.endswith("untuned")

    def build(
        self, params, *, full_closure=lambda: None, hessian_loss=None, second_closure=None, **overrides
    ):
        """The optimizer, given whichever of the closures it takes."""
        if self.is_untuned and not hasattr(full_closure, "sizes"):
            full_closure = SizedClosure(full_closure)
        offered = dict(full_closure=full_closure, hessian_loss=hessian_loss, second_closure=second_closure)
        return self.cls(
            params, **{name: offered[name] for name in self.closures}, **self.settings | overrides
        )


FULL = ("full_closure",)
VM = dict(lr=0.05, epoch_length=4, batch_size=1)
LBFGS = dict(lr=0.05, history_size=2, pair_interval=2, damping=0.5)
ADAM = dict(lr=0.02, metric="adam")
METHODS = [
    Method("PStorm", torchprox.PStorm),
    Method("ProxSGD", torchprox.ProxSGD, dict(lr=0.05, momentum=0.5), needs_closure=False),
    Method("ProxAdamW", torchprox.ProxAdamW, dict(lr=0.02), needs_closure=False),
    Method("ProxAdamW-corrected", torchprox.ProxAdamW, dict(lr=0.02, correction=0.1)),
    Method(
        "ProxSVRGPlus", torchprox.ProxSVRGPlus, dict(lr=0.1, epoch_length=3, epoch_draw="geometric"), FULL
    ),
    Method("VMSVRG", torchprox.VMSVRG, VM, FULL),
    Method(
        "VMSVRG-sarah", torchprox.VMSVRG, dict(VM, estimator="sarah", metric="scalar", restart_every=2), FULL
    ),
    Method("GIProxSVRG", torchprox.GIProxSVRG, dict(lr=0.05, epoch_length=3), FULL),
    Method("ProxLSVRG", torchprox.ProxLSVRG, dict(lr=0.1, refresh_prob=0.3, output="uniform"), FULL),
    Method("PStorm-adam", torchprox.PStorm, dict(ADAM, momentum=0.8)),
    Method("ProxSVRGPlus-adam", torchprox.ProxSVRGPlus, dict(ADAM, epoch_length=3), FULL),
    Method("ProxLSVRG-adam", torchprox.ProxLSVRG, dict(ADAM, refresh_prob=0.3), FULL),
    Method("ProxShampoo", torchprox.ProxShampoo, dict(lr=0.02), needs_closure=False),
    Method("PStorm-shampoo", torchprox.PStorm, dict(lr=0.02, metric="shampoo")),
    Method("ProxLSVRG-shampoo", torchprox.ProxLSVRG, dict(lr=0.02, metric="shampoo", refresh_prob=0.3), FULL),
    Method("ProxSVRGPlus-untuned", torchprox.ProxSVRGPlus, {}, FULL),
    Method("VMSVRG-untuned", torchprox.VMSVRG, {}, FULL),
    Method("GIProxSVRG-untuned", torchprox.GIProxSVRG, {}, FULL),
    Method("ProxLSVRG-untuned", torchprox.ProxLSVRG, {}, FULL),
    Method("ProxLBFGS-untuned", torchprox.ProxLBFGS, dict(history_size=2, pair_interval=2), FULL),
    Method("SpiderBoost", torchprox.SpiderBoost, dict(lr=0.1, epoch_length=3), FULL),
    Method("HybridSGD", torchprox.HybridSGD, dict(lr=0.1, momentum=0.8), (*FULL, "second_closure")),
    Method("ProxLBFGS", torchprox.ProxLBFGS, dict(LBFGS, refresh_prob=0.3), FULL),
    Method(
        "ProxLBFGS-hessian",
        torchprox.ProxLBFGS,
        dict(LBFGS, estimator="svrg", epoch_length=3),
        (*FULL, "hessian_loss"),
    ),
    Method("ProxLBFGS-minibatch", torchprox.ProxLBFGS, dict(LBFGS, estimator="minibatch")),
    Method("ProxLBFGS-exact", torchprox.ProxLBFGS, dict(estimator="exact", history_size=2, max_iter=2)),
    Method("ProxLBFGS-saga", torchprox.ProxLBFGS, dict(LBFGS, estimator="saga", num_batches=4)),
    Method("ProxLBFGS-sega", torchprox.ProxLBFGS, dict(LBFGS, estimator="sega")),
]
BY_NAME = {method.name: method for method in METHODS}


def some_methods(names):
    """These rows, or all of them if TORCHPROX_ALL_METHODS is set."""
    return METHODS if os.environ.get("TORCHPROX_ALL_METHODS") else [BY_NAME[name] for name in names]


VARIANTS = [
    "PStorm-adam",
    "PStorm-shampoo",
    "ProxLSVRG-shampoo",
    "ProxAdamW-corrected",
    "ProxSVRGPlus-adam",
    "ProxSVRGPlus-untuned",
    "VMSVRG",
    "VMSVRG-sarah",
    "GIProxSVRG-untuned",
    "ProxLSVRG",
    "ProxLSVRG-untuned",
    "ProxLBFGS",
    "ProxLBFGS-minibatch",
    "ProxLBFGS-exact",
    "ProxLBFGS-sega",
]
"""Other settings of a class that has a row besides. They meet torch and the frameworks as that row does."""
_MAIN = some_methods(name for name in BY_NAME if name not in VARIANTS)
on_main_methods = pytest.mark.parametrize("method", _MAIN, ids=lambda method: method.name)
"""Marks a slow test that has no need of the variants."""


def mlp():
    return nn.Sequential(nn.Linear(5, 6), nn.Tanh(), nn.Linear(6, 3))


def noisy_mlp():
    """A model with buffers that uses torch's generator."""
    return nn.Sequential(nn.Linear(5, 6), nn.BatchNorm1d(6), nn.Tanh(), nn.Dropout(0.2), nn.Linear(6, 3))


def dataset(dtype=torch.float64, device="cpu"):
    generator = torch.Generator().manual_seed(1)
    x = torch.randn(ROWS, 5, dtype=torch.float64, generator=generator)
    y = x[:, :3].tanh() + 0.1 * torch.randn(ROWS, 3, dtype=torch.float64, generator=generator)
    return x.to(device, dtype), y.to(device, dtype)


def batch_rows(step):
    """The rows of a step's minibatch: four fixed batches in turn."""
    return slice(step * BATCH % ROWS, step * BATCH % ROWS + BATCH)


def steps_taken(optimizer):
    return optimizer.param_groups[0]["step"]


class Loop:
    """The plain single-process training loop, on a small regression problem.

    Every closure depends on the optimizer's step count alone, so a run can be retried or resumed.
    ``on_call`` is called in every closure, after its backward pass, with the closure's name.
    """

    notes_points = False
    """Whether ``last_point`` is kept: the weights at which the minibatch closure last ran."""

    def __init__(self, method, model=mlp, *, dtype=torch.float64, device=DEVICE, params=None, **overrides):
        torch.manual_seed(0)
        self.method, self.model = method, model().to(device, dtype)
        self.x, self.y = dataset(dtype, device)
        self.on_call = lambda name: None
        params = params(self.model) if params else self.model.parameters()
        self.optimizer = method.build(params, **self.closures(), **{"prox": L1(0.02), **overrides})

    def closures(self):
        def hessian_loss():
            self.on_call("hessian_loss")
            return self.loss(batch_rows(self.steps + 2))

        return {
            "full_closure": lambda: self.evaluate(slice(None), "full_closure"),
            "second_closure": lambda: self.evaluate(batch_rows(self.steps + 1), "second_closure"),
            "hessian_loss": hessian_loss,
        }

    @property
    def steps(self):
        return steps_taken(self.optimizer)

    def loss(self, rows):
        return F.mse_loss(self.model(self.x[rows]), self.y[rows])

    def backward(self, loss):
        loss.backward()

    def evaluate(self, rows, name):
        self.optimizer.zero_grad()
        loss = self.loss(rows)
        self.backward(loss)
        self.on_call(name)
        return loss

    def closure(self):
        if self.notes_points:
            self.last_point = self.weights()
        return self.evaluate(batch_rows(self.steps), "closure")

    def step(self, closure=None):
        index = [self.steps % (ROWS // BATCH)] * self.method.takes_index
        return self.optimizer.step(closure or self.closure, *index)

    def expected_point(self):
        """Where the next step's real evaluation belongs, unless it restarts or is undone."""
        group, points = self.optimizer.param_groups[0], []
        looks_ahead = self.method.cls is torchprox.GIProxSVRG and group["epoch_steps_left"] > 0
        for param, x in zip(self.model.parameters(), self.weights(), strict=True):
            previous = self.optimizer.state.get(param, {}).get("previous", x)
            points.append(x + group["lookahead"] * (x - previous) if looks_ahead else x)
        return points

    def model_at(self, point):
        twin = copy.deepcopy(self.model)
        for param, value in zip(twin.parameters(), point, strict=True):
            param.data = value
        return twin

    def run(self, steps=8):
        for _ in range(steps):
            self.step()
        return self

    def weights(self):
        return [param.detach().clone() for param in self.model.parameters()]
