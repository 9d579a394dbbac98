import re
from dataclasses import replace

import pytest

from tests.experiments.helpers import LINEAR, ROOT, config, write
from torchprox.experiments import data
from torchprox.experiments.config import formulas, plan
from torchprox.experiments.config.schema import DataConfig
from torchprox.experiments.errors import RunError
from torchprox.experiments.training.loop import Training

DOCUMENTED = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/command-line.md").read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("path", sorted((ROOT / "configs").rglob("*.toml")), ids=lambda path: path.name)
def test_every_shipped_config_builds_its_runs(path):
    runs = {(run.panel, run.series): run.config for run in plan.load(path).runs}
    loaded = {}
    for settings in runs.values():
        small = replace(settings, data=DataConfig("synthetic", rows=20_000, features=4, unit_rows=True))
        key = (settings.problem.name, settings.precision)
        if key not in loaded:
            loaded[key] = data.load(small)
            loaded[key].train.features[:] = abs(loaded[key].train.features)  # as non-negative PCA expects
        assert not Training(small, loaded[key]).finished


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_a_config_saved_on_windows_reads_the_same(encoding, tmp_path):
    path = tmp_path / "saved.toml"
    path.write_bytes(("# café\n" + LINEAR.read_text()).replace("\n", "\r\n").encode(encoding))
    assert config(path=path) == config()


def test_the_documented_run_loads():
    (run,) = plan.load(write(DOCUMENTED[0])).runs
    assert (run.folder, run.config.epochs) == ("", 50)


def test_sweeps_make_panels_series_and_seeds():
    runs = plan.load(write(DOCUMENTED[1])).runs
    assert len(runs) == 18
    assert [(run.panel, run.series) for run in runs[::3]] == [
        (panel, series)
        for panel in ("a9a", "w8a")
        for series in ("mS2GD", "VM-SVRG batch_size=4", "VM-SVRG batch_size=16")
    ]
    named = {run.folder: run.config for run in runs}
    assert named["mS2GD_a9a_seed=1"].optimizer["lr"] == "1 / L"
    assert named["mS2GD_w8a_seed=1"].optimizer["lr"] == "4 / L"
    assert named["mS2GD_w8a_seed=1"].optimizer["epoch_draw"] == "uniform"
    assert named["VM-SVRG_w8a_seed=2_batch_size=16"].batch_size == 16


def test_the_command_line_pins_a_swept_key_and_wins_over_when():
    runs = plan.load(write(DOCUMENTED[1]), ["data.file=rcv1", "seed=7", "optimizer.lr=.5"]).runs
    assert len(runs) == 3
    assert {(r.panel, r.config.data.file, r.config.seed, r.config.optimizer["lr"]) for r in runs} == {
        ("rcv1", "rcv1", 7, 0.5)
    }


def test_other_data_inherits_no_files():
    path = write("data = { file = 'a9a', test_file = 'a9a.t', validation = 0.1 }")
    assert config("data.file=w8a", path=path).data == DataConfig("libsvm", "w8a", validation=0.1)
    assert config("data.name=mnist", path=path).data == DataConfig("mnist", validation=0.1)
    assert config("data.file=w8a").data.name == "libsvm"


def test_a_sweep_over_tables_changes_keys_together():
    sweep = "sweep.size=[{name='small', data.rows=10, prox.l1=1}, {name='large', data.rows=20, prox.l1=2}]"
    runs = plan.load(LINEAR, [sweep]).runs
    assert [(run.series, run.config.data.rows, run.config.prox["l1"]) for run in runs] == [
        ("ProxLSVRG small", 10, 1),
        ("ProxLSVRG large", 20, 2),
    ]


def test_another_optimizer_inherits_no_keys_and_a_preset_fixes_its_batch():
    settings = config("optimizer.lr=0.5", "optimizer.name=ProxGD", "prox=false")
    assert (settings.optimizer, settings.batch_size, settings.prox) == (
        {"name": "ProxSGD", "lr": 0.5},
        "n",
        None,
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[runs]]\nseed = 1\n[[runs]]\nseed = 2", "its own name"),
        ("[[run]]\nseed = 1", "did you mean 'runs'"),
        ("[runs]\nseed = 1", "list of tables"),
        ("sweep.seed = 3", "must be a list"),
        ("sweep.seed = [1, 1]", "twice"),
        ("sweep.seed = [1, 2]\nwhen.'seed=3'.epochs = 2", "unknown label"),
        ("[[runs]]\nname = 'a'\n[[runs]]\nname = 'b'\nepochs = 0", "run b: epochs must be positive"),
        ("epochs = ", "not valid TOML"),
        ("", "no settings"),
    ],
)
def test_a_faulty_config_is_explained(text, message):
    with pytest.raises(RunError, match=message):
        plan.load(write(text))


def test_formulas():
    variables = {"n": lambda: 1000, "b": lambda: 8}
    assert formulas.evaluate("key", "1 - 1 / sqrt(b + 1) * -2 ** 2", variables) == pytest.approx(7 / 3)
    assert formulas.count("key", "0.11 * n / b", variables) == 14
    assert formulas.count("key", "b / n", variables) == 1


@pytest.mark.parametrize(
    "text", ["print(1)", "n.real", "1 / 0", "9 ** 9 ** 9", "2 ^ 3", "1 +", "m", "sqrt(-1)"]
)
def test_a_formula_is_only_finite_arithmetic(text):
    with pytest.raises(RunError, match="key = "):
        formulas.evaluate("key", text, {"n": lambda: 1})
