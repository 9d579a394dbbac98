"""Running tests on a stand-in for a GPU, which needs a process of its own."""

import os
import subprocess
import sys

import pytest

from tests.device import stand_in
from tests.experiments.helpers import ROOT

pytestmark = pytest.mark.skipif(not stand_in.SUPPORTED, reason="this torch has no Python backends")
SUITES = {
    "contract": [
        "tests/contract",
        "-k",
        "(PStorm or ProxAdamW or VMSVRG-untuned) and not (fused or PStorm-adam or corrected)",
    ],
    "the rest": [
        "tests/device/on_device.py",
        "tests/sparsity/test_sparsify.py",
        "tests/sparsity/test_prune.py::test_a_network_stays_far_closer_than_by_magnitude",
        "-k",
        "not (real_models or ours_end or outlives or rarely)",
    ],
}


@pytest.mark.parametrize("name", SUITES)
def test_on_the_stand_in(name):
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", *SUITES[name]]
    environment = os.environ | {"TORCHPROX_STAND_IN": "1"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:]
