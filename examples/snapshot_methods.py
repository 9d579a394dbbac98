"""Five snapshot methods in one training loop, on elastic-net logistic regression."""

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F

import torchprox

torch.manual_seed(0)
x = torch.randn(1024, 30, dtype=torch.float64)
y = torch.bernoulli(torch.sigmoid(x[:, :5].sum(1)))  # only five features matter
batches = list(zip(x.split(64), y.split(64), strict=True))  # or any DataLoader
figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")

for cls in [
    torchprox.ProxSVRGPlus,
    torchprox.VMSVRG,
    torchprox.GIProxSVRG,
    torchprox.ProxLSVRG,
    torchprox.ProxLBFGS,
]:
    weights = torch.zeros(30, dtype=torch.float64, requires_grad=True)

    def loss_fn(batch):
        return F.binary_cross_entropy_with_logits(batch[0] @ weights, batch[1])

    full_closure = torchprox.full_pass(batches, loss_fn)  # the optimizer calls it when a snapshot is due
    optimizer = cls([weights], full_closure=full_closure, prox=torchprox.prox.ElasticNet(0.03, 0.001))

    history = []
    for _ in range(15):
        for batch in batches:

            def closure():
                optimizer.zero_grad()
                loss = loss_fn(batch)
                loss.backward()
                return loss

            optimizer.step(closure)
        history.append(torchprox.stationarity(optimizer))

    print(f"{cls.__name__:13} stationarity {history[-1]:.0e}, {weights.count_nonzero()} nonzeros")
    axes.semilogy(range(1, 16), history, label=cls.__name__)

axes.set(xlabel="epoch", ylabel="stationarity")
axes.legend()
figure.savefig("snapshot_methods.png", dpi=90)
