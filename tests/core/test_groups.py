"""Parameter groups and their settings, as torch's optimizers take them."""

import pytest
import torch
from torch import nn

import torchprox
from tests.compare import assert_near
from tests.table import BY_NAME, Loop


def test_a_parameter_in_a_sparse_layout_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match="values as a dense parameter"):
        torchprox.ProxSGD([nn.Parameter(torch.eye(3).to_sparse())], 0.1)


def test_a_schedule_may_round_past_zero(method):
    loop = Loop(method).run(1)
    torch.optim.lr_scheduler.ConstantLR(loop.optimizer)
    loop.optimizer.param_groups[0]["lr"] = -3e-18
    assert loop.run(1).optimizer.step_size == 0


def test_sgds_groups_are_taken_over_unless_a_setting_would_be_lost():
    ours, theirs = Loop(BY_NAME["ProxSGD"]), Loop(BY_NAME["ProxSGD"])
    settings = dict(lr=0.1, momentum=0.8, weight_decay=0.1, fused=True)
    theirs.optimizer = torch.optim.SGD(theirs.model.parameters(), **settings)
    ours.optimizer = torchprox.ProxSGD(torch.optim.SGD(ours.model.parameters(), **settings).param_groups)
    for loop in (ours, theirs) * 3:
        loop.optimizer.step(lambda loop=loop: loop.evaluate(slice(None), "closure"))
    assert_near(ours.weights(), theirs.weights())
    with pytest.raises(ValueError, match="nesterov"):
        torchprox.ProxSGD(torch.optim.SGD(ours.model.parameters(), momentum=0.9, nesterov=True).param_groups)
