import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from tests.experiments.helpers import FIXTURES, LINEAR, ROOT, metrics, sets, weights, write
from tests.torchrun import on_two_ranks
from torchprox.experiments.output import storage

pytestmark = pytest.mark.usefixtures("no_plots")
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}


def test_kill_9_then_resume(run):
    arguments = [LINEAR, "--epochs", "25", "--out"]
    command = [sys.executable, "-m", "torchprox", "run", *arguments, "killed"]
    with subprocess.Popen(command, env=ENVIRONMENT, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not Path("killed/checkpoint.pt").exists():
            time.sleep(0.002)
        process.kill()
    assert Path("killed/checkpoint.pt").exists()
    assert not Path("killed/metrics.json").exists()
    run(*arguments, "killed", "--resume"), run(*arguments, "whole")
    assert torch.equal(weights("killed"), weights("whole"))


def test_an_interruption_at_every_write_of_a_comparison(run, monkeypatch):
    arguments = [LINEAR, *sets("sweep.seed=[0, 1]", "epochs=2"), "--out"]
    replace, writes = Path.replace, []

    def failing(path, target):
        writes.append(target)
        if len(writes) == fail_at:
            raise KeyboardInterrupt
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", failing)
    fail_at = 0
    run(*arguments, "whole")
    total = len(writes)
    for fail_at in range(1, total + 1):
        writes.clear()
        hint = run(*arguments, fail_at, status=130)
        assert "--resume" in hint
        assert hint.count("\n") == 1
        run(*arguments, fail_at, "--resume")
        assert sum(path.name == "checkpoint.pt" for path in writes) <= 5  # at most one epoch is repeated
        assert len(metrics(str(fail_at))["runs"]) == 2
        for name in ("ProxLSVRG_seed=0", "ProxLSVRG_seed=1"):
            assert torch.equal(weights(f"{fail_at}/{name}"), weights(f"whole/{name}"))


def test_more_epochs_continue_a_finished_run(run):
    run(LINEAR, "--out", "whole", "--epochs", 5)
    run(LINEAR, "--out", "parts"), run(LINEAR, "--out", "parts", "--epochs", 5, "--resume")
    assert torch.equal(weights("parts"), weights("whole"))
    assert len(metrics("parts")["history"]) == 6


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ([], ["prox.l1=0.5"], "prox.l1 was 0.02 and is now 0.5"),
        ([], ["epochs=2"], "epochs was 3 and is now 2"),
        (["schedule=cosine"], ["epochs=4"], "depends on it"),
        (["optimizer.lr=1/steps"], ["epochs=4"], "depends on it"),
    ],
)
def test_other_settings_are_refused(run, first, second, message):
    run(LINEAR, "--out", "out", *sets(*first))
    assert message in run(LINEAR, "--out", "out", "--resume", *sets(*first, *second), status=1)


def test_other_data_is_refused(run):
    arguments = [LINEAR, "--out", "out", "--resume", *sets("data.name=libsvm", "data.file=rows")]
    write("1 1:1\n0 2:1\n", "rows"), run(*arguments)
    write("0 1:1\n1 2:1\n", "rows")
    assert "the data was" in run(*arguments, status=1)


def test_a_damaged_or_newer_checkpoint_is_refused_and_kept(run):
    run(LINEAR, "--out", "out")
    path = Path("out/checkpoint.pt")
    sound = path.read_bytes()
    flipped = sound.replace(weights("out").numpy().tobytes(), bytes(48))
    for content in (b"", sound[: len(sound) // 2], flipped):
        path.write_bytes(content)
        assert "corrupt" in run(LINEAR, "--out", "out", "--resume", status=1)
        assert path.read_bytes() == content
    torch.save({"format": storage.FORMAT + 1}, path)
    assert "upgrade torchprox" in run(LINEAR, "--out", "out", "--resume", status=1)


def test_files_of_format_1_still_open(run):
    """The fixture is one epoch of linear.toml. Add a folder for a new format, and keep this one."""
    shutil.copytree(FIXTURES / "format1", "old")
    run(LINEAR, "--out", "old", "--resume"), run(LINEAR, "--out", "new")
    assert metrics("old")["history"][:2] == metrics(FIXTURES / "format1")["history"]
    torch.testing.assert_close(weights("old"), weights("new"))


def test_torchrun_matches_one_process(run):
    path = write(
        LINEAR.read_text().replace("rows = 100", "rows = 97")
        + """
[[runs]]
name = "network"
problem.name = "mlp"
dtype = "float64"
batch_size = 15
optimizer = { name = "HybridSGD", lr = 0.1, momentum = 0.9 }
prox.l1 = 1e-3
[[runs]]
name = "newton"
optimizer = { name = "ProxLBFGS", lr = 0.2, refresh_prob = 0.3, pair_interval = 3 }
sampling = { order = "importance", hessian_size = 31, snapshot_size = 51 }
[[runs]]
name = "saga"  # its last part has one row, which leaves a rank with none
optimizer = { name = "ProxLBFGS", lr = 0.1, estimator = "saga" }
"""
    )
    assert on_two_ranks("-m", "torchprox", "run", path).count("Saved in") == 1
    run(path, "--out", "one")
    for name in ("network", "newton", "saga"):
        two, one = f"runs/config-1/{name}", f"one/{name}"
        torch.testing.assert_close(weights(two), weights(one), rtol=0, atol=1e-7)
        for key in ("passes", "objective", "stationarity"):
            assert metrics(two)["final"][key] == pytest.approx(metrics(one)["final"][key], abs=1e-7)
