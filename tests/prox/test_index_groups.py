import cvxpy
import pytest
import torch

from tests.compare import assert_near, through_a_file
from torchprox.prox import GroupLasso, serial

INDEX, WEIGHTS = torch.tensor([2, 0, 2, 0, 3]), torch.tensor([0.5, 7.0, 6.0, 0.0], dtype=torch.float64)


@pytest.mark.parametrize("scale_by_size", [False, True])
@pytest.mark.parametrize("per_coordinate", [False, True])
def test_against_a_convex_solver(scale_by_size, per_coordinate):
    torch.manual_seed(0)
    x = torch.randn(3, 5, dtype=torch.float64)
    steps = torch.rand_like(x) + 0.5 if per_coordinate else torch.full_like(x, 0.7)
    z, columns = cvxpy.Variable((3, 5)), {0: [1, 3], 2: [0, 2], 3: [4]}
    penalty = sum(
        float(WEIGHTS[group]) * (3 * len(own)) ** (scale_by_size / 2) * cvxpy.norm(z[:, own], "fro")
        for group, own in columns.items()
    )
    cvxpy.Problem(cvxpy.Minimize(penalty + cvxpy.sum((z - x.numpy()) ** 2 / (2 * steps.numpy())))).solve()
    op = GroupLasso(WEIGHTS, groups=INDEX, scale_by_size=scale_by_size)
    found = op(x, steps if per_coordinate else 0.7)
    assert_near(found, torch.tensor(z.value), 1e-4)
    assert not found[:, [0, 2]].any()
    assert float(op.value(found)) == pytest.approx(penalty.value, abs=1e-3)


def test_a_vector_of_groups_runs_along_dim():
    x = torch.randn(2, 4, 3, 3)
    assert_near(GroupLasso(2.0, dim=1, groups=torch.arange(4))(x, 1.0), GroupLasso(2.0, dim=1)(x, 1.0), 1e-6)


def test_it_is_saved_as_plain_data_and_older_forms_are_unchanged():
    op = GroupLasso(WEIGHTS, groups=INDEX)
    assert serial.from_data(through_a_file(serial.to_data(op))) == op
    assert (
        serial.from_data({"name": "GroupLasso", "weight": WEIGHTS.tolist(), "groups": INDEX.tolist()}) == op
    )
    assert serial.to_data(GroupLasso(1.0)) == dict(name="GroupLasso", weight=1.0, dim=0, scale_by_size=False)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="each of the 4 groups"):
        GroupLasso(torch.ones(3), groups=INDEX)
    with pytest.raises(ValueError, match="groups has shape"):
        GroupLasso(1.0, groups=INDEX)(torch.ones(4), 1.0)
