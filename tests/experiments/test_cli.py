import importlib.util
import sys
from pathlib import Path

import pytest
import torch

from tests.experiments.helpers import LINEAR, metrics, sets, weights, write, write_mnist
from torchprox.experiments.output import storage

COMPARISON = (
    LINEAR.read_text()
    + """
sweep.seed = [0, 1]
[[runs]]
name = "wild"
optimizer = { name = "ProxSGD", lr = 1e9 }
prox = false
[[runs]]
name = "calm"
"""
)


def test_with_no_arguments_it_trains_a_sparse_network(run):
    out = run()
    assert "digits that scikit-learn bundles" in out
    folder = Path("runs/digits-1")
    assert {path.name for path in folder.iterdir()} == {
        "checkpoint.pt",
        "metrics.json",
        "model.pt",
        "plot.png",
    }
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")
    result, flat = metrics(folder), weights(folder)
    assert result["final"]["test_accuracy"] >= 0.95
    assert result["final"]["density"] == pytest.approx(flat.count_nonzero() / len(flat))
    assert result["final"]["density"] <= 0.5
    last = [record["density"] for record in result["history"][-5:]]
    assert result["last_five"]["density"] == pytest.approx(sum(last) / 5)
    assert f"{100 * sum(last) / 5:.2f}" in out
    assert len(result["layer_density"]) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (sets("epoch=3"), "did you mean 'epochs'"),
        (sets("data.row=3"), "did you mean 'data.rows'"),
        (sets("optimizer.refresh=1"), "did you mean 'optimizer.refresh_prob'"),
        (sets("optimizer.name=pstrom"), "did you mean 'PStorm'"),
        (sets("optimizer.name=SpiderBoost"), "optimizer.lr is missing"),
        (sets("epochs=many"), "epochs must be a whole number, got 'many'"),
        (sets("epochs=true"), "epochs must be a whole number"),
        (sets("data=3"), "data must be a table"),
        (sets("batch_size=0"), "batch_size must be positive"),
        (sets("optimizer.lr=-1"), "lr must be"),
        (sets("optimizer.lr=fast"), "lr must be"),
        (sets("optimizer.lr=1/K"), "unknown variable 'K'"),
        (sets("prox.l1=-1"), "l1 must be"),
        (sets("sweep.optimizer.lr=[0.1, -1]"), "run ProxLSVRG_lr=-1"),
        (sets("problem.name=mlp"), "no Lipschitz constants"),
        (sets("problem.name=sigmoid_svm", "stop.gap=1e-6"), "give problem.optimum"),
        (sets("data.validation=100"), "holds out 100 of 100"),
        (sets("data.name=mnist"), "--download"),
        (sets("data.name=libsvm", "data.file=a9a"), "a9a is missing"),
        (sets("epochs"), "KEY=VALUE"),
        (["--device", "cuda:99"], "device 'cuda:99' is not available"),
        (["--device", "gpu"], "device 'gpu' is not available"),
        (["--only", "x"], "matches no run"),
        (["--out", LINEAR], "is a file"),
    ],
)
def test_bad_input_gives_one_message_and_writes_nothing(run, arguments, message):
    error = run(LINEAR, *arguments, status=1)
    assert message in error
    assert error.count("\n") == 1
    assert not list(Path().iterdir())


def test_a_missing_config_or_extra_is_explained(run, monkeypatch):
    assert "cannot read absent.toml" in run("absent.toml", status=1)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert importlib.util.find_spec("matplotlib") is None
    assert "pip install '.[experiments]'" in run(status=1)


def test_only_the_download_flag_downloads(run, monkeypatch, no_plots):
    calls = []
    monkeypatch.setattr("torchvision.datasets.MNIST", lambda root, download: calls.append(write_mnist(root)))
    arguments = [*sets("data.name=mnist", "data.validation=10"), "--epochs", 1]
    run(*arguments, status=1)
    assert not calls
    for _ in range(2):
        out = run(*arguments, "--download")
    assert len(calls) == 1
    assert "validation accuracy" in out
    assert "test" not in out


