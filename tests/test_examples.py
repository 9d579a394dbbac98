"""Every example script, and every Python block of the README and the docs, runs."""

import re
import runpy
import sys

import pytest
import torch
import torchvision
import transformers

from tests import models
from tests.experiments.helpers import ROOT, write_mnist
from tests.torchrun import on_two_ranks

pytestmark = [
    pytest.mark.xdist_group("frameworks"),
    pytest.mark.filterwarnings("ignore", "error::UserWarning", "ignore:'pin_memory'"),
]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]
SPARSE = r"density [1-9]\d?%"
SMALL_NETWORK = "--model=shufflenet_v2_x0_5"
SCRIPTS = {
    "mnist_sparse.py": (["--epochs=2", "--l1=0.01"], r"epoch 2: accuracy .*%, density \d\d\.\d\d%"),
    "mnist_shrink.py": (
        ["--steps=4"],
        r"trained: 123034 parameters.*\nshrunk: \d{4,5} parameters.*\n.*(e-0[6-9]|0\.0e\+00)",
    ),
    "prune_pretrained.py": (["--steps=3"], r"(?s)recovered +(cosine 0\.\d+) .*sparse +\1 .*loaded +\1 "),
    "resnet_ddp.py": (
        [SMALL_NETWORK, "--epochs=1", "--batch-size=16"],
        r"epoch 1: loss \d.*density \d\d\.\d\d%",
    ),
    "snapshot_methods.py": ([], r"(\w+ +stationarity \de-(0[4-9]|1\d), 5 nonzeros\n){5}"),
    "sparse_autoencoder.py": (["--steps=600"], r"found 1\d of 16 strokes; the norms lie within \de-0[78]"),
    "sparse_head.py": (
        ["--untrained", "--rows=90", "--count=2", "--smallest=0.5"],
        r"best of 2 points: .* nonzeros",
    ),
    "sparse_language_model.py": (["--steps=12"], r"total +[\d,]+ +10\.00%"),
    "sparse_transformer.py": (["--steps=3"], r"AdamW, 100%.*\nProxShampoo, 25% .* loss [34]\.\d+"),
    "tomography.py": (
        ["--size=32", "--epochs=8"],
        r"No prior: error [12]\d\.\d%\nWith the prior: error \d\.\d%",
    ),
    "with_accelerate.py": ([], SPARSE),
    "with_lightning.py": ([], SPARSE),
    "with_skorch.py": ([], SPARSE),
    "with_transformers.py": ([], SPARSE),
}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch, fresh_accelerate):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def nothing_is_downloaded(monkeypatch):
    def model(name, **settings):
        config = transformers.BertConfig(**models.SIZES, initializer_range=0.3)
        return transformers.BertModel(config, **settings).eval()

    def tokenizer(texts, max_length, **settings):
        texts = [texts] if isinstance(texts, str) else texts
        rows = [3 + torch.tensor(list(text.encode()[:max_length])) % 45 for text in texts]
        ids = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)
        return transformers.BatchEncoding({"input_ids": ids, "attention_mask": (ids > 0).long()})

    monkeypatch.setattr(transformers.AutoModel, "from_pretrained", model)
    monkeypatch.setattr(transformers.AutoTokenizer, "from_pretrained", lambda name: tokenizer)
    monkeypatch.setattr(torchvision.datasets.MNIST, "download", lambda dataset: write_mnist(dataset.root))


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(path, monkeypatch, capsys):
    arguments, expected = SCRIPTS[path.name]
    write_mnist("data")
    monkeypatch.setattr(sys, "argv", [str(path), *arguments])
    runpy.run_path(str(path), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


@pytest.mark.parametrize("name", ["PStorm", "ProxSVRGPlus", "vmsvrg", "GIProxSVRG", "ProxLSVRG", "ProxLBFGS"])
def test_the_main_example_ends_at_the_density_with_any_method(name, monkeypatch, capsys):
    write_mnist("data", rows=200)
    monkeypatch.setattr(sys, "argv", ["mnist_sparse.py", f"--method={name}", "--density=0.05", "--epochs=3"])
    runpy.run_path(str(ROOT / "examples/mnist_sparse.py"), run_name="__main__")
    assert capsys.readouterr().out.endswith("density 5.00%\n")


@pytest.mark.skipif(torch.cuda.device_count() == 1, reason="two ranks need two GPUs, or none")
def test_the_resnet_example_resumes_on_two_ranks(tmp_path, monkeypatch):
    script = ROOT / "examples/resnet_ddp.py"
    options = [SMALL_NETWORK, "--batch-size=8", f"--checkpoint={tmp_path / 'run.pt'}"]
    monkeypatch.setattr(sys, "argv", [str(script), "--epochs=1", *options])
    runpy.run_path(str(script), run_name="__main__")
    assert re.findall(r"epoch (\d): loss \d", on_two_ranks(script, "--epochs=2", *options)) == ["2"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_blocks_of_a_page(page):
    """They share a namespace, and carry their own assertions."""
    torch.manual_seed(0)
    namespace = {"__name__": "page"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
