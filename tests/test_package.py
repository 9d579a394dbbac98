"""The promises of the package as a whole: its names, its layers, and the files that it has written."""

import ast
import importlib
import pickle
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
    FitResult fit fit_path load_into load_pretrained param_groups prox regularizer_value shrink solver
    sparsify stationarity to_sparse prune PruneReport ProxShampoo factor_sizes
"""
LAYERS = [
    {"roles", "moved", "precision"},
    {"layers"},
    {"prox"},
    {"solver", "core"},
    {"batches"},
    {"estimators", "metrics", "diagnostics", "sparsity"},
    {"optim", "integrations"},
    {"fitting"},
    {"__init__"},
    {"experiments"},
    {"__main__"},
]


def test_the_public_names():
    assert sorted(torchprox.__all__) == sorted(PUBLIC.split())


def imported_by(node):
    """Our own names that an import statement takes, in any of its forms."""
    if isinstance(node, ast.ImportFrom):
        names = [f"{node.module}.{alias.name}" for alias in node.names]
    else:
        names = [f"{alias.name}.*" for alias in node.names] if isinstance(node, ast.Import) else []
    return [name for name in names if name.startswith("torchprox.")]


def test_imports_run_downwards_only():
    level = {name: number for number, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "torchprox").rglob("*.py"):
        own = path.relative_to(ROOT / "torchprox").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            for module in imported_by(node):
                target = module.split(".")[1]
                target = target if target in level else "__init__"
                assert target == own or level[target] < level[own], f"{path} imports {module}"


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
    extras = ["torchvision", "sklearn", "scipy", "matplotlib", "transformers", "skorch"]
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


@pytest.mark.parametrize(
    ("release", "name", "steps"),
    [(1, name, 5) for name in ("PStorm", "VMSVRG-sarah", "ProxLBFGS")]
    + [(2, name, 7) for name in ("ProxLSVRG-untuned", "VMSVRG", "ProxSGD")],
)
def test_released_pickles_continue_as_they_did(release, name, steps):
    """Each holds a model, its optimizer and a budget after 3 steps, and the weights some steps later."""
    stored = torch.load(STORED / f"pickles-release{release}.pt", weights_only=False)[name]
    loop = Loop(BY_NAME[name])
    loop.model, loop.optimizer, budget = pickle.loads(stored["pickle"])
    for closure in loop.method.closures:
        setattr(loop.optimizer, closure, loop.closures()[closure])
    for _ in range(steps):
        loop.step()
        budget.step()
    assert_near(loop.weights(), stored["later"], 1e-7)


def recent_runs():
    """Each run after 5 steps, as state dicts and as a pickle, with the weights 7 steps later."""
    files = [torch.load(STORED / f"runs-release{number}.pt", weights_only=True) for number in (3, 4)]
    return {name: run for runs in files for name, run in runs.items()}


@pytest.mark.parametrize("name", recent_runs())
def test_recent_checkpoints_continue_as_they_did(name):
    stored = recent_runs()[name]
    loop = Loop(BY_NAME[stored["method"]], prox=None)
    if stored["density"]:
        torchprox.sparsify(loop.model, loop.optimizer, stored["density"], 16)
    loop.model.load_state_dict(stored["model"])
    loop.optimizer.load_state_dict(stored["optimizer"])
    assert_near(loop.run(7).weights(), stored["later"], 1e-7)


@pytest.mark.parametrize("name", recent_runs())
def test_recent_pickles_continue_as_they_did(name):
    stored = recent_runs()[name]
    loop = Loop(BY_NAME[stored["method"]])
    loop.model, loop.optimizer, _ = pickle.loads(stored["pickle"].numpy().tobytes())
    for closure in loop.method.closures:
        setattr(loop.optimizer, closure, loop.closures()[closure])
    assert_near(loop.run(7).weights(), stored["later"], 1e-7)


def test_released_module_paths_still_import():
    for name in (STORED / "released-modules.txt").read_text().split():
        importlib.import_module(name)
    from torchprox.sparsity.attached import Budget

    layer = torch.nn.Linear(2, 2)
    assert isinstance(torchprox.sparsify(layer, torch.optim.SGD(layer.parameters()), 0.5, 2), Budget)
    from torchprox.core.evaluation import is_reference_pass
    from torchprox.experiments import plan
    from torchprox.experiments.training import Training

    assert is_reference_pass is torchprox.is_reference_pass
    assert (plan.DIGITS.name, Training.__name__) == ("digits.toml", "Training")


def test_an_estimator_written_for_the_first_release_still_works():
    from torchprox.core.parts import Estimate, Estimator, gradient_terms
    from torchprox.metrics.scalar import Scalar

    class Doubled(Estimator):
        def estimate(self, step, cohort):
            return Estimate(gradient_terms(cohort.group, (1.0, "grad", "x"), (1.0, "grad", "")), steady=False)

    class Method(torchprox.ProxOptimizer):
        def __init__(self, params, **shared):
            super().__init__(params, {"lr": 0.125}, shared, Doubled(), Scalar())

    x = torch.ones(1, requires_grad=True)
    Method([x], weight_decay=1.0).step(lambda: x.sum().backward())
    assert x.item() == 1 - 3 / 8
