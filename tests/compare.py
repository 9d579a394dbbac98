import copy
import io

import torch

from tests.table import DEVICE

_GENERATORS = [torch] if DEVICE == "cpu" else [torch, torch.get_device_module(DEVICE)]


def assert_identical(actual, expected):
    """Bit for bit, through nested containers."""
    if isinstance(expected, torch.Tensor):
        assert actual.dtype == expected.dtype
        assert torch.equal(actual, expected)
    elif isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for key in expected:
            assert_identical(actual[key], expected[key])
    elif isinstance(expected, list | tuple):
        for a, b in zip(actual, expected, strict=True):
            assert_identical(a, b)
    else:
        assert actual == expected


def assert_near(actual, expected, tolerance=1e-10):
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


def random_state():
    """That of the CPU, and of the stand-in for a GPU if the tests run there."""
    return [module.get_rng_state() for module in _GENERATORS]


def set_random_state(states):
    for module, state in zip(_GENERATORS, states, strict=True):
        module.set_rng_state(state)


def everything(loop):
    """A copy of all that a step may change."""
    return copy.deepcopy([loop.model.state_dict(), loop.optimizer.state_dict(), random_state()])


def through_a_file(data, **options):
    file = io.BytesIO()
    torch.save(data, file)
    file.seek(0)
    return torch.load(file, weights_only=True, **options)
