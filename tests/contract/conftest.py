"""Every contract test runs on every method, and for some also on the fused path.

Compiling each form of the update takes seconds, so by default the fused kernels run as plain Python here, and
test_fused.py compiles a few. With TORCHPROX_INDUCTOR=1 they are all compiled.
"""

import dataclasses
import os

import pytest

from tests.table import METHODS, Loop, some_methods
from torchprox.core.update import compiled, fused

FUSED = some_methods(["PStorm", "ProxAdamW", "VMSVRG-untuned", "GIProxSVRG", "HybridSGD"])
"""One of each kind of update. For the other methods, test_fused.py compares the two paths' weights."""
CASES = [(method, False) for method in METHODS] + [(method, True) for method in FUSED]
UNCOMPILED = {}


@pytest.fixture(params=CASES, ids=lambda case: case[0].name + "-fused" * case[1])
def method(request, monkeypatch):
    chosen, is_fused = request.param
    monkeypatch.setattr(Loop, "notes_points", True)
    if is_fused:
        monkeypatch.setattr(fused, "_warn_once", lambda error: pytest.fail(f"did not compile: {error}"))
        if not os.environ.get("TORCHPROX_INDUCTOR"):
            monkeypatch.setattr(fused, "_kernels", UNCOMPILED)
            monkeypatch.setattr(compiled, "compile_kernel", lambda function, like: function)
    return dataclasses.replace(chosen, settings={**chosen.settings, "fused": is_fused})
