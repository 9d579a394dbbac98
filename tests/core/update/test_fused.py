"""The fused path with the real compiler. The contract suite covers its logic for every method."""

import warnings

import pytest
import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import torchprox
from tests.compare import assert_identical, assert_near, everything
from tests.table import BY_NAME, Loop
from torchprox.core.update import compiled, fused


@pytest.fixture(autouse=True)
def fresh(monkeypatch):
    monkeypatch.setattr(fused, "_kernels", {})
    monkeypatch.setattr(fused, "_warned", False)


def traced_only(function, like):
    return torch.compile(function, fullgraph=True, dynamic=False, backend="eager")


def scheduled(name, model, **options):
    loop = Loop(BY_NAME[name], model, **options)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(loop.optimizer, 0.05, total_steps=9)  # momentum too
    for _ in range(8):
        loop.step()
        scheduler.step()
    return loop.weights()


@pytest.mark.filterwarnings("error:fused=True could not")
@pytest.mark.parametrize("name", ["PStorm", "ProxAdamW"])
def test_one_compilation_serves_every_size_and_every_lr(name):
    graphs = torch._dynamo.utils.counters["stats"]["unique_graphs"]
    for width in (6, 37):

        def model(width=width):
            return nn.Sequential(nn.Linear(5, width, bias=False), nn.Tanh(), nn.Linear(width, 3, bias=False))

        assert_near(scheduled(name, model, fused=True), scheduled(name, model), 1e-12)
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] == graphs + 1


@pytest.mark.filterwarnings("error:fused=True could not")
def test_every_method_traces_on_a_model_that_takes_several_calls(method, monkeypatch):
    def model():
        return nn.Sequential(nn.Linear(5, 1), nn.Linear(1, 4), nn.Linear(4, 4), nn.Linear(4, 3))

    monkeypatch.setattr(fused, "WIDTH", 2)
    monkeypatch.setattr(compiled, "compile_kernel", traced_only)
    assert_near(scheduled(method.name, model, fused=True), scheduled(method.name, model), 1e-9)
    is_solved = "shampoo" in method.name.lower() or method.name in ("ProxLBFGS-untuned", "ProxLBFGS-exact")
    assert fused._kernels or is_solved  # and so no step is elementwise


def ordinary(x):
    return x.sin().sum()


def symbolic_zero(x):
    return x.sgn().sum()


def lazily_negated(x):
    return (torch.complex(torch.ones_like(x), x).conj() * (3 + 4j)).real


AWKWARD = {
    "channels last": (lambda x: x.view(2, 3, 2, 2).contiguous(memory_format=torch.channels_last), ordinary),
    "transposed": (lambda x: x.view(4, 6).t(), ordinary),
    "with gaps": (lambda x: x[::2], ordinary),
    "unaligned": (lambda x: x[1:], ordinary),
    "scalar": (lambda x: x[3], ordinary),
    "empty": (lambda x: x[:0], ordinary),
    "a gradient without memory": (lambda x: x, symbolic_zero),
    "a gradient stored with the opposite sign": (lambda x: x[3], lazily_negated),
}


def descend(shape, loss, *, relayout=lambda grad: grad, **options):
    """The weights after three steps, with the memory around the awkward tensor."""
    memory = torch.linspace(-1, 2, 24, dtype=torch.float64)
    params = [nn.Parameter(shape(memory)), *(nn.Parameter(memory[:n].clone()) for n in (19, 5))]
    optimizer = torchprox.ProxSGD(params, 0.1, prox=torchprox.prox.L1(0.5), **options)
    for _ in range(3):
        optimizer.zero_grad()
        (loss(params[0]) + ordinary(params[1]) + ordinary(params[2])).backward()
        params[0].grad = relayout(params[0].grad)
        optimizer.step()
    return [memory, *params]


@pytest.mark.filterwarnings("error:fused=True could not")
def test_compiled_code_takes_only_memory_that_it_can_walk(monkeypatch):
    monkeypatch.setattr(fused, "WIDTH", 2)
    for shape, loss in AWKWARD.values():
        assert_near(descend(shape, loss, fused=True), descend(shape, loss, fused=False), 1e-14)
    shape, loss = AWKWARD["channels last"]
    mixed = descend(shape, loss, fused=True, relayout=torch.Tensor.contiguous)
    assert_near(mixed, descend(shape, loss, fused=False), 1e-14)

    for mode in (torch.autocast("cpu"), FlopCounterMode(display=False)):
        with mode, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            assert_near(descend(shape, loss, fused=True), mixed, 1e-14)

    x = torch.ones(2, 9, dtype=torch.float64)
    optimizer = torchprox.ProxSGD([x.requires_grad_()], 0.25, prox=torchprox.prox.L1(1.0), fused=True)
    x.grad, graph = torch.ones_like(x), x.square().sum()
    torch.compile(lambda: optimizer.step(), backend="eager")()
    assert (x == 0.5).all()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        graph.backward()


def test_code_that_does_not_reproduce_the_update_is_not_used(monkeypatch):
    monkeypatch.setattr(compiled, "compile_kernel", lambda function, like: lambda *tensors: None)
    with pytest.warns(UserWarning, match="does not reproduce"):
        found = Loop(BY_NAME["ProxSGD"], fused=True).run().weights()
    assert_identical(found, Loop(BY_NAME["ProxSGD"]).run().weights())


def test_a_recompilation_that_fails_comes_before_any_write(monkeypatch):
    monkeypatch.setattr(compiled, "compile_kernel", traced_only)
    loop, threads = Loop(BY_NAME["ProxSGD"], fused=True).run(3), torch.get_num_threads()
    try:
        torch.set_num_threads(threads + 1)  # which fails a guard
        with torch.compiler.set_stance("fail_on_recompile"), pytest.warns(UserWarning, match="default path"):
            loop.run(3)
    finally:
        torch.set_num_threads(threads)
    assert_near(loop.weights(), Loop(BY_NAME["ProxSGD"]).run(6).weights(), 1e-14)


def test_an_interrupted_compilation_changes_nothing(monkeypatch):
    def compile_kernel(function, like):
        if fused._kernels:
            raise KeyboardInterrupt
        return function

    def groups(model):
        return [{"params": model[0].parameters()}, {"params": model[2].parameters(), "prox": None}]

    monkeypatch.setattr(compiled, "compile_kernel", compile_kernel)
    loop = Loop(BY_NAME["ProxSGD"], params=groups, fused=True)
    before = everything(loop)
    with pytest.raises(KeyboardInterrupt):
        loop.step()
    assert_identical(everything(loop), before)


def test_without_a_compiler_it_warns_once_and_takes_the_default_path(recwarn):
    from torch._inductor import config

    with config.patch({"cpp.cxx": ("no-such-compiler",), "force_disable_caches": True}):
        for name in ("PStorm", "ProxSGD"):
            assert_identical(
                Loop(BY_NAME[name], fused=True).run().weights(), Loop(BY_NAME[name]).run().weights()
            )
    assert sum("default path is used" in str(warning.message) for warning in recwarn) == 1
