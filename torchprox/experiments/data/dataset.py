"""From a config to the arrays that a run trains on: read, split, scale and label."""

import zlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from torchprox.experiments import limits
from torchprox.experiments.config.schema import Config, DataConfig
from torchprox.experiments.data import images, libsvm, synthetic
from torchprox.experiments.data.rows import Matrix, Rows, squared_norms
from torchprox.experiments.errors import RunError
from torchprox.experiments.terminal import note
from torchprox.experiments.text import as_path

_DENSE_ENTRIES = 20_000_000
"""A sparse matrix up to this size is made dense, which makes its minibatches cheaper."""


@dataclass
class Dataset:
    """Labels are class numbers for the network, and ±1 for the linear classifiers."""

    train: Rows
    held_out: Rows | None
    held_out_name: str
    """``"test"`` or ``"validation"``."""
    optima: dict[tuple, float] = field(default_factory=dict)
    """Reference optima already computed on these rows."""

    @cached_property
    def squared_norms(self) -> np.ndarray:
        return squared_norms(self.train.features).astype(np.float64)

    @cached_property
    def top_eigenvalue(self) -> float:
        """The largest eigenvalue of AᵀA/n."""
        matrix = self.train.features.astype(np.float64, copy=False)
        rows = matrix.shape[0]
        if rows < matrix.shape[1]:  # AAᵀ has the same one, and is smaller
            matrix = matrix.T
        size = matrix.shape[1]
        if size == 1:
            return float(self.squared_norms.mean())
        gram = LinearOperator((size, size), matvec=lambda x: matrix.T @ (matrix @ x), dtype=np.float64)
        start = np.random.default_rng(0).random(size)
        return float(eigsh(gram, k=1, v0=start, tol=1e-12, return_eigenvectors=False)[0]) / rows

    @cached_property
    def signature(self) -> str:
        """Enough to notice that a resumed run was given other data. Older runs saved only its beginning."""
        rows, columns = self.train.features.shape
        checksum = 0
        for features, labels in filter(None, (self.train, self.held_out)):
            sparse = scipy.sparse.issparse(features)
            parts = (
                [features.data, features.indices.astype("<i8"), features.indptr.astype("<i8")]
                if sparse
                else [features]
            )
            for part in (*parts, labels):
                checksum = zlib.crc32(np.ascontiguousarray(part).data, checksum)
        labelled = zlib.crc32(self.train.labels.astype("<f8").tobytes())
        return f"{rows} x {columns}, label checksum {labelled:08x}, content checksum {checksum:08x}"


def _read(config: DataConfig, root: Path) -> tuple[Rows, Rows | None]:
    """The training rows and the test rows. With a validation split, no test file is opened."""
    if config.name != "libsvm" and (config.file or config.test_file):
        raise RunError(f"data.file and data.test_file need data.name = 'libsvm', got {config.name!r}")
    if config.name == "digits":
        return images.digits()
    if config.name == "synthetic":
        size = config.rows * (32 + 16 * config.fill * config.features) + 64 * config.features
        limits.require_memory(size, "the synthetic data", "lower data.rows, data.features or data.fill")
        return synthetic.generate(config.rows, config.features, config.fill, config.seed), None
    if config.name == "mnist":
        return images.mnist(root, "train"), None if config.validation else images.mnist(root, "t10k")
    if not config.file:
        raise RunError("data.file is missing; data.name = 'libsvm' needs the name of a file")
    train = libsvm.find(root, config.file)
    if config.validation or config.test_file == "":
        return libsvm.read(train)
    test = libsvm.find(root, config.test_file) if config.test_file else libsvm.find_test(train)
    return libsvm.read(train, test, config.test_shift)


def _split(rows: Rows, config: DataConfig) -> tuple[Rows, Rows]:
    total = len(rows.labels)
    size = round(config.validation * total if config.validation < 1 else config.validation)
    if not 0 < size < total:
        raise RunError(
            f"data.validation = {config.validation} holds out {size} of {total} rows; both parts need some"
        )
    order = np.random.RandomState(config.seed % 2**32).permutation(total)
    return rows.take(np.sort(order[size:])), rows.take(np.sort(order[:size]))


