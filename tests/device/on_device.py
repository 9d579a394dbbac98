"""What a GPU run needs. test_stand_in.py runs these with the stand-in installed."""

import collections

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn

import torchprox
from benchmarks import launches
from tests import models
from tests.compare import assert_identical, assert_near, through_a_file
from tests.device import stand_in
from tests.fitting.problems import Linear
from tests.prox.cases import OPERATORS
from tests.table import BY_NAME, DEVICE, Loop
from torchprox import prox


def on_cpu(tensors):
    return [tensor.detach().cpu() for tensor in tensors]


ITERATED = [prox.TotalVariation(0.3, dims=(0, 1)), prox.GroupLasso(0.3) + prox.Box(-0.2, 0.5)]
BY_NUMBER = prox.GroupLasso(0.3, groups=torch.arange(4) // 2)


@pytest.mark.parametrize("op", [*OPERATORS, *ITERATED, BY_NUMBER], ids=repr)
@pytest.mark.parametrize("cls", [torchprox.ProxSGD, torchprox.ProxAdamW], ids=lambda cls: cls.__name__)
def test_every_operator_gives_the_cpus_result(op, cls):
    def step(device):
        torch.manual_seed(0)
        params = [torch.randn(shape, dtype=torch.float64).to(device).requires_grad_() for shape in shapes]
        for param in params:
            param.grad = torch.randn(param.shape, dtype=torch.float64).to(device)
        cls(params, 0.3, prox=op).step()
        return on_cpu(params)

    shapes = [(4, 4)] if op in ITERATED else [(4, 4), (2, 8, 3, 4), (8, 4)]
    assert_near(step(DEVICE), step("cpu"), 1e-10)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16], ids=str)
def test_every_method_gives_the_cpus_result(method, dtype):
    found, expected = (
        Loop(method, dtype=dtype, device=d, **method.clipped(0.3)).run(5) for d in (DEVICE, "cpu")
    )
    assert_near(on_cpu(found.weights()), expected.weights(), 1e-7 if dtype is torch.float64 else 0.02)


def test_prune_moves_a_named_tuple_and_leaves_lengths_where_they_must_be():
    class Packing(nn.Linear):
        def forward(self, x, lengths=None):
            y = super().forward(x)
            return (
                y if lengths is None else nn.utils.rnn.pack_padded_sequence(y, lengths, batch_first=True).data
            )

    x = torch.randn(8, 5, 4)
    for batch in (collections.namedtuple("Batch", "x")(x), (x.to(DEVICE), torch.full((8,), 5))):
        assert "on 40 rows" in str(torchprox.prune(Packing(4, 4).to(DEVICE), [batch], 0.5))


def test_fit_moves_its_batches_to_the_models_device():
    problem = Linear(device=DEVICE)
    assert problem.fit().converged
    assert problem.gap() < 1e-4


LIMITS = {
    "the same with sparsify, between projections": (15 + 15, 0),
    "ProxAdamW + L1": (40, 1),
    "with check_finite=False": (40, 0),
    "with clipping": (50, 1),
    "in bf16": (60, 1),
    "PStorm + L1": (50, 1),
    "ProxSVRGPlus + L1": (50, 1),
    "GIProxSVRG + L1": (50, 1),
    "VMSVRG + L1, between snapshots": (80, 1),
}


@pytest.mark.parametrize("name", LIMITS)
def test_launches_and_waits_do_not_grow_with_the_tensors(name):
    few, many = launches.count(name, 2), launches.count(name, 10)
    assert few.launches == many.launches <= LIMITS[name][0]
    assert many.syncs == LIMITS[name][1]


def test_the_launches_of_group_lasso_and_lbfgs():
    assert launches.count("ProxAdamW + GroupLasso, 30 matrices").launches < 50 * 30
    assert launches.count("ProxLBFGS + L1, between pairs").launches <= 200


def test_the_stand_in_takes_a_cpu_tensor_only_as_a_scalar_or_an_index():
    x = torch.arange(3.0, device=DEVICE)
    assert (x * torch.tensor(2.0))[torch.tensor([2])].tolist() == [4]
    for mixing in (
        lambda: x + torch.ones(3),
        lambda: torch.cat([x, x.cpu()]),
        lambda: torch.zeros(()).add_(x[0]),
    ):
        with pytest.raises(RuntimeError, match="same device"):
            mixing()


