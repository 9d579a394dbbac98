import math

import pytest
import torch
from torch.optim import lr_scheduler
from torch.optim.optimizer import register_optimizer_step_post_hook

import torchprox
from tests.compare import assert_identical, assert_near
from tests.table import Loop
from torchprox.prox import L1, NM


def test_weight_decay_is_part_of_the_smooth_term(method):
    if method.cls in (torchprox.ProxAdamW, torchprox.ProxShampoo):
        pytest.skip("decoupled")
    if method.settings.get("estimator") in ("saga", "sega"):  # their memory would hold a stale decay
        loop = Loop(method, weight_decay=0.3, prox=None)
        loop.loss = lambda rows: 0 * sum(p.sum() for p in loop.model.parameters())
        start, lr = loop.weights(), method.settings["lr"]
        assert_near(loop.run(2).weights(), [(1 - 0.3 * lr) ** 2 * weight for weight in start])
        return
    loop = Loop(method)
    plain = loop.loss
    loop.loss = lambda rows: plain(rows) + 0.15 * sum(p.square().sum() for p in loop.model.parameters())
    assert_near(Loop(method, weight_decay=0.3).run().weights(), loop.run().weights(), 1e-8)


def test_maximize_mirrors_minimize(method):
    loop = Loop(method, maximize=True, weight_decay=0.3)
    plain = loop.loss
    loop.loss = lambda rows: -plain(rows)
    assert_near(loop.run().weights(), Loop(method, weight_decay=0.3).run().weights())


def test_a_clip_that_never_binds_changes_nothing(method):
    assert_near(Loop(method, **method.clipped(1e6)).run().weights(), Loop(method).run().weights(), 1e-8)


def test_splitting_into_equal_groups_changes_nothing(method):
    split = Loop(
        method, params=lambda model: [{"params": [p]} for p in model.parameters()], **method.clipped(0.2)
    )
    assert_near(split.run().weights(), Loop(method, **method.clipped(0.2)).run().weights())


def test_draws_follow_the_seed_and_leave_torchs_generator_alone(method):
    loop = Loop(method, seed=3)
    before = torch.get_rng_state()
    loop.run()
    assert torch.equal(torch.get_rng_state(), before)
    again = Loop(method, seed=3)
    torch.manual_seed(99)
    assert_identical(again.run().weights(), loop.weights())
    group = loop.optimizer.param_groups[0]
    draws = group.get("epoch_draw", "fixed") != "fixed" or group.get("refresh_prob")
    same = torch.equal(Loop(method, seed=4).run().weights()[0], loop.weights()[0])
    assert same != bool(draws or method.name.endswith("sega"))


SCHEDULERS = {
    "warm-up from zero": lambda o: lr_scheduler.LambdaLR(o, lambda k: min(1, k / 3)),
    "cosine to zero": lambda o: lr_scheduler.CosineAnnealingLR(o, 5),
    "one cycle": lambda o: lr_scheduler.OneCycleLR(o, max_lr=o.defaults["lr"], total_steps=9),
}


@pytest.mark.parametrize("name", SCHEDULERS)
def test_schedulers_are_read_on_every_step(method, name):
    loop = Loop(method)
    scheduler = SCHEDULERS[name](loop.optimizer)
    had_moved = False
    for number in range(8):
        before, group = loop.weights(), loop.optimizer.param_groups[0]
        after = loop.run(1).weights()
        start = before if method.cls is torchprox.GIProxSVRG else loop.last_point  # a restart goes back
        moved = not all(map(torch.equal, start, after))
        # Inertia needs no lr, but each epoch starts at rest.
        coasts = method.cls is torchprox.GIProxSVRG and number % group["epoch_length"] > 0
        assert moved == (group["lr"] > 0 or (coasts and had_moved))
        had_moved = moved
        scheduler.step()
    assert all(weight.isfinite().all() for weight in loop.weights())


def test_a_tensor_lr_equals_a_number(method):
    runs = []
    for lr in (0.03125, torch.tensor(0.03125)):
        loop = Loop(method, lr=lr)
        scheduler = lr_scheduler.StepLR(loop.optimizer, 2, 0.5)
        for _ in range(6):
            loop.step()
            scheduler.step()
        runs.append(loop.weights())
    assert_identical(*runs)


def test_step_hooks_run_once_a_step(method):
    loop, calls = Loop(method), []
    loop.optimizer.register_step_pre_hook(lambda *_: calls.append(("pre", loop.steps)))
    with register_optimizer_step_post_hook(lambda *_: calls.append(("post", loop.steps))):
        loop.run(2)
    assert calls == [("pre", 0), ("post", 1), ("pre", 1), ("post", 2)]


def test_named_parameters(method):
    loop = Loop(method, params=lambda model: model.named_parameters()).run(3)
    assert loop.optimizer.state_dict()["param_groups"][0]["param_names"][0] == "0.weight"
    assert_identical(loop.weights(), Loop(method).run(3).weights())


def test_a_group_added_mid_run_starts_cleanly_with_a_new_snapshot(method):
    loop, calls = Loop(method, params=lambda model: model[0].parameters()).run(4), []
    head = loop.model[2].weight.detach().clone()
    loop.model.zero_grad()
    loop.optimizer.add_param_group({"params": loop.model[2].parameters(), "prox": None})
    loop.on_call = calls.append
    loop.step()
    assert ("full_closure" in calls) == ("full_closure" in method.closures)
    assert 0 < (loop.model[2].weight - head).abs().max() < 1
    limit = 2.5 if method.searches else 1 if method.is_untuned else 0.5
    assert (loop.run(4).model[2].weight - head).abs().max() < limit


@pytest.mark.filterwarnings("ignore:.*found gradients")
def test_frozen_parameters_never_move_and_can_thaw(method):
    loop = Loop(method, weight_decay=0.3).run(3)
    weight = loop.model[0].weight.requires_grad_(False)
    frozen = weight.detach().clone()
    weight.grad = torch.ones_like(weight)
    assert_identical(loop.run(4).model[0].weight.detach(), frozen)
    weight.requires_grad_(True)
    assert 0 < (loop.run(4).model[0].weight - frozen).abs().max() < 0.5


BAD = [-1.0, math.nan, math.inf, "0.1", [0.1]]


def test_every_invalid_setting_is_refused_by_name(method):
    optimizer = Loop(method).optimizer
    names = set(optimizer._rules()) | {"model", "check_finite", "grad_scaler", "fused"}
    for name in names:
        for value in BAD:
            with pytest.raises((TypeError, ValueError), match=name):
                method.build([torch.zeros(2, requires_grad=True)], **{name: value})
            with pytest.raises((TypeError, ValueError), match=name):
                optimizer.add_param_group({"params": [torch.zeros(2, requires_grad=True)], name: value})
    assert len(optimizer.param_groups) == 1


def test_other_mistakes_at_construction(method):
    params = [torch.zeros(2, 3, requires_grad=True)]
    with pytest.raises(TypeError, match="did you mean 'weight_decay'"):
        method.build(params, weightdecay=0.1)
    with pytest.raises(TypeError, match="pass an instance"):
        method.build(params, prox=L1)
    with pytest.raises(ValueError, match="NM"):
        method.build(params, prox=NM(2, 4))
    with pytest.raises(ValueError, match="max_grad_norm holds for all groups"):
        method.build([{"params": params, "max_grad_norm": 1.0}])
