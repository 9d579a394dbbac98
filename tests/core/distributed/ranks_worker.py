"""Run by torchrun on two gloo ranks. Each scenario compares itself with the plain loop."""

import datetime
import gc
import json
import sys
import traceback
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor, Partial, Replicate
from torch.nn.parallel import DistributedDataParallel

import torchprox
from tests.compare import assert_near
from tests.fitting.problems import Linear, money_and_two_dates, standard
from tests.table import BATCH, BY_NAME, METHODS, ROWS, Loop, SizedClosure, mlp, some_methods
from torchprox.core.distributed.shards import local, whole
from torchprox.prox import L1, GroupLasso, L2Ball

WRAPPERS = ["ddp", "ddp-bucket-view", "fsdp"]
TRAINED = {
    "ddp": "PStorm ProxAdamW VMSVRG-untuned GIProxSVRG ProxLSVRG-adam SpiderBoost HybridSGD ProxLBFGS "
    "ProxShampoo",
    "ddp-bucket-view": "PStorm ProxSVRGPlus ProxLBFGS",
    "fsdp": "PStorm ProxAdamW VMSVRG-untuned GIProxSVRG ProxLBFGS ProxLBFGS-untuned ProxShampoo",
}
"""A collective between two processes on a busy machine is slow, so by default each part runs once."""
FSDP_ON_CPU = hasattr(torch.cpu.Stream, "record_event")  # torch 2.6's FSDP2 needs an accelerator


def groups(model):
    """Operators that reach across the shards, which split dimension 0 (unevenly in the last layer)."""
    return [
        {"params": [model[0].weight], "prox": GroupLasso(0.02, dim=1)},
        {"params": [model[2].weight], "prox": L2Ball(0.8)},
        {"params": [model[0].bias, model[2].bias], "prox": L1(0.02)},
    ]


OPTIONS = dict(params=groups, max_grad_norm=0.3, weight_decay=0.01)


