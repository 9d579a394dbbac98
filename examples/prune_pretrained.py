"""Take a sentence embedder from the hub through pruning, recovery, sparse layers, saving and loading.

Its default text is the help pages that come with Python. It takes about five minutes on a CPU.
"""

import argparse
import copy
import pydoc_data.topics
import tempfile
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save, save_file
from transformers import AutoModel, AutoTokenizer

import torchprox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="a name or a folder")
parser.add_argument("--text", type=Path, help="a file of text like that which the model will see")
parser.add_argument("--density", type=float, default=0.2)
parser.add_argument("--steps", type=int, default=50, help="of recovery")
args = parser.parse_args()

torch.manual_seed(0)
text = args.text.read_text("utf-8-sig") if args.text else " ".join(pydoc_data.topics.topics.values())
words = text.split()
passages = [" ".join(words[start : start + 20]) for start in range(0, len(words), 20)]
tokenizer = AutoTokenizer.from_pretrained(args.model)
batches = [
    tokenizer(passages[start : start + 16], padding=True, truncation=True, max_length=32, return_tensors="pt")
    for start in range(0, len(passages), 16)
]
if len(batches) < 10:
    parser.error("the text must have at least 3,000 words")
held_out = batches[-5:]
training = [batches[place] for place in torch.randperm(len(batches) - 5)]

dense = AutoModel.from_pretrained(args.model, add_pooling_layer=False).eval()
stages = {}


def embed(model, batch):
    return (model(**batch).last_hidden_state * batch["attention_mask"].unsqueeze(-1)).sum(1)


def cosine(model, batch):
    with torch.no_grad():
        wanted = embed(dense, batch)
    return F.cosine_similarity(embed(model, batch), wanted).mean()


@torch.no_grad()
def show(stage, model):
    quality = sum(cosine(model, batch) for batch in held_out) / len(held_out)
    start = time.perf_counter()
    for batch in held_out:
        model(**batch)
    milliseconds = 1000 * (time.perf_counter() - start) / len(held_out)
    megabytes = len(save(model.state_dict())) / 1e6
    print(f"{stage:10} cosine {quality:.3f}   {megabytes:5.1f} MB   {milliseconds:4.0f} ms a batch")
    stages[stage] = float(quality), megabytes, milliseconds


model = copy.deepcopy(dense)
show("dense", model)

torchprox.prune(model, training[:32], args.density)
show("pruned", model)

optimizer = torch.optim.AdamW(model.parameters(), lr=5e-4)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
torchprox.sparsify(model, optimizer, keep_zeros=True)
for step in range(args.steps):
    optimizer.zero_grad()
    (1 - cosine(model, training[step % len(training)])).backward()
    optimizer.step()
    schedule.step()
show("recovered", model)

sparse = torchprox.to_sparse(model, packed=True)
show("sparse", sparse)

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "model.safetensors"
    save_file(sparse.state_dict(), path)
    fresh = AutoModel.from_config(dense.config, add_pooling_layer=False)
    show("loaded", torchprox.load_into(fresh, load_file(path)).eval())

figure, panels = plt.subplots(1, 3, figsize=(9, 2.6), sharey=True, layout="constrained")
titles = "Cosine to the dense model", "File, MB", "Time for a batch, ms"
for axes, title, values in zip(panels, titles, zip(*stages.values(), strict=True), strict=True):
    axes.barh(list(stages), values)
    axes.set(title=title)
panels[0].invert_yaxis()
figure.savefig("prune_pretrained.png", dpi=90)
