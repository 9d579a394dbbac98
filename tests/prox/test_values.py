"""Operators as values: arguments, equality, copies, plain data; and hooks."""

import copy
import dataclasses
import io
import math
import pickle

import numpy as np
import pytest
import torch

from tests.prox.cases import OPERATORS, each
from torchprox import prox
from torchprox.prox import hooks
from torchprox.prox.serial import from_data, to_data

WITH_TENSORS = [prox.L1(torch.tensor([0.1, 0.2])), prox.Box(torch.zeros(2, 1), math.inf)]


@each()
def test_every_argument_refuses_nonsense_by_name(op):
    for field in dataclasses.fields(op):
        bad = [math.nan, "0.1", 1j, [0.1], torch.tensor([1.0, math.nan]), torch.tensor(True)]
        bad += [1] if field.name == "scale_by_size" else [True]
        bad += [] if field.name in ("dim", "dims", "lower", "upper") else [-1, math.inf, None, -torch.ones(2)]
        bad += [1.5] if field.name in ("dim", "dims", "k", "n", "m") else []
        bad = [value for value in bad if value is not None or field.default is not None]
        for value in bad:
            with pytest.raises((TypeError, ValueError), match=f"^{field.name} must"):
                dataclasses.replace(op, **{field.name: value})


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: prox.Box(1, 0), "lower=1.0 and upper=0.0"),
        (lambda: prox.Box(torch.tensor([0.0, 2.0]), 1), "lower=2.0 and upper=1.0"),
        (lambda: prox.Box(math.inf, math.inf), "finite number"),
        (lambda: prox.Box(torch.zeros(2), torch.ones(3)), "broadcast together"),
        (lambda: prox.MCP(1, 0), "gamma must be finite and greater than 0"),
        (lambda: prox.SCAD(1, 2), "gamma must be finite and greater than 2"),
        (lambda: prox.NM(4, 2), "n must be at most m"),
        (lambda: prox.NM(0, 0), "m must be at least 1"),
        (lambda: prox.NM(2, 4).check(torch.ones(4, 3, 4, 4)), "got 3 .* group without NM"),
        (lambda: prox.L1(torch.ones(3)).check(torch.ones(3, 4)), r"weight has shape \(3,\)"),
        (lambda: prox.Box(torch.ones(1, 4)).check(torch.ones(4)), r"lower has shape \(1, 4\)"),
        (lambda: prox.GroupLasso(1, dim=1).check(torch.ones(4)), "dim=1 is out of range"),
        (lambda: prox.L1(1)(torch.arange(3), 1.0), "torch.int64"),
        (lambda: prox.L1(1)(torch.ones(3).to_sparse(), 1.0), "dense"),
        (lambda: prox.L1(1)(torch.ones(3), -1.0), "step must"),
        (lambda: prox.L1(1)(torch.ones(3), math.nan), "step must"),
        (lambda: prox.L1(1)(torch.ones(3), torch.ones(4)), "shaped like x"),
        (lambda: prox.Nuclear(1)(torch.ones(2, 2), torch.ones(2, 2)), "one step for the whole tensor"),
        (lambda: from_data({"name": "l1", "weight": 1}), "Did you mean 'L1'"),
        (lambda: from_data({"name": "GroupLaso"}), "Did you mean 'GroupLasso'"),
        (lambda: from_data({"name": "Operator"}), "unknown operator"),
        (lambda: from_data({"name": "L1", "wieght": 1}), "Did you mean 'weight'"),
        (lambda: from_data({"name": "NonNegative", "weight": 1}), "takes none"),
        (lambda: from_data({"name": "ElasticNet", "l1": 1}), "needs a value for l2"),
        (lambda: from_data({"name": "L1", "weight": "big"}), "L1: weight must"),
        (lambda: from_data({"name": "L1", "weight": [[1], [1, 2]]}), "rectangular"),
        (lambda: from_data({"weight": 1}), "needs a name"),
        (lambda: from_data("L1"), "needs a name"),
    ],
)
def test_errors_say_what_is_wrong(action, message):
    with pytest.raises(ValueError, match=message):
        action()


@pytest.mark.parametrize("op", OPERATORS + WITH_TENSORS, ids=repr)
def test_copies_are_equal_and_others_are_not(op):
    file = io.BytesIO()
    torch.save(to_data(op), file)
    file.seek(0)
    loaded = from_data(torch.load(file, weights_only=True))
    for twin in (loaded, copy.deepcopy(op), pickle.loads(pickle.dumps(op))):
        assert twin == op and hash(twin) == hash(op)
    assert (OPERATORS + WITH_TENSORS).count(op) == 1


@each()
def test_repr_rebuilds_the_operator(op):
    assert eval(repr(op), vars(prox)) == op


def test_operators_are_immutable():
    weight = torch.ones(2)
    op = prox.L1(weight)
    weight.zero_()
    assert op == prox.L1(torch.ones(2)) != prox.L1(weight)
    with pytest.raises(dataclasses.FrozenInstanceError):
        op.weight = 0.2


def test_numpy_scalars_become_plain_numbers():
    data = to_data(prox.GroupLasso(np.float64(0.5), np.int64(1)))
    assert data == {"name": "GroupLasso", "weight": 0.5, "dim": 1, "scale_by_size": False}
    assert [type(value) for value in data.values()] == [str, float, int, bool]


def test_a_list_in_a_config_becomes_a_tensor():
    data = {"name": "L1", "weight": [1, 2]}
    assert from_data(data) == prox.L1(torch.tensor([1.0, 2.0]))
    assert data == {"name": "L1", "weight": [1, 2]}


def test_only_library_classes_become_data():
    class L1(prox.L1):
        pass

    assert [to_data(op) for op in (L1(0.1), prox.L1, torch.clamp, None)] == [None] * 4


def test_hooks_may_return_or_work_in_place():
    def in_place(x, step):
        x.sub_(step)

    for hook in (prox.L1(1.0), lambda x, step: x - step, lambda x, step: x.sub_(step), in_place):
        assert hooks.apply(hook, torch.tensor([2.0, 3.0]), 0.5).tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("hook", "error", "message"),
    [
        (lambda x, step: x.numpy(), TypeError, "returned a ndarray"),
        (lambda x, step: x.sum(), ValueError, r"returned shape \(\)"),
        (lambda x, step: x.unsqueeze_(0), ValueError, r"returned shape \(1, 2\)"),
        (prox.L1, TypeError, "pass an instance"),
        (0.1, TypeError, "got 0.1"),
    ],
)
def test_a_faulty_hook_is_named(hook, error, message):
    with pytest.raises(error, match=message):
        hooks.apply(hook, torch.ones(2), 0.5)
