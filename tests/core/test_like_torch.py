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


def test_state_holds_what_adamws_does_so_code_that_resizes_it_works():
    def grown(cls):
        points = torch.nn.Parameter(torch.linspace(-1, 2, 6).view(3, 2))
        optimizer = cls([points], lr=0.1, weight_decay=0.0)
        for _ in range(3):
            points.square().sum().backward()
            optimizer.step()
            state = optimizer.state.pop(points)
            points = torch.nn.Parameter(points.detach().repeat(2, 1))
            optimizer.param_groups[0]["params"] = [points]
            optimizer.state[points] = {
                key: value if key == "step" else value.repeat(2, 1) for key, value in state.items()
            }
        return points

    torch.testing.assert_close(grown(torchprox.ProxAdamW), grown(torch.optim.AdamW))
