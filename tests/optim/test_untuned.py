"""The snapshot methods with their settings left out."""

import itertools

import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import ElasticNet, PoissonRegressor
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torchprox
from tests import models
from tests.compare import assert_near, through_a_file
from torchprox import prox

FIVE = [
    torchprox.ProxSVRGPlus,
    torchprox.ProxLSVRG,
    torchprox.VMSVRG,
    torchprox.GIProxSVRG,
    torchprox.ProxLBFGS,
]
five = pytest.mark.parametrize("cls", FIVE, ids=lambda cls: cls.__name__)
_generator = torch.Generator().manual_seed(0)
X = torch.randn(256, 8, generator=_generator, dtype=torch.float64)
Y = X[:, :3].sum(1) + 0.1 * torch.randn(256, generator=_generator, dtype=torch.float64)


def train(cls, params, loss_fn, batches, epochs, after_step=lambda optimizer: None, **settings):
    optimizer = cls(params, full_closure=torchprox.full_pass(batches, loss_fn), **settings)
    for batch in epochs * list(batches):
        optimizer.step(torchprox.accumulate([batch], loss_fn))
        after_step(optimizer)
    return optimizer


def batches_of(x, y, size=32):
    return list(zip(x.split(size), y.split(size), strict=True))


def regression(cls, scale, epochs, **settings):
    w = torch.zeros(8, dtype=torch.float64, requires_grad=True)
    penalty = prox.ElasticNet(0.05 * scale, 0.05 * scale)
    optimizer = train(
        cls,
        [w],
        lambda b: scale * F.mse_loss(b[0] @ w, b[1]) / 2,
        batches_of(X, Y),
        epochs,
        prox=penalty,
        **settings,
    )
    return w.detach(), optimizer


@five
def test_it_reaches_scikit_learns_solution_on_the_same_path_at_any_scale(cls):
    expected = torch.tensor(ElasticNet(0.1, fit_intercept=False, tol=1e-12).fit(X, Y).coef_)
    assert_near(regression(cls, 1.0, 20)[0], expected, 1e-5)
    (small, first), (large, second) = regression(cls, 2.0**-10, 3), regression(cls, 2.0**10, 3)
    assert_near(small, large, 1e-9)
    assert first.step_size == pytest.approx(2.0**20 * second.step_size)


def test_the_step_is_set_by_the_largest_eigenvalue_and_scaled_by_lr():
    w, curvatures = torch.ones(3, dtype=torch.float64, requires_grad=True), torch.tensor([1.0, 2.0, 50.0])
    loss_fn = lambda _: (curvatures * w * w).sum() / 2  # noqa: E731
    optimizer = torchprox.ProxSVRGPlus([w], full_closure=torchprox.full_pass([X], loss_fn))
    torch.optim.lr_scheduler.ConstantLR(optimizer, 0.25)
    optimizer.step(torchprox.accumulate([X], loss_fn))
    assert optimizer.step_size == pytest.approx(0.25 * 1.5 / 50)
    assert_near(w.detach(), (1 - 0.25 * 1.5 / 50 * curvatures).double(), 1e-6)


LOSSES = {
    "flat": lambda margins: F.softplus(-margins),
    "nonconvex": lambda margins: 1 - margins.tanh(),
    "kinked": lambda margins: (1 - margins).relu(),
}


@five
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("start", [0.0, -3.0])
def test_no_divergence_on_badly_scaled_features(cls, name, start):
    x = X * torch.logspace(-2, 2, 8).roll(4)
    w = torch.full((8,), start / 100, dtype=torch.float64, requires_grad=True)

    def loss_fn(batch):
        return LOSSES[name](batch[1] * (batch[0] @ w)).mean()

    def objective():
        return float(loss_fn((x, Y.sign())).detach() + 1e-3 * w.detach().abs().sum())

    first = objective()
    train(cls, [w], loss_fn, batches_of(x, Y.sign()), 12, prox=prox.L1(1e-3))
    assert objective() < 0.9 * first


