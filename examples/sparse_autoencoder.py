"""A sparse autoencoder with a unit-norm decoder, which finds the strokes that its images are made of.

Without the constraint it would dodge the penalty, with tiny codes and a huge decoder. It draws
sparse_autoencoder.png.
"""

import argparse

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F

import torchprox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1000)
steps = parser.parse_args().steps

torch.manual_seed(0)
rows = torch.eye(8)[:, :, None].expand(8, 8, 8)
strokes = F.normalize(torch.cat([rows, rows.mT]).flatten(1))  # eight rows and eight columns of an image


def images(count):
    amounts = (torch.rand(count, 16) < 0.15) * (1 + torch.rand(count, 16))
    return amounts @ strokes + 0.02 * torch.randn(count, 64)


encoder, decoder = torch.nn.Linear(64, 40), torch.nn.Linear(40, 64, bias=False)
groups = [
    {"params": encoder.parameters()},
    {"params": decoder.parameters(), "prox": torchprox.prox.Sphere(1.0, dim=1)},  # each column has norm 1
]
optimizer = torchprox.ProxAdamW(groups, lr=5e-3)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
for _ in range(steps):
    x = images(256)
    codes = encoder(x).relu()
    loss = ((decoder(codes) - x).square().sum() + 0.3 * codes.sum()) / len(x)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()

atoms = decoder.weight.detach().T
found = ((strokes @ atoms.T).amax(1) > 0.95).sum()
print(f"found {found} of 16 strokes; the norms lie within {(atoms.norm(dim=1) - 1).abs().max():.0e} of 1")

most_used = codes.sum(0).argsort(descending=True)[:16]
figure = plt.figure(figsize=(9, 2.4), layout="constrained")
shown = {"Some inputs": x[:16], "The decoder's 16 most used columns": atoms[most_used]}
for row, (title, pictures) in zip(figure.subfigures(2), shown.items(), strict=True):
    row.suptitle(title)
    for axes, picture in zip(row.subplots(1, 16), pictures, strict=True):
        axes.imshow(picture.view(8, 8), vmin=0, vmax=pictures.max())
        axes.set_axis_off()
figure.savefig("sparse_autoencoder.png", dpi=110)
