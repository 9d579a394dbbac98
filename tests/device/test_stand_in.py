"""Running tests on a stand-in for a GPU, which needs a process of its own."""

import os
import subprocess
import sys

import pytest

from tests.device import stand_in
from tests.experiments.helpers import ROOT

pytestmark = pytest.mark.skipif(not stand_in.SUPPORTED, reason="this torch has no Python backends")
TESTS = [
    "tests/contract",
    "tests/device/on_device.py",
    "tests/sparsity/test_sparsify.py",
    "tests/sparsity/test_prune.py::test_a_network_stays_far_closer_than_by_magnitude",
]
THREE_METHODS = "(ProxShampoo or ProxAdamW or VMSVRG-untuned) and not (fused or corrected)"
CHOSEN = f"(not contract or ({THREE_METHODS})) and not (real_models or ours_end or outlives or rarely)"


def test_on_the_stand_in():
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", *TESTS, "-k", CHOSEN]
    environment = os.environ | {"TORCHPROX_STAND_IN": "1"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:]
