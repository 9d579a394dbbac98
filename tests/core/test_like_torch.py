"""Our optimizers where code expects one of torch's."""

import pytest
import torch
from torch import nn

import torchprox


def test_an_overflow_leaves_the_step_of_an_optimizer_that_shares_the_scaler():
    ours, theirs = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    scaler = torch.amp.GradScaler("cpu", init_scale=8.0)
    scaler.scale(theirs.sum()).backward()
    optimizer = torchprox.PStorm([ours], grad_scaler=scaler)  # kept alive, as the scaler knows it by its id
    optimizer.step(lambda: scaler.scale(torch.inf * ours.sum()).backward())
    scaler.step(torch.optim.SGD([theirs], 0.25))
    scaler.update()
    assert (ours.item(), theirs.item(), scaler.get_scale()) == (1.0, 0.75, 4.0)


def test_a_parameter_in_a_sparse_layout_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match="values as a dense parameter"):
        torchprox.ProxSGD([nn.Parameter(torch.eye(3).to_sparse())], 0.1)


def test_density_does_not_count_a_sparse_buffer():
    model = nn.Linear(3, 3)
    model.register_buffer("adjacency", torch.eye(40).to_sparse())
    assert torchprox.density(model) == 1.0