class RankLoop(Loop):
    """Each rank takes half of a minibatch. For full passes, one has 3 batches and the other 2."""

    def __init__(self, method, wrapper, params=groups, **overrides):
        def wrap(model):
            self.wrapped = model
            if wrapper == "fsdp":
                mesh = init_device_mesh("cpu", (2,))
                fully_shard(model[0], mesh=mesh)
                fully_shard(model, mesh=mesh)
            else:
                self.wrapped = DistributedDataParallel(
                    model, gradient_as_bucket_view="view" in wrapper, static_graph="static" in wrapper
                )
            return params(model)

        super().__init__(method, mlp, params=wrap, **overrides)

    def closures(self):
        shard = torch.arange(ROWS).split([21, 11])[dist.get_rank()].split(8)
        full = torchprox.full_pass(shard, self.loss_on)
        if self.method.is_untuned:  # with the sizes of the run in one process
            full = SizedClosure(full, BATCH // 2)
        return super().closures() | {"full_closure": full}

    def loss_on(self, rows):
        return F.mse_loss(self.wrapped(self.x[rows]), self.y[rows])

    def loss(self, rows):
        return self.loss_on(torch.arange(ROWS)[rows][dist.get_rank() :: 2])

    def weights(self):
        return [whole(param.detach()).clone() for param in self.model.parameters()]


def options_for(method):
    return OPTIONS | method.clipped(OPTIONS["max_grad_norm"])


def training(method, wrapper, out):
    """With a NaN on one rank, a density budget, the diagnostics and a sharded checkpoint on the way."""
    options = options_for(method)
    plain, loop = Loop(method, **options), RankLoop(method, wrapper, **options)
    if wrapper == "fsdp" and "hessian_loss" in method.closures:
        with pytest.raises(RuntimeError, match="Leave it out"):
            loop.run(3)
        return

    def poison(name):
        if name == "closure" and dist.get_rank() == 1:
            local(loop.model[0].weight.grad)[0, 0] = torch.nan

    loop.run(2).on_call = poison
    with pytest.raises(FloatingPointError):
        loop.step()
    loop.on_call = lambda name: None
    assert_near(loop.run(3).weights(), plain.run(5).weights(), 1e-6)
    if wrapper != "ddp-bucket-view":
        weights, state = get_state_dict(loop.wrapped, loop.optimizer)
        dcp.save({"model": weights, "optimizer": state}, checkpoint_id=out / f"{method.name}-{wrapper}")

    measured = []
    for each in (loop, plain):
        budget = torchprox.DensityBudget(each.optimizer, 0.4, 4, interval=1)
        figures = [
            torchprox.regularizer_value(each.optimizer),
            torchprox.stationarity(each.optimizer, each.closures()["full_closure"]),
        ]
        with torch.no_grad():
            each.loss(slice(None))  # a validation pass, which leaves FSDP2's weights gathered
        for _ in range(4):
            each.step()
            budget.step()
        budget.load_state_dict(budget.state_dict())
        measured.append([*figures, torchprox.density(each.model), each.weights()])
    assert_near(*measured, 1e-6)


def without_a_closure(wrapper):
    loop = RankLoop(BY_NAME["ProxAdamW"], wrapper, **OPTIONS)
    for _ in range(4):
        loop.closure()
        loop.optimizer.step()
    assert_near(loop.weights(), Loop(BY_NAME["ProxAdamW"], **OPTIONS).run(4).weights(), 1e-6)
    loop.closure()
    local(loop.model[0].weight.grad)[0, 0] = torch.inf if dist.get_rank() else 0
    with pytest.raises(FloatingPointError):
        loop.optimizer.step()


def accumulation(wrapper):
    loop, plain = RankLoop(BY_NAME["PStorm"], wrapper, **OPTIONS), Loop(BY_NAME["PStorm"], **OPTIONS)
    micro_batches = torch.arange(ROWS).chunk(2)[dist.get_rank()].chunk(2)
    for _ in range(3):
        loop.optimizer.step(torchprox.accumulate(micro_batches, loop.loss_on))
        plain.optimizer.step(plain.closures()["full_closure"])
    assert_near(loop.weights(), plain.weights(), 1e-6)


def full_pass_alone(wrapper):
    loop, plain, synchronised = RankLoop(BY_NAME["PStorm"], wrapper), Loop(BY_NAME["PStorm"]), []

    def counting(state, bucket):
        synchronised.append(bucket.index())
        return (
            dist.all_reduce(bucket.buffer().div_(2), async_op=True).get_future().then(lambda f: f.value()[0])
        )

    if wrapper != "fsdp":
        loop.wrapped.register_comm_hook(None, counting)
    for _ in range(2):
        assert_near(loop.closures()["full_closure"](), plain.closures()["full_closure"]().detach())
        assert_near(
            [whole(p.grad) for p in loop.model.parameters()], [p.grad for p in plain.model.parameters()]
        )
    assert synchronised == ([] if wrapper == "fsdp" else [0, 0])


def full_pass_around_the_wrapper():
    """As under Lightning, where a module's own code cannot reach its wrapper."""
    loop = RankLoop(BY_NAME["ProxSVRGPlus"], "ddp", **OPTIONS)
    shard = torch.arange(ROWS).split([21, 11])[dist.get_rank()].split(8)
    loop.optimizer.full_closure = torchprox.full_pass(shard, lambda rows: Loop.loss(loop, rows))
    assert_near(loop.run().weights(), Loop(BY_NAME["ProxSVRGPlus"], **OPTIONS).run().weights(), 1e-6)


def one_batch_on_one_fsdp_rank():
    loop, plain = RankLoop(BY_NAME["PStorm"], "fsdp"), Loop(BY_NAME["PStorm"])
    shard = torch.arange(ROWS).split([27, 5])[dist.get_rank()].split(8)
    assert_near(torchprox.full_pass(shard, loop.loss_on)(), plain.loss(slice(None)).detach())


def static_graph():
    closure_only, snapshots = (
        RankLoop(BY_NAME[name], "ddp-static", **OPTIONS) for name in ("PStorm", "ProxLSVRG")
    )
    assert_near(closure_only.run().weights(), Loop(BY_NAME["PStorm"], **OPTIONS).run().weights(), 1e-6)
    with pytest.raises(RuntimeError, match="Leave static_graph out"):
        snapshots.step()


def separate_models():
    """A process group alone couples nothing: here only one rank trains."""
    if dist.get_rank() == 0:
        assert Loop(BY_NAME["VMSVRG"]).run().steps == 8


def zero_redundancy():
    loop = RankLoop(BY_NAME["PStorm"], "ddp")
    loop.optimizer = ZeroRedundancyOptimizer(loop.model.parameters(), torchprox.PStorm, lr=0.1)
    with pytest.raises(RuntimeError, match="ZeroRedundancyOptimizer"):
        loop.optimizer.step(lambda: loop.evaluate(slice(None), "closure"))


def sparsify_resumes_under_zero():
    def start():
        torch.manual_seed(0)
        model = DistributedDataParallel(torch.nn.Sequential(torch.nn.Linear(8, 8), torch.nn.Linear(8, 8)))
        optimizer = ZeroRedundancyOptimizer(model.parameters(), torch.optim.AdamW, lr=0.02)
        return model, optimizer, torchprox.sparsify(model, optimizer, 0.25, 8)

    (model, optimizer, budget), (resumed, second, resumed_budget) = start(), start()
    for _ in range(3):
        optimizer.zero_grad()
        model(torch.ones(2, 8)).square().mean().backward()
        optimizer.step()
    optimizer.consolidate_state_dict()
    saved = [optimizer.state_dict() if dist.get_rank() == 0 else None]
    dist.broadcast_object_list(saved)
    resumed.load_state_dict(model.state_dict())
    second.load_state_dict(saved[0])
    assert resumed_budget.current_density == budget.current_density < 0.5


def sparsify_as_one_process(wrapper, structure, out):
    """With ties, and resumed from a sharded checkpoint. The budget comes before the sharding."""

    def build(wrap):
        torch.manual_seed(0)
        model = torch.nn.Sequential(torch.nn.Linear(8, 12), torch.nn.Tanh(), torch.nn.Linear(12, 3)).double()
        optimizer = torch.optim.AdamW(model.parameters(), 0.02)
        asked = {} if structure == "2:4" else dict(density=0.4, example=x)
        torchprox.sparsify(model, optimizer, total_steps=12, structure=structure, interval=3, **asked)
        if wrap and wrapper == "fsdp":
            fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
            optimizer.param_groups[0]["params"] = list(model.parameters())  # as Accelerate's prepare does
        return DistributedDataParallel(model) if wrap and wrapper == "ddp" else model, optimizer

    def train(model, optimizer, steps):
        for _ in range(steps):
            optimizer.zero_grad()
            F.mse_loss(model(x), x[:, :3]).backward()
            optimizer.step()
        return [whole(param.detach()) for param in model.parameters()]

    torch.manual_seed(1)
    x, folder = torch.randn(16, 8).double(), out / f"sparsify-{wrapper}-{structure[0]}"
    x[:, 3:] = 0  # so that many weights score exactly 0
    first, second = build(True), build(True)
    train(*first, 5)
    dcp.save(dict(zip("mo", get_state_dict(*first), strict=True)), checkpoint_id=folder)
    dcp.load(loaded := dict(zip("mo", get_state_dict(*second), strict=True)), checkpoint_id=folder)
    set_state_dict(*second, model_state_dict=loaded["m"], optim_state_dict=loaded["o"])
    assert_near(train(*second, 7), train(*build(False), 12), 1e-6)


def a_frozen_heap():
    loop = RankLoop(BY_NAME["ProxSVRGPlus"], "ddp", **OPTIONS)
    shard = torch.arange(ROWS).split([21, 11])[dist.get_rank()].split(8)
    loop.optimizer.full_closure = torchprox.full_pass(shard, lambda rows: Loop.loss(loop, rows))
    gc.freeze()
    assert_near(loop.run().weights(), Loop(BY_NAME["ProxSVRGPlus"], **OPTIONS).run().weights(), 1e-6)


def a_named_wrapper_needs_no_search_of_the_heap():
    loop = RankLoop(BY_NAME["ProxSVRGPlus"], "ddp", **OPTIONS)
    loop.optimizer.model = loop.wrapped
    with mock.patch.object(gc, "get_objects", side_effect=AssertionError("searched")):
        loop.run()
    assert_near(loop.weights(), Loop(BY_NAME["ProxSVRGPlus"], **OPTIONS).run().weights(), 1e-6)


def sizes_from_uneven_shards():
    loop = RankLoop(BY_NAME["VMSVRG"], "ddp", lr=None, epoch_length=None, batch_size=None).run(5)
    group, sizes = loop.optimizer.param_groups[0], [None, None]
    dist.all_gather_object(sizes, (group["epoch_length"], group["batch_size"], loop.optimizer.step_size))
    assert sizes[0] == sizes[1]
    assert sizes[0][:2] == (3, 16)


def fit_on_uneven_shards(wrapped, method):
    problem = Linear(standard if method else money_and_two_dates, "squares" if method else "logistic")
    problem.model.weight.data += dist.get_rank()
    own = slice(170) if dist.get_rank() else slice(170, None)
    model = DistributedDataParallel(problem.model) if wrapped else problem.model
    data = problem.x[own], problem.y[own]
    result = torchprox.fit(
        model, data, lambda b: problem.loss(model(b[0])[:, 0], b[1]), problem.prox, method=method
    )
    found = [None, None]
    dist.all_gather_object(found, (result, problem.model.weight.tolist()))
    assert found[0] == found[1]
    assert result.converged
    assert problem.gap() < 5e-4


def fit_with_an_empty_rank():
    problem = Linear()
    own = slice(100 * dist.get_rank())
    with pytest.raises(ValueError, match="every rank needs"):
        problem.fit(data=(problem.x[own], problem.y[own]))


def partial_gradients():
    mesh = init_device_mesh("cpu", (2,))
    weight = torch.nn.Parameter(DTensor.from_local(torch.zeros(2), mesh, [Replicate()]))
    weight.grad = DTensor.from_local(torch.full((2,), 1.0 + dist.get_rank()), mesh, [Partial()])
    torchprox.ProxSGD([weight], 1.0).step()
    assert local(weight).tolist() == [-3, -3]


def masks_of_separate_models(out):
    def build():
        weight = torch.nn.Parameter(torch.tensor([1.0, 2.0]).roll(dist.get_rank()))
        return torchprox.DensityBudget(torchprox.ProxSGD([weight]), 0.5, 1), weight

    (budget, expected), (resumed, weight) = build(), build()
    budget.step()
    dcp.save(budget.state_dict(), checkpoint_id=out / "stages")
    dcp.load(loaded := resumed.state_dict(), checkpoint_id=out / "stages")
    resumed.load_state_dict(loaded)
    resumed.step()
    assert torch.equal(weight, expected)


def trained_under(wrapper):
    return some_methods(TRAINED[wrapper].split())


def scenarios(out):
    single = [
        full_pass_around_the_wrapper,
        one_batch_on_one_fsdp_rank,
        static_graph,
        separate_models,
        zero_redundancy,
        sparsify_resumes_under_zero,
        a_frozen_heap,
        a_named_wrapper_needs_no_search_of_the_heap,
        sizes_from_uneven_shards,
        partial_gradients,
        fit_with_an_empty_rank,
    ]
    found = {scenario.__name__: scenario for scenario in single}
    found["fit"] = lambda: fit_on_uneven_shards(False, None)
    found["fit under ddp"] = lambda: fit_on_uneven_shards(True, None)
    found["fit by a method"] = lambda: fit_on_uneven_shards(True, torchprox.GIProxSVRG)
    found["masks of separate models"] = lambda: masks_of_separate_models(out)
    for wrapper, structure in [("ddp", "weights"), ("fsdp", "weights"), ("fsdp", "2:4"), ("fsdp", "units")]:
        found[f"sparsify {structure} {wrapper}"] = lambda w=wrapper, s=structure: sparsify_as_one_process(
            w, s, out
        )
    for wrapper in WRAPPERS:
        found[f"no closure {wrapper}"] = lambda w=wrapper: without_a_closure(w)
        found[f"accumulation {wrapper}"] = lambda w=wrapper: accumulation(w)
        found[f"full pass {wrapper}"] = lambda w=wrapper: full_pass_alone(w)
        for method in trained_under(wrapper):
            found[f"{method.name} {wrapper}"] = lambda m=method, w=wrapper: training(m, w, out)
    return found


def main(out):
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    Loop(METHODS[0])
    gc.set_threshold(20_000)
    results = {}
    for name, scenario in scenarios(out).items():
        gc.freeze()  # keeps the many searches for wrappers short
        if "fsdp" in name and not FSDP_ON_CPU:
            continue
        try:
            with mock.patch.object(gc, "get_freeze_count", return_value=scenario is a_frozen_heap):
                scenario()
            results[name] = "passed"
        except BaseException:
            results[name] = traceback.format_exc()
        (out / f"rank{dist.get_rank()}.json").write_text(json.dumps(results))
        dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