def test_an_earlier_run_is_kept_unless_overwriting_is_asked_for(run, no_plots):
    run(LINEAR, "--out", "out")
    before, _ = weights("out"), write("mine", "out/notes.txt")
    assert "--overwrite" in run(LINEAR, "--out", "out", "--seed", 1, status=1)
    assert "does not make" in run(write(COMPARISON), "--out", "out", status=1)
    run(LINEAR, "--out", "out", "--overwrite", *sets("optimizer.lr=-1"), status=1)
    assert torch.equal(weights("out"), before)
    run(LINEAR, "--out", "out", "--seed", 1, "--overwrite")
    assert not torch.equal(weights("out"), before)
    assert Path("out/notes.txt").read_text() == "mine"


def test_the_default_folder_is_fresh_and_resume_finds_the_latest(run, no_plots):
    run(LINEAR), run(LINEAR), run(LINEAR, "--resume", "--epochs", 4)
    assert [metrics(folder)["final"]["epoch"] for folder in sorted(Path("runs").iterdir())] == [3, 4]


@pytest.mark.skipif(sys.platform == "win32", reason="folders are not locked there")
def test_two_processes_cannot_train_in_one_folder(run):
    with storage.locked(Path("out")):
        assert "another process" in run(LINEAR, "--out", "out", status=1)


def test_a_drawn_output_iterate_is_what_is_saved_and_reported(run, no_plots):
    run(LINEAR, "--out", "last"), run(LINEAR, "--out", "drawn", *sets("optimizer.output=uniform"))
    assert not torch.equal(weights("drawn"), weights("last"))
    assert metrics("drawn")["final"]["objective"] != metrics("drawn")["history"][-1]["objective"]


def test_divergence_is_an_error(run):
    assert "diverged in epoch 1" in run("--out", "out", *sets("optimizer.lr=1e8", "prox=false"), status=1)
    assert metrics("out")["status"] == "diverged"
    assert not Path("out/model.pt").exists()


def test_a_comparison_goes_on_past_divergence_and_averages_seeds(run):
    assert "2 of 4 runs diverged" in run(write(COMPARISON), "--out", "out", status=1)
    wild, calm = metrics("out")["rows"]
    first, second = (metrics(f"out/calm_seed={seed}")["final"]["objective"] for seed in (0, 1))
    assert first != second
    assert calm["final"]["objective"] == pytest.approx((first + second) / 2)
    assert wild["diverged"] == 2
    assert "wild (2 of 2 diverged)" in Path("out/table.md").read_text("utf-8")
    assert Path("out/plot.png").read_bytes().startswith(b"\x89PNG")


def test_only_divides_a_comparison(run, no_plots):
    path = write(COMPARISON)
    assert run(path, "--list", "--only", "calm").split() == ["calm_seed=0", "calm_seed=1"]
    longer = ["--list", "--set", "sweep.seed=[1, 10]", "--only"]
    assert run(path, *longer, "calm_seed=1").split() == ["calm_seed=1", "calm_seed=10"]
    assert run(path, *longer, "calm_seed=1$").split() == ["calm_seed=1"]
    assert run(path, *longer, "calm_seed=1?").split() == ["calm_seed=10"]
    assert "1 of 4 runs are done" in run(path, "--out", "out", "--only", "calm*=1")
    assert "2 of 4 runs are done" in run(path, "--out", "out", "--only", "calm*=0")
    assert "earlier run" in run(path, "--out", "out", status=1)
    assert not Path("out/wild_seed=0").exists()


def test_a_sum_of_operators_trains_as_the_one_that_it_adds_up_to(run):
    terms = '[{ name = "L1", weight = 2e-2 }, { name = "ElasticNet", l1 = 0, l2 = 1e-2 }]'
    run(LINEAR, "--out", "sum", *sets(f'prox={{ name = "Sum", terms = {terms} }}'))
    run(LINEAR, "--out", "net")
    torch.testing.assert_close(weights("sum"), weights("net"))
    assert weights("sum").any()
