"""What happens to a script for AdamW in which only the optimizer is changed."""

import copy
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim.lr_scheduler import LambdaLR, OneCycleLR

import torchprox
from tests.compare import assert_near, through_a_file
from tests.table import BY_NAME, METHODS, Loop, dataset, mlp


def lr_warnings(name, schedule=None, **settings):
    loop = Loop(BY_NAME[name], prox=None, **settings)
    scheduler = schedule(loop.optimizer) if schedule else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(50):
            loop.step()
            if scheduler:
                scheduler.step()
    return [str(each.message) for each in caught if "ProxShampoo" in str(each.message)]


def warm_up(optimizer):
    return LambdaLR(optimizer, lambda step: min(step / 10, 1))


def one_cycle(max_lr):
    return lambda optimizer: OneCycleLR(optimizer, max_lr, total_steps=51, cycle_momentum=False)


@pytest.mark.parametrize("name", ["PStorm", "ProxSGD", "GIProxSVRG"])
@pytest.mark.parametrize(
    "schedule", [None, warm_up, one_cycle(1e-3)], ids=["constant", "warm-up", "one cycle"]
)
def test_an_lr_meant_for_adamw_is_warned_of_once(name, schedule):
    (message,) = lr_warnings(name, schedule, lr=1e-3)
    assert "raise it a hundredfold" in message


def test_a_schedule_with_an_absolute_lr_is_warned_of_where_lr_is_a_factor():
    (message,) = lr_warnings("GIProxSVRG-untuned", one_cycle(1e-2))
    assert "max_lr=1.0" in message


def test_an_lr_that_suits_the_method_is_not_warned_of():
    assert not lr_warnings("GIProxSVRG-untuned", one_cycle(1.0))
    assert not lr_warnings(
        "GIProxSVRG-untuned", lambda optimizer: LambdaLR(optimizer, lambda k: k // 5 / 100)
    )
    assert not lr_warnings("PStorm", warm_up)
    assert not lr_warnings("ProxShampoo", lr=1e-5)
    assert not lr_warnings("PStorm-adam", lr=1e-5)


@pytest.mark.parametrize(
    "method", [each for each in METHODS if "full_closure" in each.closures], ids=lambda method: method.name
)
def test_a_missing_full_closure_is_explained(method):
    with pytest.raises(TypeError, match=r"full_closure=torchprox\.full_pass\(loader, loss_fn\)"):
        method.cls(mlp().parameters(), **method.settings)


@pytest.mark.parametrize("cls", [torchprox.ProxAdamW, torchprox.ProxShampoo])
def test_the_norm_before_clipping_can_be_read(cls):
    model, (x, y) = mlp().double(), dataset()
    optimizer = cls(model.parameters(), max_grad_norm=0.01)
    assert optimizer.grad_norm is None
    F.mse_loss(model(x), y).backward()
    optimizer.step()
    assert_near(optimizer.grad_norm, nn.utils.clip_grad_norm_(model.parameters(), 0.01), 1e-12)


def train(model, optimizer, steps):
    x, y = dataset()
    for _ in range(steps):
        optimizer.step(torchprox.accumulate([(x, y)], lambda batch: F.mse_loss(model(batch[0]), batch[1])))


@pytest.mark.parametrize("settings", [{}, {"amsgrad": True}, {"fused": True}], ids=str)
def test_prox_adamw_goes_on_from_adamws_checkpoint(settings):
    model = mlp().double()
    adamw = torch.optim.AdamW(model.parameters(), 0.02, betas=(0.8, 0.9), **settings)
    train(model, adamw, 5)
    twin = copy.deepcopy(model)
    ours = torchprox.ProxAdamW(twin.parameters())
    ours.load_state_dict(through_a_file(adamw.state_dict()))
    train(model, adamw, 5)
    train(twin, ours, 5)
    assert_near(list(twin.parameters()), list(model.parameters()), 1e-10)


def test_a_run_of_adamw_gains_a_penalty_and_keeps_its_budget():
    model = mlp().double()
    adamw = torch.optim.AdamW(model.parameters(), 0.02)
    torchprox.sparsify(model, adamw, 0.5, 40)
    train(model, adamw, 5)
    ours = torchprox.ProxAdamW(model.parameters(), prox=torchprox.prox.L1(10.0))
    budget = torchprox.sparsify(model, ours, 0.5, 40)
    ours.load_state_dict(adamw.state_dict())
    assert budget.current_density < 1
    train(model, ours, 20)
    assert torchprox.density(model) < 0.1


def test_a_checkpoint_of_adam_with_coupled_decay_is_refused():
    model = mlp()
    saved = torch.optim.Adam(model.parameters(), weight_decay=0.1).state_dict()
    saved["param_groups"][0]["decoupled_weight_decay"] = False
    with pytest.raises(ValueError, match="not decoupled"):
        torchprox.ProxAdamW(model.parameters()).load_state_dict(saved)


def test_groups_may_differ_in_whether_they_have_momentum():
    model = mlp().double()
    twin = copy.deepcopy(model)
    for each, cls in ((model, torchprox.ProxSGD), (twin, torch.optim.SGD)):
        groups = [{"params": each[0].parameters()}, {"params": each[2].parameters(), "momentum": 0.9}]
        train(each, cls(groups, lr=0.1), 4)
    assert_near(list(model.parameters()), list(twin.parameters()), 1e-12)
