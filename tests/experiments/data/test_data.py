import bz2
import gzip
import lzma
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from tests.experiments.helpers import config, write, write_mnist
from torchprox.experiments import data
from torchprox.experiments.config import plan
from torchprox.experiments.errors import RunError

TEXT = "+1 1:0.5 3:2\n-1\n-1 2:-1.5\n+1 3:4\n"
MATRIX = [[0.5, 0, 2], [0, 0, 0], [0, -1.5, 0], [0, 0, 4]]


def libsvm(*assignments):
    return data.load(config("data.name=libsvm", "data.file=sample", *assignments), ".")


def mnist(*assignments):
    return data.load(config("data.name=mnist", *assignments, path=plan.DIGITS), ".")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("sample", TEXT.encode()),
        ("sample.gz", gzip.compress(TEXT.encode())),
        ("sample.bz2", bz2.compress(TEXT.encode("utf-8-sig"))),
        ("sample.xz", lzma.compress(TEXT.encode())),
        ("sample", TEXT.replace("\n", "\r\n").encode("utf-16")),
        ("sample", TEXT.replace("\n", "\r").encode()),
        ("sample", ("# note\n" + TEXT.replace("\n", " \n\n").replace(" ", "\t")).encode()),
        ("sample", TEXT.replace("+1", "1").replace("\n-1", "\n0").encode()),
        ("sample", TEXT.replace("+1", "2").replace("\n-1", "\n1").encode()),
        ("sample", TEXT.replace("1:", "0:").replace("2:", "1:").replace("3:", "2:").encode()),
    ],
    ids=["plain", "gz", "bz2", "xz", "utf16", "cr", "spacing", "labels01", "labels12", "zero-based"],
)
def test_libsvm_files_as_users_have_them(name, content):
    Path(name).write_bytes(content)
    features, labels = libsvm().train
    assert (features.tolist(), labels.tolist()) == (MATRIX, [1, -1, -1, 1])


@pytest.mark.parametrize("line", ["-1 2:7", "-1 2:7 9:1"])
def test_a_test_file_gets_the_training_columns_and_labels(line):
    write(TEXT, "sample"), write(line, "sample.t")
    features, labels = libsvm().held_out
    assert (features.tolist(), labels.tolist()) == ([[0, 7, 0]], [-1])


@pytest.mark.parametrize("line", ["1 2:x", "1 3:1 2:1", "yes 1:1", "1 2", "1 1:nan", "1 1:0,5", "1 -1:2"])
def test_a_malformed_line_is_named(line):
    write(f"\n{TEXT}{line}\n{TEXT}", "sample")
    with pytest.raises(RunError, match=f"line 6: .*{line}"):
        libsvm()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no examples"),
        (b"1 1:1\n2 1:1\n3 1:1", "two classes"),
        (gzip.compress(TEXT.encode())[:-9], "truncated"),
    ],
    ids=["empty", "three-classes", "cut"],
)
def test_an_unusable_file_is_explained(content, message):
    Path("sample").write_bytes(content)
    with pytest.raises(RunError, match=message):
        libsvm()


def test_unit_rows_leave_an_empty_row_alone():
    write(TEXT, "sample")
    assert libsvm("problem.name=nnpca").squared_norms == pytest.approx([1, 0, 1, 1])


def test_wide_synthetic_data_is_sparse():
    features = data.load(config("data.features=100_000", "data.fill=0.001")).train.features
    assert scipy.sparse.issparse(features)
    assert features.getnnz(axis=1).tolist() == [100] * 100


def test_mnist_is_standardised_by_the_training_pixels_and_read_from_gz_alike():
    raw = write_mnist(".")
    train, test = (
        np.frombuffer((raw / f"{part}-images-idx3-ubyte").read_bytes()[16:], np.uint8)
        for part in ("train", "t10k")
    )
    plain = mnist()
    assert plain.held_out.features.ravel() == pytest.approx((test - train.mean()) / train.std(), abs=1e-6)
    for path in list(raw.iterdir()):
        Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    assert np.array_equal(mnist().train.features, plain.train.features)


@pytest.mark.parametrize("size", [0, 6, 16, 30, -1])
@pytest.mark.parametrize("name", ["train-images-idx3-ubyte", "train-labels-idx1-ubyte"])
def test_a_truncated_mnist_file_is_named(name, size):
    path = write_mnist(".") / name
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(RunError, match=f"{name} is truncated"):
        mnist()


def test_validation_rows_leave_the_training_set_and_need_no_test_files():
    for path in write_mnist(".").glob("t10k*"):
        path.unlink()
    split = mnist("data.validation=0.25")
    rows = np.concatenate([split.train.features, split.held_out.features])
    assert (len(split.held_out.labels), len(rows), len(np.unique(rows, axis=0))) == (10, 40, 40)
    assert split.train.features.mean() == pytest.approx(0, abs=1e-6)
    assert np.array_equal(mnist("data.validation=10", "seed=5").held_out.features, split.held_out.features)
