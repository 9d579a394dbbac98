"""Train a sparse network on MNIST: python examples/mnist_sparse.py --download"""

import argparse

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.datasets import MNIST
from torchvision.utils import make_grid
from tqdm import tqdm

import torchprox

METHODS = {
    name.lower(): name
    for name in ["PStorm", "ProxSVRGPlus", "VMSVRG", "GIProxSVRG", "ProxLSVRG", "ProxLBFGS"]
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--method", type=lambda name: METHODS.get(name.lower(), name), choices=METHODS.values())
parser.add_argument(
    "--metric", choices=["shampoo", "adam", "scalar"], help="by default shampoo, or a given --method's own"
)
parser.add_argument("--l1", type=float, help="the penalty; by default 5e-4, or automatic with --density")
parser.add_argument("--density", type=float, help="end with this share of nonzero weights")
parser.add_argument("--epochs", type=int, help="by default 5 in Shampoo's metric, else 10")
parser.add_argument("--data", default="data", help="the folder that holds MNIST/raw")
parser.add_argument("--download", action="store_true")
parser.add_argument("--save", help="where to write the weights")
args = parser.parse_args()
method = args.method or "PStorm"
takes_metric = method in ("PStorm", "ProxSVRGPlus", "ProxLSVRG")
if args.metric and not takes_metric:
    parser.error(f"{method} has a metric of its own")
own_metric = "adam" if args.density and takes_metric else "scalar"
metric = args.metric or (own_metric if args.method else "shampoo")
epochs = args.epochs or (5 if metric == "shampoo" else 10)
device = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"


def images(train):
    data = MNIST(args.data, train=train, download=args.download)
    return ((data.data / 255 - 0.1307) / 0.3081).to(device), data.targets.to(device)


def loss_fn(batch):
    return F.cross_entropy(model(batch[0]), batch[1])


torch.manual_seed(0)
first, second, third = (nn.Linear(m, n, bias=False) for m, n in [(784, 120), (120, 84), (84, 10)])
model = nn.Sequential(nn.Flatten(), first, nn.Tanh(), second, nn.Tanh(), third).to(device)
as_in_paper = (
    method == "PStorm" and metric == "scalar"
)  # small batches, and a step size that decays by itself
loader = DataLoader(TensorDataset(*images(train=True)), 32 if as_in_paper else 128, shuffle=True)
steps, (x_test, y_test) = epochs * len(loader), images(train=False)

settings = {} if method == "PStorm" else {"full_closure": torchprox.full_pass(loader, loss_fn)}
if metric != "scalar":
    settings["metric"] = metric
if args.l1 is not None or not args.density or metric == "scalar":
    settings["prox"] = torchprox.prox.L1(5e-4 if args.l1 is None else args.l1)
optimizer = getattr(torchprox, method)(model.parameters(), **settings)  # nothing to tune
schedule = None if as_in_paper else torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
if args.density:
    torchprox.sparsify(model, optimizer, args.density, steps)

for epoch in range(1, epochs + 1):
    for batch in tqdm(loader, desc=f"epoch {epoch}", leave=False):

        def closure():
            optimizer.zero_grad()
            loss = loss_fn(batch)
            loss.backward()
            return loss

        optimizer.step(closure)
        if schedule:
            schedule.step()

    accuracy = (model(x_test).argmax(1) == y_test).float().mean()
    print(f"epoch {epoch}: accuracy {accuracy:.2%}, density {torchprox.density(model):.2%}")

if args.save:
    torch.save(model.state_dict(), args.save)

weights = first.weight.detach().cpu().view(-1, 1, 28, 28)
strongest = weights[weights.flatten(1).norm(dim=1).topk(18).indices]
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), width_ratios=[1.2, 2], layout="constrained")
figure.colorbar(left.imshow(weights.count_nonzero(0)[0]))
left.set(title="Nonzero weights at each pixel", xticks=[], yticks=[])
right.imshow(make_grid(strongest, 6, pad_value=torch.nan)[0], cmap="coolwarm", vmin=-0.2, vmax=0.2)
right.set(title="The 18 strongest neurons; grey is exactly zero", xticks=[], yticks=[])
figure.savefig("mnist_sparse.png", dpi=90)