def test_the_stand_in_counts_a_slow_foreach_call_as_cuda_would():
    tensors = [torch.ones(2, 3, device=DEVICE) for _ in range(3)]
    for other, expected in [
        (tensors[0], 1),
        (tensors[0].double(), 3),
        (torch.ones(3, 2, device=DEVICE).T, 3),
    ]:
        with stand_in.counting() as counts:
            torch._foreach_add(tensors, [*tensors[1:], other])
        assert counts.launches == expected


@pytest.mark.parametrize("dropout", [F.dropout, stand_in.recurrent_dropout], ids=["plain", "recurrent"])
@pytest.mark.parametrize("home", ["cpu", DEVICE], ids=str)
def test_each_minibatch_has_one_dropout_mask_wherever_the_weights_are(dropout, home):
    loop, masks = Loop(BY_NAME["ProxLSVRG"], device=home), {}

    def draw(name):
        mask = dropout(torch.ones(64, device=DEVICE)).cpu()
        if name == "closure":
            assert_identical(masks.setdefault(loop.steps, mask), mask)

    loop.on_call = draw
    loop.run(4)
    assert len({tuple(mask.tolist()) for mask in masks.values()}) == 4


def test_clipping_needs_no_float64():
    class NoDoubles(stand_in.counting):
        def __torch_dispatch__(self, op, subclasses, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            assert getattr(result, "dtype", None) is not torch.float64
            return result

    loop = Loop(BY_NAME["PStorm"], dtype=torch.float32, max_grad_norm=0.01)
    with NoDoubles():
        assert loop.run(2).steps == 2


def test_a_loaded_operator_and_importance_weights_are_on_the_device():
    loop = Loop(BY_NAME["ProxSGD"], params=lambda m: [m[0].weight], prox=prox.Box(-torch.ones(5), 1.0))
    loop.optimizer.load_state_dict(through_a_file(loop.optimizer.state_dict()))
    assert loop.optimizer.param_groups[0]["prox"].lower.device == DEVICE
    with torch.device(DEVICE):
        assert next(iter(torchprox.ImportanceSampler(torch.ones(3), 2)))[1].device == DEVICE


@pytest.mark.parametrize("structure", ["weights", "2:4", "units"])
def test_sparsify_and_shrink_under_a_default_device_in_little_memory(structure):
    with torch.device(DEVICE):
        model, x = nn.Sequential(*(nn.Linear(64, 64) for _ in range(12))), torch.randn(4, 64)
        optimizer = torch.optim.SGD(model.parameters(), 0.01)
        torchprox.sparsify(model, optimizer, 0.5, 8, structure=structure, example=x, interval=3)
        models.fit(model, optimizer, lambda: x, 5)
        with stand_in.counting() as counts:
            optimizer.step()
        small = torchprox.shrink(model, x)
    assert counts.peak < 4 * 12 * 64 * 64
    assert 0.49 < models.share_nonzero(layer.weight for layer in model) <= 0.5
    assert (len(small[0].weight) < 64) == (structure == "units")
    assert_near(*on_cpu([small(x), model(x)]), 1e-6)


@pytest.mark.parametrize("name", ["PStorm", "ProxAdamW"])
def test_fsdp2_with_its_shards_offloaded_and_no_cpu_backend(name):
    import torch.testing._internal.distributed.fake_pg  # noqa: F401
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import CPUOffloadPolicy, fully_shard

    def offloaded(model):
        mesh = init_device_mesh(DEVICE.type, (1,))
        return fully_shard(model, mesh=mesh, offload_policy=CPUOffloadPolicy(pin_memory=False)).parameters()

    dist.init_process_group(f"{DEVICE.type}:fake", store=dist.HashStore(), rank=0, world_size=1)
    try:
        loop = Loop(BY_NAME[name], params=offloaded, max_grad_norm=0.3).run(4)
    finally:
        dist.destroy_process_group()
    expected = Loop(BY_NAME[name], device="cpu", max_grad_norm=0.3).run(4).weights()
    assert_near([weight.to_local() for weight in loop.weights()], expected)


def test_off_the_cpu_compiled_code_is_called_the_ordinary_way(monkeypatch):
    """The stand-in has no compiler, so this shows what the compiled function is given."""
    shapes = set()

    def compile_plainly(function, **_):
        return lambda *tensors: (shapes.update(tensor.dim() for tensor in tensors), function(*tensors))

    monkeypatch.setattr(torch, "compile", compile_plainly)
    monkeypatch.setattr(torchprox.core.update.fused, "_warn_once", pytest.fail)
    found, expected = (Loop(BY_NAME["ProxAdamW"], fused=fused).run(3).weights() for fused in (True, False))
    assert_near(on_cpu(found), on_cpu(expected))
    assert shapes == {1}