@pytest.mark.parametrize("cls", [torchprox.GIProxSVRG, torchprox.ProxLBFGS], ids=lambda cls: cls.__name__)
def test_a_real_network_learns(cls):
    torch.manual_seed(0)
    model, x = models.regnet(), torch.randn(32, 3, 16, 16)
    batches = batches_of(x, x.mean((2, 3)).argmax(1), 8)
    first = F.cross_entropy(model(x), x.mean((2, 3)).argmax(1))
    train(cls, model.parameters(), lambda batch: F.cross_entropy(model(batch[0]), batch[1]), batches, 8)
    assert F.cross_entropy(model(x), x.mean((2, 3)).argmax(1)) < 0.8 * first


def test_a_stretch_that_raises_the_objective_is_undone_with_a_shorter_step():
    """The batch that is measured is far flatter than the other."""
    w, points, sizes = torch.ones((), dtype=torch.float64, requires_grad=True), [], []
    batches = [torch.tensor([1.0]), torch.tensor([30.0])]

    def note(optimizer):
        points.append(float(optimizer.state[w]["snapshot"]))
        sizes.append(optimizer.step_size)

    train(torchprox.ProxSVRGPlus, [w], lambda batch: 200 + batch[0] * w * w / 2, batches, 40, note)
    assert points[:4] == [1, 1, 1, 1]
    assert sizes[0] == pytest.approx(1.5) == 2 * sizes[2]
    assert abs(w) < 0.5


def test_sizes_come_from_the_loader():
    w, loader = [torch.zeros(1, requires_grad=True)], DataLoader(TensorDataset(X), 48, shuffle=True)
    group = torchprox.VMSVRG(w, full_closure=torchprox.full_pass(loader, sum)).param_groups[0]
    assert (group["epoch_length"], group["batch_size"]) == (6, 48)
    sampled = torchprox.full_pass(loader, sum, max_samples=96)
    assert torchprox.ProxLSVRG(w, full_closure=sampled).param_groups[0]["refresh_prob"] == 0.5


@five
def test_without_a_length_the_error_says_what_to_pass(cls):
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(X)

    for closure in (torchprox.full_pass(DataLoader(Stream(), 4), sum), lambda: None):
        with pytest.raises(TypeError, match=r"argument (epoch_length|refresh_prob) \(.*minibatches"):
            cls([torch.zeros(1, requires_grad=True)], full_closure=closure)


@pytest.mark.parametrize(("given", "bounded"), [(None, True), (1 / 8, False)])
def test_only_a_chosen_probability_bounds_the_wait(given, bounded):
    snapshots = []
    regression(
        torchprox.ProxLSVRG,
        1.0,
        20,
        refresh_prob=given,
        after_step=lambda o: snapshots.extend(s["snapshot"] for s in o.state.values()),
    )
    assert (max(len(list(same)) for _, same in itertools.groupby(snapshots, id)) <= 12) == bounded


def test_the_checkpoint_decides_whether_the_step_is_automatic():
    automatic, fixed = (regression(torchprox.ProxLSVRG, 1.0, 1, lr=lr)[1] for lr in (None, 0.125))
    saved, size = [through_a_file(each.state_dict()) for each in (automatic, fixed)], automatic.step_size
    automatic.load_state_dict(saved[1])
    fixed.load_state_dict(saved[0])
    assert (automatic.step_size, fixed.step_size) == (0.125, size)


def test_settings_that_do_not_go_together_are_named():
    first, second = (nn.Parameter(torch.zeros(1)) for _ in range(2))
    closure = torchprox.full_pass([X], sum)
    with pytest.raises(ValueError, match="some groups have an lr"):
        torchprox.GIProxSVRG([{"params": first, "lr": 0.1}, {"params": second}], full_closure=closure)
    assert torchprox.GIProxSVRG([{"params": first, "lr": 0.1}], full_closure=closure).step_size == 0.1
    with pytest.raises(TypeError, match="needs the argument lr"):
        torchprox.ProxLBFGS([first], estimator="saga")
    with pytest.raises(ValueError, match="belong to metric='adam'"):
        torchprox.PStorm([first], betas=(0.9, 0.99))
    with pytest.raises(ValueError, match="mirror"):
        torchprox.PStorm([first], metric="adam", mirror="entropy")


