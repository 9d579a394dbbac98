"""What works with ``torch.optim`` works here."""

import copy

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

import torchprox
from tests.compare import assert_identical, assert_near, everything
from tests.table import BY_NAME, Loop, noisy_mlp
from torchprox.core.evaluation.modules import PATIENCE
from torchprox.estimators.minibatch import Minibatch
from torchprox.metrics.scalar import Scalar
from torchprox.prox import L1, Nuclear


def test_a_schedule_may_round_past_zero(method):
    loop = Loop(method).run(1)
    torch.optim.lr_scheduler.ConstantLR(loop.optimizer)
    loop.optimizer.param_groups[0]["lr"] = -3e-18
    assert loop.run(1).optimizer.step_size == 0


def test_sgds_groups_are_taken_over_unless_a_setting_would_be_lost():
    ours, theirs = Loop(BY_NAME["ProxSGD"]), Loop(BY_NAME["ProxSGD"])
    settings = dict(lr=0.1, momentum=0.8, weight_decay=0.1, fused=True)
    theirs.optimizer = torch.optim.SGD(theirs.model.parameters(), **settings)
    ours.optimizer = torchprox.ProxSGD(torch.optim.SGD(ours.model.parameters(), **settings).param_groups)
    for loop in (ours, theirs) * 3:
        loop.optimizer.step(lambda loop=loop: loop.evaluate(slice(None), "closure"))
    assert_near(ours.weights(), theirs.weights())
    with pytest.raises(ValueError, match="nesterov"):
        torchprox.ProxSGD(torch.optim.SGD(ours.model.parameters(), momentum=0.9, nesterov=True).param_groups)


@pytest.mark.parametrize("flat", [False, True])
def test_state_loads_by_name_in_another_order(method, flat):
    loop, resumed = Loop(method).run(3), Loop(method, params=lambda model: list(model.parameters())[::-1])
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    weights, state = copy.deepcopy(get_state_dict(loop.model, loop.optimizer, options=options))
    set_state_dict(
        resumed.model, resumed.optimizer, model_state_dict=weights, optim_state_dict=state, options=options
    )
    assert_identical(
        *([each.optimizer.state[p] for p in each.model.parameters()] for each in (resumed, loop))
    )


def test_a_flat_state_dict_that_would_drop_sagas_table_is_refused():
    loop, fresh = (Loop(BY_NAME["ProxLBFGS-saga"], num_batches=None) for _ in range(2))
    options = StateDictOptions(flatten_optimizer_state_dict=True)
    weights, state = get_state_dict(loop.run(4).model, loop.optimizer, options=options)
    with pytest.raises(ValueError, match="num_batches"):
        set_state_dict(
            fresh.model, fresh.optimizer, model_state_dict=weights, optim_state_dict=state, options=options
        )


def test_lent_buffers_advance_once_and_the_modules_own_stay(method):
    loop, plain = Loop(method, noisy_mlp), Loop(method, noisy_mlp)
    model, own = loop.model, copy.deepcopy(dict(loop.model.named_buffers()))
    lent = copy.deepcopy(own)
    loop.model = lambda x: torch.func.functional_call(model, lent, x)
    for each in (loop, plain):
        torch.manual_seed(1)
        each.run(4)
    assert_identical([lent, dict(model.named_buffers())], [dict(plain.model.named_buffers()), own])


def test_the_update_keeps_its_precision_under_autocast():
    def step(enabled):
        loop = Loop(
            BY_NAME["ProxSGD"], dtype=torch.float32, params=lambda m: [m[0].weight], prox=Nuclear(1.0)
        )
        loop.closure()
        with torch.autocast("cpu", enabled=enabled):
            loop.optimizer.step()
        return loop.weights()

    assert_identical(step(True), step(False))


def test_a_shared_scaler_backs_off_once_for_each_round():
    scaler = torch.amp.GradScaler("cpu", init_scale=64.0)
    loops = [Loop(BY_NAME[name], grad_scaler=scaler) for name in ("PStorm", "SpiderBoost", "ProxAdamW")]
    for expected in (32, 16):
        for loop in loops:
            loop.backward = lambda loss: scaler.scale(loss * torch.inf).backward()
            loop.step()
        scaler.update()
        assert scaler.get_scale() == expected


def test_a_subclass_with_a_random_kernel_that_raises_changes_nothing(method):
    class Flaky(L1):
        @staticmethod
        def kernel(x, step, weight):
            x.add_(torch.rand_like(x))
            if x.numel() == 3:
                raise ArithmeticError

    loop = Loop(method, prox=Flaky(0.1))
    if not method.needs_closure:
        loop.closure()
    before = everything(loop)
    with pytest.raises(ArithmeticError):
        loop.step() if method.needs_closure else loop.optimizer.step()
    assert_identical(everything(loop), before)


def test_a_closure_that_reuses_a_graph_is_named():
    loop = Loop(BY_NAME["ProxSVRGPlus"], epoch_draw="fixed").run(1)
    hidden = loop.model[:2](loop.x)
    with pytest.raises(RuntimeError, match="closure must run the whole"):
        loop.step(lambda: loop.model[2](hidden).sum().backward())


def test_watching_ends_though_a_module_never_runs_and_resumes_when_it_does():
    loop, watched = Loop(BY_NAME["PStorm"], lambda: nn.ModuleList([noisy_mlp(), noisy_mlp()])), []
    loop.loss = lambda rows: loop.model[int(loop.steps > PATIENCE + 1)](loop.x[rows]).square().mean()
    loop.on_call = lambda name: watched.append(bool(nn.modules.module._global_forward_pre_hooks))
    loop.run(PATIENCE + 2)
    assert (watched[0], watched[-1]) == (True, False)
    before = int(loop.run(1).model[1][1].num_batches_tracked)
    assert loop.run(3).model[1][1].num_batches_tracked == before + 3


@pytest.mark.parametrize(
    ("attributes", "error", "message"),
    [
        ({"counters": {"lr": 0}}, ValueError, "'lr', which is taken"),
        ({"evaluate": lambda _, step: step.evaluate("grad", extra=True)}, RuntimeError, "leave out extra"),
        ({"evaluate": lambda _, step: step.evaluate("grad", at="previous")}, KeyError, "declare it"),
    ],
)
def test_mistakes_in_a_new_estimator_are_named(attributes, error, message):
    class Method(torchprox.ProxOptimizer):
        def __init__(self, params):
            estimator = type("Mine", (Minibatch,), attributes)(needs_closure=True)
            super().__init__(params, {"lr": 0.1}, {}, estimator, Scalar())

    x = torch.ones(1, requires_grad=True)
    with pytest.raises(error, match=message):
        Method([x]).step(lambda: x.sum().backward())