def _pixel_scale(config: Config, pixels: np.ndarray) -> tuple[float, float]:
    """What to subtract and divide by: standard scores for the network, [0, 1] for the linear problems."""
    if not config.is_network:
        return 0.0, float(pixels.max()) or 1.0
    counts = sum(
        np.bincount(part.astype(np.uint8).ravel(), minlength=256) for part in np.array_split(pixels, 64)
    )
    mean = np.average(np.arange(256), weights=counts)
    return float(mean), float(np.average((np.arange(256) - mean) ** 2, weights=counts) ** 0.5) or 1.0


def _features(config: Config, matrix: Matrix, scale: tuple[float, float] | None) -> Matrix:
    matrix = matrix.astype(config.precision, copy=False)
    if scale:
        matrix -= scale[0]
        matrix /= scale[1]
    if config.problem.name == "nnpca" if config.data.unit_rows is None else config.data.unit_rows:
        from sklearn.preprocessing import normalize

        matrix = normalize(matrix, copy=False)  # leaves a row of zeros as it is
    if not scipy.sparse.issparse(matrix):
        return np.ascontiguousarray(matrix)
    entries = matrix.shape[0] * matrix.shape[1]
    if entries <= max(_DENSE_ENTRIES, 4 * matrix.nnz) and matrix.shape[1] <= 5000:
        return matrix.toarray()
    if config.is_network:
        if entries > 10 * _DENSE_ENTRIES:
            raise RunError(
                f"data of shape {matrix.shape} is too large for problem 'mlp', which needs it dense"
            )
        return matrix.toarray()
    return matrix


def _labels(config: Config, labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    if config.problem.name == "nnpca":
        return np.ones(len(labels), dtype=config.precision)
    shown = ", ".join(f"{label:g}" for label in classes[:10]) + ", ..." * (len(classes) > 10)
    if len(classes) < 2 or (len(classes) > 2 and not config.is_network):
        raise RunError(
            f"problem {config.problem.name!r} needs two classes, but the labels of "
            f"{config.data.file or config.data.name} are {shown}"
        )
    if len(strange := np.setdiff1d(labels, classes)):
        raise RunError(f"the test file has the label {strange[0]:g}, but the training labels are {shown}")
    numbers = np.searchsorted(classes, labels)
    return numbers.astype(np.int64) if config.is_network else (2 * numbers - 1).astype(config.precision)


def _check_classes(config: Config, labels: np.ndarray, classes: np.ndarray) -> None:
    """The network classifies, and would make a class of each value of a regression's target."""
    if not config.is_network or len(classes) <= 10:
        return
    found = f"{config.data.file} has {len(classes):,} different labels in {len(labels):,} rows"
    if (classes % 1).any() or len(classes) > len(labels) / 2:
        raise RunError(f"{found}, which look like a regression's targets; problem 'mlp' needs classes")
    if np.unique(labels, return_counts=True)[1].min() < 2 or classes[0] > 1:
        note(f"{found}, and each is taken for a class")


def load(config: Config, root: str | Path = "data") -> Dataset:
    """The config's data. ``root`` holds ``MNIST/raw`` and ``libsvm``."""
    train, held_out = _read(config.data, as_path(str(root)))
    classes = np.unique(train.labels)
    _check_classes(config, train.labels, classes)
    if config.data.validation:
        train, held_out = _split(train, config.data)
    scale = _pixel_scale(config, train.features) if config.data.name in ("mnist", "digits") else None

    def prepare(rows: Rows) -> Rows:
        return Rows(_features(config, rows.features, scale), _labels(config, rows.labels, classes))

    name = "validation" if config.data.validation else "test"
    return Dataset(prepare(train), prepare(held_out) if held_out else None, name)
