"""Train a small GPT-2 to 10% density under Transformers' Trainer. Its default text is Python's argparse."""

import argparse
import tempfile
from pathlib import Path

import torch
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

import torchprox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--text", type=Path, default=argparse.__file__)
parser.add_argument("--steps", type=int, default=1000)
args = parser.parse_args()

torch.manual_seed(0)
windows = torch.tensor(list(args.text.read_bytes())).unfold(0, 32, 32)
rows = [{"input_ids": window, "labels": window} for window in windows]
sizes = dict(vocab_size=256, n_positions=32, n_embd=64, n_layer=2, n_head=4)
model = GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))

optimizer = torch.optim.AdamW(model.parameters(), lr=5e-3)
budget = torchprox.sparsify(model, optimizer, density=0.1, total_steps=args.steps)  # the only new line

with tempfile.TemporaryDirectory() as folder:
    settings = dict(max_steps=args.steps, per_device_train_batch_size=16, logging_steps=200, report_to=[])
    Trainer(
        model, TrainingArguments(folder, **settings), train_dataset=rows, optimizers=(optimizer, None)
    ).train()
print(budget)
