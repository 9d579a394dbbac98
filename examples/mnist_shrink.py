"""Train a convolutional network to 15% of its arithmetic, then make it physically smaller and time it."""

import argparse
import statistics
import time

import torch
import torch.nn.functional as F
from torch import nn
from torchvision.datasets import MNIST
from tqdm import trange

import torchprox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", default="data", help="the folder that holds MNIST/raw")
parser.add_argument("--download", action="store_true")
parser.add_argument("--steps", type=int, default=3000)
parser.add_argument("--validate", action="store_true", help="score on 10,000 held-out training images")
args = parser.parse_args()


def images(train):
    data = MNIST(args.data, train=train, download=args.download)
    return (data.data.unsqueeze(1) / 255 - 0.1307) / 0.3081, data.targets


def block(inputs, outputs):
    return nn.Conv2d(inputs, outputs, 5, bias=False), nn.BatchNorm2d(outputs), nn.MaxPool2d(2), nn.ReLU()


torch.manual_seed(0)
x, y = images(train=True)
x, y, x_test, y_test = (
    (x[:-10000], y[:-10000], x[-10000:], y[-10000:]) if args.validate else (x, y, *images(False))
)
model = nn.Sequential(
    *block(1, 24), *block(24, 48), nn.Flatten(), nn.Linear(768, 120), nn.ReLU(), nn.Linear(120, 10)
)
model.to(memory_format=torch.channels_last)

optimizer = torch.optim.AdamW(model.parameters(), lr=5e-3)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
torchprox.sparsify(model, optimizer, 0.15, args.steps, structure="units", example=x[:2], cost="flops")

for _ in trange(args.steps, leave=False):
    rows = torch.randint(len(x), (64,))
    optimizer.zero_grad()
    F.cross_entropy(model(x[rows]), y[rows]).backward()
    optimizer.step()
    schedule.step()

models = {
    "trained": model.eval(),
    "shrunk": torchprox.shrink(model, x[:8]).to(memory_format=torch.channels_last),
}
outputs, seconds = {name: [] for name in models}, {name: [] for name in models}
with torch.no_grad():
    for batch in x_test.split(250):
        for name, each in models.items():  # in turn, so that both meet the same machine
            start = time.perf_counter()
            outputs[name].append(each(batch))
            seconds[name].append(time.perf_counter() - start)

for name, each in models.items():
    accuracy = (torch.cat(outputs[name]).argmax(1) == y_test).float().mean()
    size, milliseconds = sum(p.numel() for p in each.parameters()), 1e3 * statistics.median(seconds[name])
    print(f"{name}: {size} parameters, accuracy {accuracy:.2%}, {milliseconds:.1f} ms a batch")
change = (torch.cat(outputs["trained"]) - torch.cat(outputs["shrunk"])).abs().max()
print(f"largest change in an output: {change:.1e}")
