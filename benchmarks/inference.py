"""What `to_sparse` and `shrink` gain, beside the dense model, on one thread."""

import io
import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torchvision.models import resnet18, resnet50

import torchprox
from benchmarks.memory import peak_allocation
from benchmarks.subjects import mnist_network
from benchmarks.timing import interleaved, print_table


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


@_one_thread()
def inference() -> None:
    rows = []
    for name, build, densities in [
        ("768-3072-768", _feed_forward, (0.1, 0.02)),
        ("MNIST", mnist_network, (0.05, 0.01)),
    ]:
        for density in densities:
            dense = build().eval()
            for weight in (param.data for param in dense.parameters() if param.dim() == 2):
                weight *= torch.rand_like(weight) < density
            sparse, width = torchprox.to_sparse(dense), dense[0].in_features
            speeds = [_speed_up(dense, sparse, torch.randn(batch, width), 15, 5) for batch in (1, 256)]
            rows.append([name, f"{density:.0%}", _bytes(sparse) / _bytes(dense), *speeds])
    header = ["", "density", "file ÷ dense", "times as fast, batch 1", "batch 256"]
    print_table("to_sparse, with a random support", header, rows)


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
