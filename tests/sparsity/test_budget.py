import copy

import pytest
import torch
from torch import nn

import torchprox
from tests.compare import assert_identical, through_a_file
from tests.table import BY_NAME, Loop
from torchprox import DensityBudget
from torchprox.prox import L1, NM, Box, GroupLasso, Operator, Simplex


def train(loop, budget, steps):
    for _ in range(steps):
        loop.step()
        budget.step()
    return loop


def matrices(loop):
    return [loop.model[0].weight, loop.model[2].weight]


@pytest.mark.parametrize("prox", [None, L1(0.02), L1(0.3)], ids=["no prox", "mild", "overshooting"])
def test_it_ends_at_the_density_asked_for_and_holds_the_support(method, prox):
    if method.is_untuned and prox == L1(0.3):
        pytest.skip(
            "its long steps reach this penalty's solution at once: all zeros, where no gradient is left"
        )
    loop = Loop(method, prox=prox)
    budget = DensityBudget(loop.optimizer, 0.25, 12, ramp=0.5, interval=2)
    support = [w != 0 for w in matrices(train(loop, budget, 6))]
    assert_identical([w != 0 for w in matrices(train(loop, budget, 6))], support)
    assert torchprox.density(matrices(loop)) == 0.25
    assert torchprox.regularizer_value(loop.optimizer) == 0


@pytest.mark.parametrize("stop", [3, 5, 8])
def test_it_resumes_bit_for_bit(method, stop):
    loop, resumed = Loop(method), Loop(method)
    budget, other = (
        DensityBudget(loop.optimizer, 0.25, 10, ramp=0.6, interval=2),
        DensityBudget(resumed.optimizer, 1, 1),
    )
    train(loop, budget, stop)
    for source, target in [(loop.model, resumed.model), (loop.optimizer, resumed.optimizer), (budget, other)]:
        target.load_state_dict(through_a_file(source.state_dict()))
    assert_identical(train(resumed, other, 10 - stop).weights(), train(loop, budget, 10 - stop).weights())


def test_the_ramp_is_cubic():
    x = torch.arange(1.0, 1001.0, requires_grad=True)
    budget, counts = DensityBudget(torchprox.ProxSGD([x]), 0.2, 5, ramp=0.8, interval=1), []
    for _ in range(5):
        budget.step()
        counts.append(int(x.count_nonzero()))
    assert counts == [537, 300, 212, 200, 200]
    assert x[800:].all()


def test_ties_are_broken_and_no_layer_is_emptied():
    params = [nn.Parameter(torch.ones(10, 10)), nn.Parameter(torch.full((10, 10), 1e-9))]
    DensityBudget(torchprox.ProxSGD(params), 0.05, 1).step()
    assert [int(p.count_nonzero()) for p in params] == [9, 1]


def test_weights_are_ranked_in_the_optimizers_metric():
    x = torch.tensor([1.0, 0.2], requires_grad=True)
    optimizer = torchprox.ProxAdamW([x], lr=1e-6)
    x.grad = torch.tensor([1.0, 100.0])
    optimizer.step()
    DensityBudget(optimizer, 0.5, 1).step()
    assert (x != 0).tolist() == [False, True]


def test_whole_units():
    loop = Loop(BY_NAME["ProxAdamW"], prox=GroupLasso(0.01))
    budget = DensityBudget(loop.optimizer, 0.5, 10, interval=2, structure="units", params=matrices(loop))
    alive = [w != 0 for w in matrices(train(loop, budget, 10))]
    assert all(torch.equal(mask.any(1), mask.all(1)) and mask.any() for mask in alive)
    assert 24 - 5 < sum(mask.sum() for mask in alive) <= 24


def test_by_default_the_output_layer_keeps_its_units():
    loop = Loop(BY_NAME["ProxAdamW"], prox=GroupLasso(0.01))
    train(loop, DensityBudget(loop.optimizer, 0.5, 10, structure="units"), 10)
    assert [int(w.any(1).sum()) for w in matrices(loop)] == [3, 3]


