import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import torchprox
from tests.compare import assert_identical, everything, set_random_state, through_a_file
from tests.table import BY_NAME, Loop, noisy_mlp
from torchprox.prox import L1, Box


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16], ids=str)
def test_a_run_resumes_bit_for_bit_from_any_step(method, dtype):
    loop, saved = Loop(method, noisy_mlp, dtype=dtype), []
    for _ in range(6):
        saved.append(through_a_file(everything(loop)))
        loop.step()
    expected = everything(loop)
    for done, (weights, state, random_state) in list(enumerate(saved))[:: 1 if dtype is torch.float64 else 3]:
        resumed = Loop(method, noisy_mlp, dtype=dtype, lr=7.0, prox=Box(0, 1), seed=5)
        resumed.model.load_state_dict(weights)
        resumed.optimizer.load_state_dict(state_dict=state)
        set_random_state(random_state)
        assert_identical(everything(resumed.run(6 - done)), expected)


def test_loading_shares_no_memory_with_the_source(method):
    source, target = Loop(method).run(3), Loop(method)
    before = copy.deepcopy(source.optimizer.state_dict())
    target.optimizer.load_state_dict(source.optimizer.state_dict())
    target.run(3)
    assert_identical(source.optimizer.state_dict(), before)


def test_a_checkpoint_follows_the_parameters_device_and_dtype(method, device):
    saved = through_a_file(Loop(method).run(3).optimizer.state_dict())
    for target in (device, torch.device("meta")):
        loop = Loop(method, dtype=torch.float32, device=target)
        loop.optimizer.load_state_dict(saved)
        tensors = [v for state in loop.optimizer.state.values() for v in state.values() if torch.is_tensor(v)]
        assert {(tensor.device.type, tensor.dtype) for tensor in tensors} == {(target.type, torch.float32)}


def test_state_follows_a_model_that_is_converted_mid_run(method):
    loop = Loop(method, dtype=torch.float32).run(3)
    loop.model.double()
    loop.x, loop.y = loop.x.double(), loop.y.double()
    state = loop.run(3).optimizer.state[loop.model[0].weight]
    assert {value.dtype for value in state.values() if torch.is_tensor(value)} == {torch.float64}


def test_a_foreign_checkpoint_is_refused_with_the_optimizer_unchanged(method):
    loop = Loop(method).run(3)
    newer = copy.deepcopy(loop.optimizer.state_dict())
    newer["param_groups"][0]["format"] += 1
    damaged = copy.deepcopy(loop.optimizer.state_dict())
    del damaged["state"][3][next(key for key in damaged["state"][3] if key not in ("step", "used"))]
    invalid = copy.deepcopy(loop.optimizer.state_dict())
    invalid["param_groups"][0]["weight_decay"] = -1.0

    def wider():
        return nn.Sequential(nn.Linear(5, 7), nn.Tanh(), nn.Linear(7, 3))

    other = BY_NAME["ProxSGD" if method.cls is torchprox.PStorm else "PStorm"]
    cases = {
        "method": Loop(other).run(1).optimizer.state_dict(),
        "format version": torch.optim.SGD(loop.model.parameters()).state_dict(),
        r"shape \(7, 5\)": Loop(method, wider).optimizer.state_dict(),
        "2 parameter groups": Loop(
            method, params=lambda m: torchprox.param_groups(m, None)
        ).optimizer.state_dict(),
        "6 parameters": Loop(method, noisy_mlp).optimizer.state_dict(),
        "upgrade torchprox": newer,
        "lacks": damaged,
        "weight_decay": invalid,
        "not an optimizer": loop.model.state_dict(),
    }
    before = everything(loop)
    for message, saved in cases.items():
        with pytest.raises(ValueError, match=message):
            loop.optimizer.load_state_dict(saved)
        assert_identical(everything(loop), before)


def test_a_users_hook_is_left_out_and_kept_on_loading(method):
    saved = through_a_file(Loop(method, prox=lambda x, step: x).run(1).optimizer.state_dict())
    own = Loop(method, prox=lambda x, step: None).optimizer
    hook = own.param_groups[0]["prox"]
    own.load_state_dict(saved)
    assert own.param_groups[0]["prox"] is hook
    with pytest.warns(UserWarning, match="your own callable"):
        Loop(method, prox=None).optimizer.load_state_dict(saved)


def test_numpy_settings_and_tensor_operators_are_saved_as_plain_data(method):
    prox = L1(torch.rand(5))
    optimizer = Loop(
        method, params=lambda m: [m[0].weight], prox=prox, weight_decay=np.float32(0.5)
    ).optimizer
    optimizer.param_groups[0]["lr"] = np.float64(0.25)
    fresh = Loop(method, params=lambda m: [m[0].weight]).optimizer
    fresh.load_state_dict(through_a_file(optimizer.state_dict()))
    assert [fresh.param_groups[0][key] for key in ("lr", "weight_decay", "prox")] == [0.25, 0.5, prox]


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["deepcopy", "pickle"]
)
def test_a_copy_continues_once_its_closures_are_set(method, duplicate):
    original, twin = Loop(method).run(3), Loop(method)
    twin.model, twin.optimizer = duplicate((original.model, original.optimizer))
    for name in method.closures:
        assert getattr(twin.optimizer, name) is None
        setattr(twin.optimizer, name, twin.closures()[name])
    assert_identical(twin.run(5).weights(), original.run(5).weights())


def test_state_dict_hooks(method):
    optimizer, calls = Loop(method).optimizer, []
    optimizer.register_state_dict_post_hook(
        lambda _, saved: {**saved, "extra": saved["param_groups"][0]["prox"]}
    )
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: calls.append(saved.pop("extra")))
    optimizer.register_load_state_dict_post_hook(lambda _: calls.append("loaded"))
    optimizer.load_state_dict(optimizer.state_dict())
    assert calls == [{"name": "L1", "weight": 0.02}, "loaded"]