def linear_model(cls, loss, x, y, epochs, **settings):
    w = torch.zeros(x.shape[1], dtype=x.dtype, requires_grad=True)
    optimizer = train(cls, [w], lambda b: loss(b[0] @ w, b[1]), batches_of(x, y), epochs, **settings)
    return w.detach(), optimizer


@five
def test_it_comes_back_from_an_overflow_to_scikit_learns_poisson_fit(cls):
    x = torch.cat([X[:, :3], torch.ones(256, 1)], 1).float()
    y = (x @ torch.tensor([0.3, -0.2, 0.1, 4.0])).exp().round()
    expected = PoissonRegressor(alpha=0, fit_intercept=False, tol=1e-8).fit(x.double(), y.double()).coef_
    w, _ = linear_model(cls, lambda p, y: (p.exp() - y * p + y * y.log()).mean(), x, y, 25)
    assert_near(w, torch.tensor(expected).float(), 1e-2)


@five
def test_a_loss_without_curvature_gets_a_step_of_the_right_order(cls):
    w, _ = linear_model(cls, F.l1_loss, X, 5 * Y, 3)
    assert F.l1_loss(X @ w, 5 * Y) < (5 * Y).abs().mean()


def test_a_loss_that_has_reached_zero_does_not_grow_the_step():
    def hinge(p, y):
        return F.relu(1 - p * y).mean()

    x, y, steps = (X + Y.sign()[:, None])[:32].float(), Y.sign()[:32].float(), []
    w, _ = linear_model(FIVE[0], hinge, x, y, 60, after_step=lambda o: steps.append(o.step_size))
    assert hinge(x @ w, y) == 0
    assert steps[-1] == steps[30]


def test_the_noise_of_sampled_snapshots_does_not_stall_it():
    torch.manual_seed(0)
    w, y = torch.zeros(8, dtype=torch.float64, requires_grad=True), Y / 5 + torch.randn(256)

    def sample():
        rows = torch.randperm(256)[:64]
        (loss := F.mse_loss(X[rows] @ w, y[rows])).backward()
        return loss

    optimizer = torchprox.ProxSVRGPlus([w], full_closure=sample, epoch_length=2)
    for _ in range(200):
        optimizer.step(sample)
    assert optimizer.step_size > 0.01


@five
def test_a_small_factor_from_the_start_holds_every_method_back(cls):
    w = torch.zeros(8, dtype=torch.float64, requires_grad=True)

    def loss_fn(batch):
        return F.mse_loss(batch[0] @ w, batch[1])

    optimizer = cls([w], full_closure=torchprox.full_pass(batches_of(X, Y), loss_fn))
    torch.optim.lr_scheduler.ConstantLR(optimizer, 1e-4)
    for batch in 4 * batches_of(X, Y):
        optimizer.step(torchprox.accumulate([batch], loss_fn))
    assert 0 < w.abs().max() < 0.05


def test_a_checkpoint_decides_whether_lr_is_a_step_or_a_factor():
    given, automatic = regression(FIVE[0], 1.0, 1, lr=0.05)[1], regression(FIVE[0], 1.0, 1)[1]
    saved = automatic.state_dict()
    automatic.load_state_dict(given.state_dict())
    automatic.add_param_group({"params": [torch.zeros(1, requires_grad=True)]})
    assert [group["lr"] for group in automatic.param_groups] == [0.05, 0.05]
    # A distributed checkpoint loads only the keys that the receiving optimizer has.
    saved["param_groups"] = [
        {key: saved["param_groups"][0][key] for key in given.state_dict()["param_groups"][0]}
    ]
    with pytest.raises(ValueError, match="ProxSVRGPlus without lr"):
        given.load_state_dict(saved)