@pytest.mark.parametrize("name", ["ProxLBFGS", "VMSVRG"])
def test_the_held_support_is_fitted_exactly(name):
    loop = Loop(BY_NAME[name], lambda: nn.Linear(5, 3, bias=False), prox=None, lr=0.5)
    loop.closure = loop.optimizer.full_closure
    train(loop, DensityBudget(loop.optimizer, 0.2, 150, ramp=0.2, interval=5), 150).closure()
    assert loop.model.weight.grad[loop.model.weight != 0].abs().max() < 1e-7
    assert torchprox.stationarity(loop.optimizer) < 1e-6 < loop.model.weight.grad.norm()


class Clamp(Operator):
    """A user's constraint that does not declare itself one."""

    def __call__(self, x, step):
        return x.clamp(-0.1, 0.1)

    def value(self, x):
        return torch.zeros(())


def test_constraints_outlast_the_penalty():
    for prox in (Box(-0.1, 0.1), Clamp(), lambda x, step: x.clamp(-0.1, 0.1)):
        loop = Loop(BY_NAME["PStorm"], prox=prox)
        train(loop, DensityBudget(loop.optimizer, 0.5, 10), 10)
        assert max(w.abs().max() for w in loop.weights()) == 0.1


@pytest.mark.filterwarnings("error")
def test_a_constraint_that_cutting_would_break_is_named():
    DensityBudget(Loop(BY_NAME["PStorm"], prox=Box(0.0, 1.0)).optimizer, 0.5, 10)
    for prox in (Simplex(1.0), Box(0.1, 1.0)):
        with pytest.warns(UserWarning, match=f"will not meet {type(prox).__name__}"):
            DensityBudget(Loop(BY_NAME["PStorm"], prox=prox).optimizer, 0.5, 10)


def test_mistakes_are_named():
    optimizer = Loop(BY_NAME["PStorm"]).optimizer
    for name, value in dict(
        density=5, total_steps=0, ramp=0, interval=0.5, structure="rows", params=[]
    ).items():
        with pytest.raises(ValueError, match=name):
            DensityBudget(optimizer, **{"density": 0.5, "total_steps": 10, name: value})
    with pytest.raises(ValueError, match="would empty a layer"):
        DensityBudget(optimizer, 0.1, 10, structure="units")
    budget = DensityBudget(optimizer, 0.5, 10)
    saved = copy.deepcopy(budget.state_dict())
    for message, change in {"upgrade": {"format": 99}, "shapes": {"cut": saved["cut"][:1]}}.items():
        with pytest.raises(ValueError, match=message):
            budget.load_state_dict({**saved, "steps": 3, **change})
    assert_identical(budget.state_dict(), saved)


@pytest.mark.parametrize("name", ["PStorm", "ProxAdamW", "VMSVRG"])
def test_two_of_four_training_leaves_a_valid_pattern(name):
    def model():
        image = nn.Linear(5, 32), nn.Unflatten(1, (8, 2, 2)), nn.Conv2d(8, 4, 2), nn.Flatten()
        return nn.Sequential(*image, nn.Tanh(), nn.Linear(4, 3))

    loop = Loop(BY_NAME[name], model, params=lambda m: torchprox.param_groups(m, NM(2, 4), exclude="0")).run(
        10
    )
    for layer in (loop.model[2], loop.model[5]):
        assert ((layer.weight != 0).movedim(1, -1).reshape(-1, 4).sum(1) == 2).all()
    assert loop.model[0].weight.all()


def test_param_groups_spare_biases_and_normalisation():
    model = nn.ModuleDict(
        dict(conv=nn.Conv2d(1, 2, 3), norm=nn.LayerNorm((2, 2)), rnn=nn.GRU(2, 2), head=nn.Linear(2, 2))
    )
    names = {param: name for name, param in model.named_parameters()}
    weights, rest = torchprox.param_groups(model, L1(0.1), exclude=["head"], weight_decay=0.5)
    assert [names[p] for p in weights["params"]] == ["conv.weight", "rnn.weight_ih_l0", "rnn.weight_hh_l0"]
    assert len(rest["params"]) == len(names) - 3
    assert [(g["prox"], g["weight_decay"]) for g in (weights, rest)] == [(L1(0.1), 0.5), (None, 0.0)]
    with pytest.raises(ValueError, match="'haed'"):
        torchprox.param_groups(model, None, exclude="haed")
