"""A budget's position and support travel in the optimizer's state."""

import copy
from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

import torchprox
from tests import models
from tests.compare import assert_identical, assert_near, through_a_file
from tests.table import BY_NAME, Loop
from tests.test_package import STORED

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")
OPTIMIZERS = {
    "stateless": partial(torch.optim.SGD, lr=0.1),
    "AdamW": partial(torch.optim.AdamW, lr=0.02),
    "ours": partial(torchprox.ProxAdamW, lr=0.02),
}


class Run:
    def __init__(self, name, attach=True):
        torch.manual_seed(0)
        self.model = models.Tagger()
        self.optimizer = OPTIMIZERS[name](self.model.parameters())
        if attach:
            self.attach()

    def attach(self, density=0.1, total_steps=20):
        return torchprox.sparsify(self.model, self.optimizer, density, total_steps, interval=3)

    def train(self, steps):
        for step in steps:
            torch.manual_seed(step)
            models.fit(self.model, self.optimizer, models.tokens, 1)
        return self

    def load(self, saved):
        self.optimizer.load_state_dict(saved[1])
        self.model.load_state_dict(saved[0])
        return self

    def saved(self):
        return through_a_file([self.model.state_dict(), self.optimizer.state_dict()])


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("stop", [5, 16])
def test_it_resumes_bit_for_bit_whenever_it_is_attached(name, stop):
    run = Run(name).train(range(stop))
    before, after = Run(name).load(run.saved()), Run(name, attach=False).load(run.saved())
    after.attach()
    expected = run.train(range(stop, 20)).model.state_dict()
    for resumed in (before, after):
        assert_identical(resumed.train(range(stop, 20)).model.state_dict(), expected)


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("flat", [False, True])
def test_it_resumes_from_a_distributed_checkpoint(name, flat, tmp_path):
    def state(run):
        return dict(zip("mo", get_state_dict(run.model, run.optimizer, options=options), strict=True))

    options, run, resumed = StateDictOptions(flatten_optimizer_state_dict=flat), Run(name), Run(name)
    dcp.save(state(run.train(range(7))), checkpoint_id=tmp_path)
    dcp.load(loaded := state(resumed), checkpoint_id=tmp_path)
    parts = dict(model_state_dict=loaded["m"], optim_state_dict=loaded["o"], options=options)
    set_state_dict(resumed.model, resumed.optimizer, **parts)
    assert_identical(*(each.train(range(7, 20)).model.state_dict() for each in (resumed, run)))


def test_a_finished_ramp_stays_finished_when_the_run_is_made_longer():
    run = Run("AdamW", attach=False).load(Run("AdamW").train(range(16)).saved())
    support = run.model.recurrent.weight_hh_l0 != 0
    assert run.attach(total_steps=1000).current_density == 0.1
    assert_identical(run.train(range(6)).model.recurrent.weight_hh_l0 != 0, support)


def test_another_goal_starts_a_new_ramp_and_says_so():
    run = Run("AdamW", attach=False).load(Run("AdamW").train(range(16)).saved())
    with pytest.warns(UserWarning, match="density=0.1"):
        budget = run.attach(density=0.05)
    assert budget.current_density == pytest.approx(0.1)
    weights = [param for name, param in run.model.named_parameters() if name in budget.names]
    run.train(range(2))
    assert 0.05 < models.share_nonzero(weights) <= 0.1
    run.train(range(2, 14))
    assert models.share_nonzero(weights) == pytest.approx(0.05, abs=1e-3)


def test_an_optimizer_that_takes_over_the_groups_takes_over_the_support():
    run = Run("AdamW").train(range(16))
    support = run.model.recurrent.weight_hh_l0 != 0
    run.optimizer = torchprox.ProxAdamW(run.optimizer.param_groups)
    run.attach()
    assert_identical(run.train(range(2)).model.recurrent.weight_hh_l0 != 0, support)


def test_a_newer_format_is_refused_with_nothing_changed():
    run = Run("AdamW").train(range(4))
    before, newer = run.saved(), Run("AdamW").saved()
    group = newer[1]["param_groups"][0]
    group["sparsify"] = group["sparsify"].replace('"format": 1', '"format": 2')
    with pytest.raises(ValueError, match="upgrade torchprox"):
        run.load(newer)
    assert_identical(run.saved(), before)


def test_a_density_budget_with_the_automatic_penalty_is_sparsify_and_resumes():
    def build():
        loop = Loop(BY_NAME["ProxAdamW"], prox=None)
        return loop, torchprox.DensityBudget(loop.optimizer, 0.25, 20, interval=3, penalty="auto")

    (loop, budget), (resumed, other), plain = build(), build(), Loop(BY_NAME["ProxAdamW"], prox=None)
    torchprox.sparsify(plain.model, plain.optimizer, 0.25, 20, interval=3)
    for step in range(20):
        for each in (loop, budget) if step < 7 else (resumed, other):
            each.step()
        if step == 6:
            for pair in [(loop.model, resumed.model), (loop.optimizer, resumed.optimizer), (budget, other)]:
                pair[1].load_state_dict(through_a_file(copy.deepcopy(pair[0].state_dict())))
    assert_identical(resumed.weights(), plain.run(20).weights())


@pytest.mark.parametrize("name", ["ProxAdamW", "ProxLSVRG-untuned"])
def test_a_stored_run_continues_as_it_did(name):
    """The file holds 5 steps of 10 under sparsify, and the weights at the end."""
    stored, loop = torch.load(STORED / "sparsify-format1.pt")[name], Loop(BY_NAME[name], prox=None)
    torchprox.sparsify(loop.model, loop.optimizer, 0.25, 10, interval=2)
    loop.model.load_state_dict(stored["model"])
    loop.optimizer.load_state_dict(stored["optimizer"])
    assert_near(loop.run(5).weights(), stored["later"], 1e-7)
