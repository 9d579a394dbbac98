import json
import struct
from pathlib import Path

import numpy as np
import torch

from torchprox.experiments import data
from torchprox.experiments.config import plan
from torchprox.experiments.training.loop import Training

ROOT = Path(__file__).parents[2]
FIXTURES = Path(__file__).with_name("fixtures")
LINEAR = FIXTURES / "linear.toml"


def sets(*assignments):
    return [part for assignment in assignments for part in ("--set", assignment)]


def config(*assignments, path=LINEAR):
    return plan.load(path, assignments).runs[0].config


def training(*assignments, path=LINEAR, root="data"):
    settings = config(*assignments, path=path)
    return Training(settings, data.load(settings, root))


def write(text, name="config.toml"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def weights(folder):
    return torch.cat(
        [value.flatten() for value in torch.load(Path(folder, "model.pt"), weights_only=True).values()]
    )


def write_mnist(root, rows=40):
    """Some random training images and ten test images, in MNIST's format."""
    raw = Path(root, "MNIST", "raw")
    raw.mkdir(parents=True)
    random = np.random.default_rng(0)
    for part, count in [("train", rows), ("t10k", 10)]:
        pixels = random.integers(256, size=count * 784, dtype=np.uint8)
        labels = np.arange(count, dtype=np.uint8) % 10
        (raw / f"{part}-images-idx3-ubyte").write_bytes(
            struct.pack(">4i", 2051, count, 28, 28) + pixels.tobytes()
        )
        (raw / f"{part}-labels-idx1-ubyte").write_bytes(struct.pack(">2i", 2049, count) + labels.tobytes())
    return raw
