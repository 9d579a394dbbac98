import json

import pytest
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from tests.compare import assert_identical, assert_near
from tests.core.distributed import ranks_worker
from tests.table import BY_NAME, Loop, Method
from tests.torchrun import on_two_ranks

pytestmark = [pytest.mark.xdist_group("ranks"), pytest.mark.filterwarnings("ignore:torch.distributed is")]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    on_two_ranks("-m", "tests.core.distributed.ranks_worker", folder)
    return folder


@pytest.fixture(autouse=True)
def skip_fsdp_where_it_cannot_run(request):
    if "fsdp" in request.node.name and not ranks_worker.FSDP_ON_CPU:
        pytest.skip("this torch has no FSDP2 on the CPU")


@pytest.mark.parametrize("scenario", ranks_worker.scenarios(None))
def test_on_two_ranks(out, scenario):
    for rank in (0, 1):
        result = json.loads((out / f"rank{rank}.json").read_text())[scenario]
        assert result == "passed", result


def load(loop, folder):
    weights, state = get_state_dict(loop.model, loop.optimizer)
    template = {"model": weights, "optimizer": state}
    dcp.load(template, checkpoint_id=folder)
    set_state_dict(
        loop.model, loop.optimizer, model_state_dict=template["model"], optim_state_dict=template["optimizer"]
    )
    return loop


@pytest.mark.parametrize(
    ("wrapper", "name"),
    [(wrapper, each.name) for wrapper in ("ddp", "fsdp") for each in ranks_worker.trained_under(wrapper)],
)
def test_saved_on_two_ranks_and_resumed_on_one(out, name, wrapper):
    method = BY_NAME[name]
    if wrapper == "fsdp" and "hessian_loss" in method.closures:
        pytest.skip("refused")
    resumed = load(Loop(method, **ranks_worker.options_for(method)), out / f"{method.name}-{wrapper}")
    assert resumed.steps == 5
    assert_near(
        resumed.run(4).weights(), Loop(method, **ranks_worker.options_for(method)).run(9).weights(), 1e-6
    )


def test_asking_for_a_template_counts_no_step(method):
    loop = Loop(method)
    get_state_dict(loop.model, loop.optimizer)
    assert len(loop.optimizer.state) == 4
    assert_identical(loop.run(4).weights(), Loop(method).run(4).weights())


def test_a_template_that_would_drop_state_is_refused(tmp_path):
    saga = BY_NAME["ProxLBFGS-saga"]
    growing = Method("saga", saga.cls, {**saga.settings, "num_batches": None})
    loop = Loop(growing).run(4)
    weights, state = get_state_dict(loop.model, loop.optimizer)
    dcp.save({"model": weights, "optimizer": state}, checkpoint_id=tmp_path)
    with pytest.raises(ValueError, match="num_batches"):
        load(Loop(growing), tmp_path)
