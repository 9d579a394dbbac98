"""The promises of the package as a whole: its names, its layers, and the files that it has written."""

import ast
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch

import torchprox
from tests.compare import assert_near
from tests.experiments.helpers import ROOT
from tests.table import BY_NAME, Loop

STORED = Path(__file__).with_name("stored")
PUBLIC = """
    DensityBudget GIProxSVRG HybridSGD ImportanceSampler PStorm ProxAdamW ProxLBFGS ProxLSVRG ProxOptimizer
    ProxSGD ProxSVRGPlus SpiderBoost VMSVRG accumulate density full_pass is_reference_pass layer_density
    load_into    param_groups prox regularizer_value shrink solver sparsify stationarity to_sparse
"""
LAYERS = [
    {"layers", "moved"},
    {"prox"},
    {"solver", "core"},
    {"estimators", "metrics", "batches", "diagnostics", "sparsity", "integrations"},
    {"optim"},
    {"__init__"},
    {"experiments"},
    {"__main__"},
]


def test_the_public_names():
    assert sorted(torchprox.__all__) == sorted(PUBLIC.split())


def test_imports_run_downwards_only():
    level = {name: number for number, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "torchprox").rglob("*.py"):
        own = path.relative_to(ROOT / "torchprox").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchprox."):
                target = node.module.split(".")[1]
                assert target == own or level[target] < level[own], f"{path} imports {node.module}"


def test_the_wheel_holds_everything_and_imports_with_torch_and_tqdm_alone(tmp_path):
    shutil.copytree(
        ROOT / "torchprox", tmp_path / "source/torchprox", ignore=shutil.ignore_patterns("__pycache__")
    )
    shutil.copytree(ROOT / "configs", tmp_path / "source/configs")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path / "source")
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--outdir",
        tmp_path,
        tmp_path / "source",
    ]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        source = {
            path.relative_to(tmp_path / "source").as_posix()
            for path in tmp_path.glob("source/torchprox/**/*.*")
        }
        source |= {f"torchprox/configs/{path.name}" for path in ROOT.glob("configs/*.toml")}
        assert source <= set(wheel.namelist())
    extras = ["torchvision", "sklearn", "scipy", "matplotlib", "torch_pruning", "transformers", "skorch"]
    script = f"import sys; sys.modules |= dict.fromkeys({extras}); import torchprox as t; print(t.__file__)"
    found = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path / "site", capture_output=True, text=True
    )
    assert Path(found.stdout.strip()).is_relative_to(tmp_path / "site"), found.stderr


def stored_runs():
    return torch.load(STORED / "optimizers-format1.pt", weights_only=True)


@pytest.mark.parametrize("name", stored_runs())
def test_format_1_opens_and_continues_as_it_did(name):
    """The file holds each method after 5 steps under a density budget, and the weights 5 steps later."""
    stored, loop = stored_runs()[name], Loop(BY_NAME[name], prox=None)
    budget = torchprox.DensityBudget(loop.optimizer, 1.0, 1)
    for key, target in dict(model=loop.model, optimizer=loop.optimizer, budget=budget).items():
        target.load_state_dict(stored[key])
    for _ in range(5):
        loop.step()
        budget.step()
    assert_near(loop.weights(), stored["later"], 1e-7)
