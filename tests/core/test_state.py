"""The form of the state, for code that reads, resizes or reorders it."""

import copy

import pytest
import torch
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

import torchprox
from tests.compare import assert_identical
from tests.table import BY_NAME, Loop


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


@pytest.mark.parametrize("flat", [False, True])
def test_state_loads_by_name_in_another_order(method, flat):
    loop, resumed = Loop(method).run(3), Loop(method, params=lambda model: list(model.parameters())[::-1])
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    weights, state = copy.deepcopy(get_state_dict(loop.model, loop.optimizer, options=options))
    set_state_dict(
        resumed.model, resumed.optimizer, model_state_dict=weights, optim_state_dict=state, options=options
    )
    assert_identical(
        *([each.optimizer.state[p] for p in each.model.parameters()] for each in (resumed, loop))
    )


def test_a_flat_state_dict_that_would_drop_sagas_table_is_refused():
    loop, fresh = (Loop(BY_NAME["ProxLBFGS-saga"], num_batches=None) for _ in range(2))
    options = StateDictOptions(flatten_optimizer_state_dict=True)
    weights, state = get_state_dict(loop.run(4).model, loop.optimizer, options=options)
    with pytest.raises(ValueError, match="num_batches"):
        set_state_dict(
            fresh.model, fresh.optimizer, model_state_dict=weights, optim_state_dict=state, options=options
        )
