import pytest
import torch
import torch.nn.functional as F

import torchprox
from tests.compare import assert_identical, assert_near, everything
from tests.table import BY_NAME, Loop, dataset, on_main_methods
from torchprox.prox import Nuclear


class Autocast(Loop):
    """Casts inside each evaluation, which leaves no cache behind."""

    cast = torch.bfloat16

    def loss(self, rows):
        with torch.autocast(self.x.device.type, self.cast):
            return F.mse_loss(self.model(self.x[rows]).float(), self.y[rows])


class Scaled(Autocast):
    cast = torch.float16

    def __init__(self, method, device, scale=256.0, **overrides):
        self.scaler = torch.amp.GradScaler(device.type, init_scale=scale, growth_interval=3)
        super().__init__(method, dtype=torch.float32, device=device, grad_scaler=self.scaler, **overrides)

    def backward(self, loss):
        self.scaler.scale(loss).backward()


def test_autocast_around_the_step_equals_autocast_inside_it(method, device):
    inside, around = (Autocast(method, dtype=torch.float32, device=device) for _ in range(2))
    with torch.autocast(device.type, torch.bfloat16):
        around.run(6)
    assert_near(around.weights(), inside.run(6).weights(), 1e-6)
    assert_near(inside.weights(), Loop(method, dtype=torch.float32, device=device).run(6).weights(), 0.05)


@pytest.mark.parametrize("loop_updates", [True, False])
@on_main_methods
def test_scaled_gradients_give_the_unscaled_weights_while_the_scale_grows(method, loop_updates):
    scaler = torch.amp.GradScaler("cpu", init_scale=256.0, growth_interval=3)
    loop = Loop(method, grad_scaler=scaler)
    loop.backward = lambda loss: scaler.scale(loss).backward()
    if "full_closure" in method.closures:
        loop.optimizer.full_closure = torchprox.full_pass(torch.arange(32).split(12), loop.loss)
    for _ in range(8):
        loop.step()
        if loop_updates:
            scaler.update()
    assert_near(loop.weights(), Loop(method).run().weights())
    assert scaler.get_scale() == 1024


@on_main_methods
def test_an_overflow_in_any_evaluation_skips_the_step_and_lowers_the_scale(method, device):
    if method.searches:
        pytest.skip("an overflow at a trial point only shortens the step")
    # With its usual eps, Adam takes a whole step along the rounding error of a tiny gradient.
    options = {"eps": 1e-2} if method.is_adaptive else {}
    loop = Scaled(method, device, scale=2.0**10, **options)
    plain = loop.loss
    loop.scaler.scale(torch.ones((), device=device))
    for _ in range(4):
        for target in range(1, 20):
            calls, before = [], everything(loop)
            loop.scaler.update(2.0**10)

            def loss(rows, calls=calls, target=target):
                calls.append(rows)
                return plain(rows) * (1e6 if len(calls) == target else 1)

            loop.loss = loss
            loop.step()
            if len(calls) < target:
                break
            assert_identical(everything(loop), before)
            loop.scaler.update()
            assert loop.scaler.get_scale() == 2.0**9
    assert loop.steps == 4
    assert_near(
        loop.weights(), Loop(method, dtype=torch.float32, device=device, **options).run(4).weights(), 0.01
    )


@pytest.mark.parametrize("backward_first", [True, False])
def test_the_scalers_own_step_cannot_drive_a_closure(method, backward_first):
    scaler, loop = torch.amp.GradScaler("cpu"), Loop(method).run(1)
    loop.backward, before = lambda loss: scaler.scale(loss).backward(), loop.weights()
    loop.closure()
    if not backward_first:
        loop.optimizer.zero_grad()
    with pytest.raises(RuntimeError, match="grad_scaler=scaler"):
        scaler.step(loop.optimizer, loop.closure)
    assert_identical(loop.weights(), before)


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("cls", [torchprox.ProxSGD, torchprox.ProxAdamW])
def test_without_a_closure_the_usual_scaler_loop_works(cls, told):
    def train(scaler):
        x, y = dataset()
        weight = torch.zeros(5, 3, dtype=torch.float64, requires_grad=True)
        optimizer = cls([weight], 0.1, grad_scaler=scaler if told else None)
        for factor in [1, torch.inf, 1, 1] if scaler.is_enabled() else [1, 1, 1]:
            optimizer.zero_grad()
            scaler.scale(factor * F.mse_loss(x @ weight, y)).backward()
            scaler.step(optimizer)
            scaler.update()
        return weight

    assert_near(train(torch.amp.GradScaler("cpu")), train(torch.amp.GradScaler("cpu", enabled=False)))


def test_a_scaler_that_the_closure_ignores_is_an_error(method):
    loop = Loop(method, grad_scaler=torch.amp.GradScaler("cpu"))
    before = everything(loop)
    with pytest.raises(RuntimeError, match="never scaled a loss"):
        loop.step()
    assert_identical(everything(loop), before)


@pytest.mark.parametrize("unscale_first", [False, True])
def test_two_closure_free_optimizers_share_a_scaler(unscale_first):
    scaler, (a, b) = torch.amp.GradScaler("cpu"), (torch.zeros(1, requires_grad=True) for _ in range(2))
    scaler.scale(torch.inf * a + b).backward()
    for optimizer in [torchprox.ProxSGD([x], 1.0, grad_scaler=scaler) for x in (a, b)]:
        if unscale_first:
            scaler.unscale_(optimizer)
        optimizer.step()
    scaler.update()
    assert (a.item(), b.item(), scaler.get_scale()) == (0, -1, 2**15)


def test_an_overflow_leaves_the_step_of_an_optimizer_that_shares_the_scaler():
    ours, theirs = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    scaler = torch.amp.GradScaler("cpu", init_scale=8.0)
    scaler.scale(theirs.sum()).backward()
    optimizer = torchprox.PStorm([ours], grad_scaler=scaler)  # kept alive, as the scaler knows it by its id
    optimizer.step(lambda: scaler.scale(torch.inf * ours.sum()).backward())
    scaler.step(torch.optim.SGD([theirs], 0.25))
    scaler.update()
    assert (ours.item(), theirs.item(), scaler.get_scale()) == (1.0, 0.75, 4.0)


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
