"""What `to_sparse` and `shrink` gain, beside the dense model, on one thread."""

import io
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torchvision.models import resnet18, resnet50

import torchprox
from benchmarks.memory import peak_allocation
from benchmarks.subjects import mnist_network
from benchmarks.timing import interleaved, print_table
from torchprox import layers

ROWS = (1, 2, 8, 32, 64, 256, 1500, 4096)


@contextmanager
def _one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def _bytes(model: nn.Module) -> int:
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    return file.tell()


@torch.no_grad()
def _speed_up(dense: nn.Module, small: nn.Module, x: Tensor, rounds: int, burst: int) -> float:
    before, after = interleaved(
        {"dense": lambda: dense(x), "small": lambda: small(x)}, rounds, burst
    ).values()
    return before / after


def _feed_forward() -> nn.Module:
    return nn.Sequential(nn.Linear(768, 3072), nn.GELU(), nn.Linear(3072, 768))


def _scattered(model: nn.Module, density: float) -> list[Tensor]:
    """Zero the covered weights at random places, and return them."""
    weights = [param.data for param, role in layers.roles(model).items() if role.kind == "weight"]
    for weight in weights:
        weight *= torch.rand_like(weight) < density
    return weights


@_one_thread()
def inference() -> None:
    rows = []
    for name, build in [("768-3072-768", _feed_forward), ("MNIST", mnist_network)]:
        for density in (0.39, 0.3, 0.2, 0.1, 0.02):
            dense = build().eval()
            _scattered(dense, density)
            sparse = torchprox.to_sparse(dense)
            inputs = [torch.randn(count, dense[0].in_features) for count in ROWS]
            rows.append(
                [
                    name,
                    f"{density:.0%}",
                    *(1 / _speed_up(dense, sparse, x, 7, 1 + 64 // len(x)) for x in inputs),
                ]
            )
    print_table("to_sparse: time ÷ the dense model's, by rows", ["", "density", *map(str, ROWS)], rows)

    rows = []
    for name, model in [("resnet18", resnet18()), ("t5-small", _t5_small())]:
        covered = sum(weight.nbytes for weight in _scattered(model, 0.3))
        with warnings.catch_warnings(action="ignore"):
            before, after = _bytes(model), _bytes(torchprox.to_sparse(model, packed=True))
        rows.append([name, before / 1e6, after / 1e6, 1 - (before - after) / covered])
    print_table("A packed file at 30%", ["", "dense, MB", "packed, MB", "the covered weights ÷ dense"], rows)


def _t5_small() -> nn.Module:
    from transformers import T5Config, T5ForConditionalGeneration

    return T5ForConditionalGeneration(T5Config())


def _thinned(model: nn.Module, x: Tensor, share: float, cost: str) -> nn.Module:
    """By one projection of the untrained weights."""
    optimizer = torch.optim.SGD(model.parameters())
    torchprox.sparsify(model, optimizer, share, 1, structure="units", example=x, cost=cost)
    optimizer.step()
    return model.eval()


def _llama() -> nn.Module:
    from transformers import LlamaConfig, LlamaForCausalLM

    sizes = dict(hidden_size=768, intermediate_size=2048, num_hidden_layers=12, num_attention_heads=12)
    return LlamaForCausalLM(LlamaConfig(vocab_size=16_000, num_key_value_heads=4, **sizes))


@_one_thread()
def shrinking() -> None:
    image = torch.randn(1, 3, 224, 224)
    model, rows = _thinned(resnet18(), image, 0.25, "flops"), []
    small = torchprox.shrink(model, image)
    speeds = [_speed_up(model, small, image.repeat(batch, 1, 1, 1), 8, 1) for batch in (1, 8)]
    print_table("ResNet-18 at a quarter of its arithmetic", ["times as fast, batch 1", "batch 8"], [speeds])
    for name, build, x in [("ResNet-50", resnet50, image), ("Llama", _llama, torch.randint(100, (1, 16)))]:
        model = _thinned(build(), x, 0.5, "weights")
        start, size = time.perf_counter(), sum(param.nbytes for param in model.parameters())
        torchprox.shrink(model, x)
        seconds = time.perf_counter() - start
        extra = peak_allocation(lambda model=model, x=x: torchprox.shrink(model, x))
        rows.append([name, round(size / 4e6), seconds, 1 + extra / size])
    print_table(
        "shrink, to half the weights", ["", "million weights", "seconds", "peak memory ÷ the model's"], rows
    )
