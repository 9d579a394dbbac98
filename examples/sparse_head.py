"""A sparse linear head on a frozen network's features: its lasso path, and the validation loss along it.

The network is torchvision's ResNet-18, and the images are scikit-learn's digits. It draws sparse_head.png.
"""

import argparse

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
import torchvision
from sklearn.datasets import load_digits

import torchprox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--untrained", action="store_true", help="use a random network, and download nothing")
parser.add_argument("--rows", type=int, default=1797)
parser.add_argument("--count", type=int, default=8, help="the points on the path")
parser.add_argument("--smallest", type=float, default=0.03, help="the last strength, over the first")
arguments = parser.parse_args()

torch.manual_seed(0)
network = torchvision.models.resnet18().eval()
if not arguments.untrained:
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    network.load_state_dict(load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")))
early_stages = torch.nn.Sequential(*list(network.children())[:6])

pixels, digits = load_digits(return_X_y=True)
chosen = torch.randperm(len(digits))[: arguments.rows]
images = torch.tensor(pixels).float()[chosen].view(-1, 1, 8, 8).expand(-1, 3, -1, -1) / 8 - 1
with torch.no_grad():
    features = early_stages(F.interpolate(images, size=32, mode="bilinear")).mean((2, 3))  # not standardised
labels, split = torch.tensor(digits)[chosen], arguments.rows // 3
training, validation = (features[:split], labels[:split]), (features[split:], labels[split:])

head = torch.nn.Linear(features.shape[1], 10)


def loss_fn(batch):
    return F.cross_entropy(head(batch[0]), batch[1])


scales, weights, losses = [], [], []
lasso = torchprox.prox.L1(1.0)
for point in torchprox.fit_path(
    head, training, loss_fn, lasso, count=arguments.count, smallest=arguments.smallest, tol=1e-3
):
    scales.append(point.scale)
    weights.append(head.weight.detach().flatten().clone())
    losses.append(loss_fn(validation).item())

best = losses.index(min(losses))
summary = f"validation loss {losses[best]:.3f} with {weights[best].count_nonzero()} nonzeros"
print(f"best of {len(scales)} points: {summary}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), sharex=True, layout="constrained")
left.semilogx(scales, torch.stack(weights), linewidth=0.6)
left.set(xlabel="L1 strength", ylabel="weight", title=f"The head's {len(weights[0]):,} weights")
left.invert_xaxis()
right.semilogx(scales, losses, marker="o")
right.set(xlabel="L1 strength", ylabel="validation loss", title=f"Best: {summary}", ylim=0)
for axes in (left, right):
    axes.axvline(scales[best], color="grey", linestyle=":")
figure.savefig("sparse_head.png", dpi=110)
