"""Files, names and requests as people really make them."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torchprox
from tests.experiments.helpers import LINEAR, ROOT, config, metrics, sets, write
from torchprox.experiments import data, limits
from torchprox.experiments.cli import main
from torchprox.experiments.config import plan
from torchprox.experiments.errors import RunError
from torchprox.experiments.terminal import Note

ROWS = "1 1:1 2:2\n-1 1:3 3:1\n1 1:1 3:2\n-1 1:2 2:5\n"


def loaded(*assignments):
    return data.load(config("data.file=rows", *assignments))


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(("name", "epochs"), [("rows", 3), ("rows.t", 3), ("rows", 2)])
def test_resuming_notices_any_change_in_the_data(run, name, epochs):
    write(ROWS, "rows"), write(ROWS, "rows.t")
    arguments = [LINEAR, "--out=out", *sets("data.file=rows")]
    run(*arguments, "--epochs=2")
    write(ROWS.replace(":5", ":6"), name)
    assert "the data was" in run(*arguments, "--resume", f"--epochs={epochs}", status=1)


def test_a_test_file_with_other_numbering_is_refused_until_the_shift_is_given():
    write(ROWS, "rows"), write("1 0:1 1:2\n-1 0:3 2:1\n", "rows.t")
    with pytest.raises(RunError, match=r"data\.test_shift = 1"):
        loaded()
    assert loaded("data.test_shift=1").held_out.features.tolist() == [[1, 2, 0], [3, 0, 1]]
    with pytest.raises(RunError, match=r"data\.test_shift = -1"):
        loaded("data.file=rows.t", "data.test_file=rows")


@pytest.mark.parametrize("title", ["Survey: March", "2024", "Results\n\nof 2024"])
def test_a_title_is_passed_over_with_a_note(title):
    write(f"{title}\n{ROWS}", "rows")
    with pytest.warns(Note, match="taken for a title"):
        assert loaded().train.labels.tolist() == [1, -1, 1, -1]


def test_a_first_row_without_features_is_no_title():
    write(f"-1\n{ROWS}", "rows")
    assert len(loaded().train.labels) == 5


def test_a_path_means_that_file_and_a_shadowed_name_draws_a_note(monkeypatch):
    Path("data").mkdir()
    write(ROWS, "rows"), write(2 * ROWS, "data/rows")
    monkeypatch.setenv("HOME", str(Path.cwd()))
    assert [len(loaded(f"data.file={name}").train.labels) for name in ("./rows", "~/ROWS")] == [4, 4]
    with pytest.warns(Note, match=r"\./rows"):
        assert len(loaded().train.labels) == 8


@pytest.mark.parametrize("labels", [np.arange(40) / 7, np.arange(40) * 1000], ids=["real", "whole"])
def test_regression_targets_are_refused_by_the_network(labels):
    write("".join(f"{label} 1:1\n" for label in labels), "rows")
    with pytest.raises(RunError, match="regression"):
        loaded("problem.name=mlp")


@pytest.mark.usefixtures("no_plots")
def test_rows_with_other_settings_are_told_apart(run):
    arguments = [LINEAR, "--out=out", *sets("sweep.seed=[0, 1]", "epochs=1")]
    run(*arguments)
    run(*arguments, "--overwrite", "--only=seed=1", *sets("batch_size=4"))
    assert [(row["seeds"], "batch_size=4" in row["series"]) for row in metrics("out")["rows"]] == [
        (1, False),
        (1, True),
    ]


def test_names_stay_text_in_tables_plots_and_folders(run):
    names = ["_a|b* $\\\\x$ <i>", "table.md", "x" * 300, "up\\u001b[2J\\nline"]
    write(LINEAR.read_text() + "".join(f'\n[[runs]]\nname = "{name}"' for name in names))
    printed = run("config.toml", "--out=out", "--epochs=1")
    rows = [line for line in Path("out/table.md").read_text().splitlines() if line.startswith("|")]
    assert rows[2].startswith(r"| \_a\|b\* \$\\x\$ \<i> ")
    assert {row.replace(r"\|", "").count("|") for row in rows} == {rows[0].count("|")}
    assert "\x1b" not in printed
    assert len(list(Path("out").glob("*/model.pt"))) == 4


def test_any_letter_case():
    typed = config(
        "SCHEDULE=Cosine", "Optimizer.Name=ms2gd", "optimizer.LR=1 / SQRT(l)", "Measure.Stationarity=FALSE"
    )
    assert typed == config(
        "schedule=cosine", "optimizer.name=mS2GD", "optimizer.lr=1 / SQRT(l)", "measure.stationarity=false"
    )


@pytest.mark.parametrize(
    ("title", "encoding"), [("Привет", "cp1251"), ("実験", "cp932"), ("Café à 5 €", "cp1252")]
)
def test_a_western_code_page_is_read_and_any_other_is_named(title, encoding):
    Path("config.toml").write_text(f'title = "{title}"', encoding)
    if encoding != "cp1252":
        with pytest.raises(RunError, match="UTF-8"):
            plan.load("config.toml")
        return
    with pytest.warns(Note, match="Windows-1252"):
        assert plan.load("config.toml").title == title


@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        (
            [f"sweep.{key}={list(range(1, 101))}" for key in ("seed", "epochs", "batch_size")],
            "1,000,000 runs",
        ),
        (["a." * 500 + "b=1"], "nests"),
        (["prox=" + "{a=" * 3000 + "1" + "}" * 3000], "nests"),
        (["optimizer.lr=" + "1+" * 600 + "1"], "1,201 characters"),
        (["optimizer.lr=" + "-" * 990 + "x"], "formula"),
        (["epochs=1" + "0" * 400], "epochs must"),
        (["threads=1000000"], "at most 1024"),
        (["data.rows=1000000000000"], "data.rows"),
        (["optimizer.name=ProxLBFGS", "optimizer.history_size=1000000000000"], "history_size"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_past_a_limit_comes_one_message(run, assignments, message):
    assert message in run(LINEAR, *sets(*assignments), status=1)


def test_an_archive_that_unpacks_beyond_the_memory_is_refused(monkeypatch):
    import gzip

    Path("rows").write_bytes(gzip.compress(ROWS.encode() * 10_000))
    monkeypatch.setattr(limits, "memory", lambda: 1e5)
    with pytest.raises(RunError, match="the limit"):
        loaded()


def test_shipped_configs_by_name(run, capsys):
    assert main(["configs"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == len(list(ROOT.glob("configs/*.toml")))
    assert main(["configs", "mnist_pstorm"]) == 0
    assert capsys.readouterr().out == (ROOT / "configs/mnist_pstorm.toml").read_text("utf-8")
    assert run("mnist_pstorm", "--list") == "PStorm\n"
    assert "did you mean 'mnist_pstorm'" in run("mnist_storm", status=1)
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"torchprox {torchprox.__version__}\n"


@pytest.mark.skipif(os.name != "posix", reason="sets a locale")
def test_an_ascii_locale_and_a_closed_pipe_do_not_stop_a_run():
    write(LINEAR.read_text() + '\n[[runs]]\nname = "λ"')
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONPATH": str(ROOT)}
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "torchprox", "run", "config.toml", "--out=out", "--only=λ"]
    done = subprocess.run(
        command, env=os.environ | ascii_only, stdout=writing, stderr=subprocess.PIPE, text=True
    )
    os.close(writing)
    assert done.returncode == 0, done.stderr
    assert Path("out/λ/model.pt").exists()
