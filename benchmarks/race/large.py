"""Memory and time on a pretrained model: a few steps of fine-tuning distilgpt2 on Tiny Shakespeare."""

import argparse
from functools import partial
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import torchprox
from benchmarks.memory import peak_allocation
from benchmarks.timing import print_table, seconds

MODEL = "distilbert/distilgpt2"
STEPS = 20
OPTIMIZERS = {
    "AdamW": partial(torch.optim.AdamW, fused=True),
    "ProxShampoo": torchprox.ProxShampoo,
    "ProxShampoo + L1": partial(torchprox.ProxShampoo, prox=torchprox.prox.L1(1e-7)),
}


def fine_tune(name: str, batches: torch.Tensor) -> list[object]:
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_pretrained(MODEL)
    optimizer = OPTIMIZERS[name](model.parameters(), lr=1e-4)
    own = 0.0
    for number, batch in enumerate(batches[1:]):
        optimizer.zero_grad()
        model(batch, labels=batch).loss.backward()
        if number < STEPS - 1:
            own += seconds(optimizer.step) / (STEPS - 1)
        else:
            temporaries = peak_allocation(optimizer.step)
    size = sum(param.nbytes for param in model.parameters())
    state = sum(t.nbytes for entry in optimizer.state.values() for t in entry.values() if torch.is_tensor(t))
    with torch.no_grad():
        return [name, model(batches[0], labels=batches[0]).loss.item(), state / size, temporaries / size, own]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.race.large", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds text/")
    text = (parser.parse_args().data / "text/shakespeare.txt").read_text()[:50_000]
    torch.set_num_threads(1)
    tokens = torch.tensor(AutoTokenizer.from_pretrained(MODEL)(text, verbose=False).input_ids)
    batches = tokens[: (STEPS + 1) * 128].view(STEPS + 1, 2, 64)
    header = ["", "held-out loss", "state ÷ weights", "temporaries ÷ weights", "seconds in step()"]
    print_table(f"distilgpt2 after {STEPS} steps", header, [fine_tune(name, batches) for name in OPTIMIZERS])


if __name__ == "__main__":
    main()
