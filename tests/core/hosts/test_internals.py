"""What we assume of each private name of torch's."""

import re
import signal
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook
from torch.utils.data import DataLoader

from tests.compare import assert_identical
from tests.experiments.helpers import ROOT
from tests.table import BY_NAME, Loop
from torchprox.core.hosts import internals


def test_private_names_are_used_nowhere_else():
    private = re.compile(
        r"\btorch(\.\w+)*\._(?!foreach_|_)|from torch[\w.]* import .*\b_\w"
        r"|(?<!self)\._(version|buffers|modules)\b"
    )
    sources = (path for path in (ROOT / "torchprox").rglob("*.py") if path.name != "internals.py")
    found = [(path.name, line) for path in sources for line in path.read_text("utf-8").splitlines()]
    assert [each for each in found if private.search(each[1]) and "from torchprox" not in each[1]] == []


def test_every_kind_of_observer_shows():
    optimizer = torch.optim.SGD([torch.ones(1)])
    own = optimizer.register_step_pre_hook, optimizer.register_step_post_hook
    for register in (*own, register_optimizer_step_pre_hook, register_optimizer_step_post_hook):
        assert not internals.may_be_observed(optimizer)
        with register(print):
            assert internals.may_be_observed(optimizer)
    with torch.autograd.profiler.profile():
        assert internals.may_be_observed(optimizer)


def test_whatever_shares_a_tensors_memory_shows():
    alone, viewed, exported = (torch.ones(3) for _ in range(3))
    others = viewed[1:], exported.numpy()
    assert internals.own_their_memory([alone, viewed, exported, others[0], None]) == [True] + [False] * 4


def test_a_write_through_a_view_changes_the_version():
    tensor = torch.ones(3)
    before = internals.version(tensor)
    tensor[1:].zero_()
    assert internals.version(tensor) > before


def test_the_table_of_buffers_is_the_modules_own():
    norm = nn.BatchNorm1d(2, track_running_stats=False)
    assert internals.buffer_slots(norm)["running_mean"] is None
    internals.buffer_slots(norm)["running_mean"] = tensor = torch.ones(2)
    assert norm.running_mean is tensor
    assert internals.parameter_slots(norm)["weight"] is norm.weight


def test_the_scaler_counts_what_is_on_its_record():
    scaler, x = torch.amp.GradScaler("cpu", init_scale=8.0), torch.ones(1, requires_grad=True)
    assert internals.scale_tensor(scaler) is None
    scaler.scale(x.sum()).backward()
    scaler.unscale_(optimizer := torch.optim.SGD([x]))
    record = internals.scaler_records(scaler)[id(optimizer)]
    assert record["stage"].name == "UNSCALED"
    record["found_inf_per_device"] = {x.device: torch.ones(())}
    scaler.update()
    assert (internals.scale_tensor(scaler).item(), dict(internals.scaler_records(scaler))) == (4, {})


def test_a_persistent_loader_that_forgets_its_iterator_starts_another():
    loader = DataLoader(range(2), num_workers=1, persistent_workers=True)
    first = iter(loader)
    internals.forget_iterator(loader)
    assert iter(loader) is not first


def test_a_compiled_module_holds_its_source_and_the_plain_signal_module_agrees():
    layer = nn.Linear(1, 1)
    assert internals.uncompiled(torch.compile(layer, backend="eager")) is internals.uncompiled(layer) is layer
    assert internals.compiler_is_loaded()
    assert internals.signals.getsignal(internals.signals.SIGINT) == signal.getsignal(signal.SIGINT)


def test_a_dynamic_length_compiles_once():
    graphs = []
    double = torch.compile(
        lambda x: 2 * x, dynamic=False, backend=lambda graph, _: graphs.append(graph) or graph
    )
    internals.mark_length_dynamic(first := torch.ones(3))
    assert (double(first).sum(), double(torch.ones(5)).sum(), len(graphs)) == (6, 10, 1)


@pytest.mark.parametrize(
    ("owner", "name"), [(torch._C, "_storage_Use_Count"), (torch.autograd, "_profiler_enabled")]
)
def test_a_missing_shortcut_changes_no_result(owner, name, monkeypatch):
    expected = Loop(BY_NAME["PStorm"]).run(3).weights()
    monkeypatch.delattr(owner, name)
    assert_identical(Loop(BY_NAME["PStorm"]).run(3).weights(), expected)


def test_the_import_needs_none_of_them():
    script = """
import sys, torch
del torch._disable_dynamo, torch.autograd._profiler_enabled, torch.amp.grad_scaler.OptState
del sys.modules["torch.optim.optimizer"]._global_optimizer_pre_hooks, torch.nn.modules.batchnorm._NormBase
sys.modules["torch.utils._pytree"] = None
import torchprox
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
