"""The fused path with the real compiler. The contract suite covers its logic for every method."""

import pytest
import torch
from torch import nn

import torchprox
from tests.compare import assert_identical, assert_near
from tests.table import BY_NAME, Loop
from torchprox.core import compiled


@pytest.fixture(autouse=True)
def fresh(monkeypatch):
    monkeypatch.setattr(compiled, "_kernels", {})
    monkeypatch.setattr(compiled, "_warned", False)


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

    monkeypatch.setattr(compiled, "WIDTH", 2)
    monkeypatch.setattr(compiled, "generate_code", lambda graph, inputs: graph)
    assert_near(scheduled(method.name, model, fused=True), scheduled(method.name, model), 1e-9)
    assert compiled._kernels
    assert all(kernel.direct for kernel in compiled._kernels.values())


def ordinary(x):
    return x.sin().sum()


def symbolic_zero(x):
    return x.sgn().sum()


AWKWARD = {
    "channels last": (lambda x: x.view(2, 3, 2, 2).contiguous(memory_format=torch.channels_last), ordinary),
    "transposed": (lambda x: x.view(4, 6).t(), ordinary),
    "with gaps": (lambda x: x[::2], ordinary),
    "unaligned": (lambda x: x[1:], ordinary),
    "scalar": (lambda x: x[3], ordinary),
    "empty": (lambda x: x[:0], ordinary),
    "a gradient without memory": (lambda x: x, symbolic_zero),
}


def descend(shape, loss, *, fused, relayout=lambda grad: grad):
    """The weights after three steps, with the memory around the awkward tensor."""
    memory = torch.linspace(-1, 2, 24, dtype=torch.float64)
    params = [nn.Parameter(shape(memory)), *(nn.Parameter(memory[:n].clone()) for n in (19, 5))]
    optimizer = torchprox.ProxSGD(params, 0.1, prox=torchprox.prox.L1(0.5), fused=fused)
    for _ in range(3):
        optimizer.zero_grad()
        (loss(params[0]) + ordinary(params[1]) + ordinary(params[2])).backward()
        params[0].grad = relayout(params[0].grad)
        optimizer.step()
    return [memory, *params]


@pytest.mark.filterwarnings("error:fused=True could not")
def test_compiled_code_takes_only_memory_that_it_can_walk(monkeypatch):
    monkeypatch.setattr(compiled, "WIDTH", 2)
    for shape, loss in AWKWARD.values():
        assert_near(descend(shape, loss, fused=True), descend(shape, loss, fused=False), 1e-14)
    shape, loss = AWKWARD["channels last"]
    mixed = descend(shape, loss, fused=True, relayout=torch.Tensor.contiguous)
    assert_near(mixed, descend(shape, loss, fused=False), 1e-14)
    (kernel,) = compiled._kernels.values()

    x, numbers = torch.ones(2, 9, dtype=torch.float64), compiled.pack([1.0, 0.1, 0.5], torch.float64)
    for wrong in (x[:1].clone(), x.float(), x.to("meta"), x[:1].expand(2, 9)):
        assert not kernel.direct(numbers, [[x], [wrong]])
    assert (x == 1).all()

    graph = x.requires_grad_().square().sum()
    with torch.no_grad():
        assert kernel.direct(numbers, [[x], [x.clone()]])
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        graph.backward()


def test_code_that_minds_shapes_is_only_called_through_the_guards(monkeypatch):
    def flat_only(graph, inputs):
        return lambda *given: graph(*given) if all(torch.as_tensor(x).dim() < 2 for x in given) else ()

    monkeypatch.setattr(compiled, "generate_code", flat_only)
    shape, loss = AWKWARD["transposed"]
    assert_near(descend(shape, loss, fused=True), descend(shape, loss, fused=False), 1e-14)
    assert [kernel.direct for kernel in compiled._kernels.values()] == [None]


def test_without_a_compiler_it_warns_once_and_takes_the_default_path(recwarn):
    from torch._inductor import config

    with config.patch({"cpp.cxx": ("no-such-compiler",), "force_disable_caches": True}):
        for name in ("PStorm", "ProxSGD"):
            assert_identical(
                Loop(BY_NAME[name], fused=True).run().weights(), Loop(BY_NAME[name]).run().weights()
            )
    assert sum("default path is used" in str(warning.message) for warning in recwarn) == 1
