"""Train a small transformer to 25% density with ProxShampoo, and plot it beside dense AdamW.

The default text is Python's own argparse.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from transformers import GPT2Config, GPT2LMHeadModel, get_cosine_schedule_with_warmup

import torchprox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--text", type=Path, default=argparse.__file__)
parser.add_argument("--steps", type=int, default=400)
args = parser.parse_args()

text = torch.tensor(list(args.text.read_bytes())) % 128
training = text[: len(text) * 9 // 10].unfold(0, 32, 1)
held_out = text[len(text) * 9 // 10 :].unfold(0, 32, 32)[:256]


def train(optimizer_class, lr, density):
    """The seconds of training so far and the held-out loss, at ten points."""
    torch.manual_seed(0)
    sizes = dict(vocab_size=128, n_positions=32, n_embd=64, n_layer=2, n_head=4)
    model = GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)).eval()  # no dropout
    optimizer = optimizer_class(model.parameters(), lr=lr, betas=(0.9, 0.99), weight_decay=0.03)
    schedule = get_cosine_schedule_with_warmup(optimizer, args.steps // 20, args.steps)
    if density < 1:
        torchprox.sparsify(model, optimizer, density, args.steps)

    elapsed, curve = 0.0, []
    for step in range(1, args.steps + 1):
        start = time.perf_counter()
        batch = training[torch.randint(len(training), (128,))]
        optimizer.zero_grad()
        model(batch, labels=batch).loss.backward()
        optimizer.step()
        schedule.step()
        elapsed += time.perf_counter() - start
        if step % max(args.steps // 10, 1) == 0:
            with torch.no_grad():
                curve.append((elapsed, model(held_out, labels=held_out).loss.item()))
    return curve


figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
for optimizer_class, lr, density in [(torch.optim.AdamW, 0.01, 1.0), (torchprox.ProxShampoo, 0.02, 0.25)]:
    label = f"{optimizer_class.__name__}, {density:.0%} of the weights"
    seconds, losses = zip(*train(optimizer_class, lr, density), strict=True)
    print(f"{label}: held-out loss {losses[-1]:.3f} after {seconds[-1]:.0f} s")
    axes.plot(seconds, losses, "o-", label=label)
axes.set(xlabel="seconds", ylabel="held-out loss")
axes.legend()
figure.savefig("sparse_transformer.png", dpi=90)
