import os
import random
import signal

import pytest
import torch

from tests.compare import assert_identical, everything
from tests.table import Loop, noisy_mlp
from torchprox.core.step import Step
from torchprox.prox import L1

FAULTS = [KeyboardInterrupt, torch.OutOfMemoryError, ValueError, float("nan"), float("inf")]


def test_a_fault_at_any_closure_call_changes_nothing_and_the_retry_is_exact(method, device):
    options = dict(dtype=torch.float32 if device.type == "mps" else torch.float64, device=device)
    expected = everything(Loop(method, noisy_mlp, **options).run(6))
    loop, choose = Loop(method, noisy_mlp, **options), random.Random(0)
    plain_loss, faulty = loop.loss, set()

    def attempt(target, fault):
        """Try a step whose ``target``-th closure call goes wrong, if it has that many."""
        calls = []

        def loss(rows):
            calls.append(rows)
            value = plain_loss(rows)
            if len(calls) != target:
                return value
            if isinstance(fault, float):
                return value * fault
            value.backward()
            raise fault

        loop.loss = loss
        raised = FloatingPointError if isinstance(fault, float) else fault
        try:
            loop.step()
        except raised:
            assert_identical(everything(loop), before)
            faulty.add(target)
            return False
        assert len(calls) < target
        return True

    errors = [fault for fault in FAULTS if not isinstance(fault, float)]
    first, second = (errors, errors) if method.searches else (FAULTS[:3], FAULTS[3:])
    for _ in range(6):
        before, target = everything(loop), 1
        while not (attempt(target, choose.choice(first)) or attempt(target, choose.choice(second))):
            target += 1
    assert_identical(everything(loop), expected)
    assert len(faulty) > method.needs_closure


def test_a_prox_that_fails_half_way_changes_nothing(method):
    countdown = [-1]

    def hook(x, step):
        x.copy_(L1(0.02)(x, step))
        countdown[0] -= 1
        if countdown[0] == 0:
            raise MemoryError

    expected, loop = everything(Loop(method, prox=hook).run(4)), Loop(method, prox=hook)
    for _ in range(4):
        before, countdown[0] = everything(loop), 3
        with pytest.raises(MemoryError):
            loop.step()
        assert_identical(everything(loop), before)
        loop.step()
    assert_identical(everything(loop), expected)


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_while_the_weights_are_written_waits_for_the_end_of_the_step(method, monkeypatch):
    expected, loop = everything(Loop(method).run(2)), Loop(method).run(1)

    def interrupted_commit(self, commit=Step.commit):
        signal.raise_signal(signal.SIGINT)
        commit(self)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(Step, "commit", interrupted_commit)
    try:
        with pytest.raises(KeyboardInterrupt):
            loop.step()
    finally:
        signal.signal(signal.SIGINT, previous)
    assert_identical(everything(loop), expected)


def test_without_the_finite_check_a_nan_goes_through(method):
    if method.searches:
        pytest.skip("a line search reads the loss in any case")
    loop = Loop(method, check_finite=False, prox=None)
    loop.backward = lambda loss: (loss * torch.nan).backward()
    assert loop.run(1).model[0].weight.isnan().any()


def test_huge_finite_gradients_pass_the_check_and_are_clipped(method):
    if method.searches:
        pytest.skip("it takes no clip")
    loop = Loop(method, dtype=torch.float32, max_grad_norm=1.0, prox=None)
    loop.on_call = lambda name: [p.grad.fill_(1e38) for p in loop.model.parameters()]
    before = loop.weights()
    moves = torch.cat([(old - new).flatten() for old, new in zip(before, loop.run(1).weights(), strict=True)])
    # SEGA moves only the coordinates that it has drawn.
    moved = moves[moves != 0] if method.name.endswith("sega") else moves
    lr = loop.optimizer.step_size / (4 ** (1 / 3) if method.name == "PStorm" else 1)
    assert len(moved) > len(moves) / 4
    expected = lr if method.is_adaptive else lr / len(moved) ** 0.5
    torch.testing.assert_close(moved, torch.full_like(moved, expected), rtol=1e-4, atol=1e-7)
