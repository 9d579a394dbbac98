import gc
import os
from pathlib import Path

import pytest
import torch

from tests.table import DEVICE, METHODS

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()
if DEVICE != "cpu":
    DEVICES = [DEVICE]

torch.set_num_threads(1)
gc.set_threshold(20_000)


def pytest_collection_finish():
    """Spare the collector from walking the millions of objects that the libraries' imports leave."""
    gc.freeze()


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def real_data():
    """The folder that holds MNIST/raw and libsvm."""
    root = os.environ.get("TORCHPROX_DATA")
    if not root:
        pytest.skip("TORCHPROX_DATA is not set")
    return Path(root).resolve()


@pytest.fixture(params=METHODS, ids=lambda method: method.name)
def method(request):
    return request.param


@pytest.fixture
def fresh_accelerate():
    """Accelerate keeps its settings in process-wide singletons."""
    from accelerate.state import AcceleratorState, GradientState

    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()
