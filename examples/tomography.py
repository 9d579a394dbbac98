"""Tomography by ordered subsets, under total variation and nonnegativity. It draws tomography.png."""

import argparse

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F

import torchprox
from torchprox.prox import NonNegative, TotalVariation

PRIOR = TotalVariation(7e-7, dims=(0, 1), tolerance=1e-2) + NonNegative()


def phantom(size):
    """Discs, each with its centre, radius and added density."""
    y, x = torch.meshgrid(*2 * [torch.linspace(-1, 1, size)], indexing="ij")
    discs = [
        (0, 0, 0.85, 1),
        (0, 0, 0.75, -0.6),
        (0.3, 0.2, 0.25, 0.4),
        (-0.3, -0.1, 0.2, -0.4),
        (0, -0.5, 0.1, 0.3),
    ]
    return sum(density * (torch.hypot(x - a, y - b) < radius) for a, b, radius, density in discs).clamp(min=0)


def project(image, rays):
    """The mean of the image along each ray, which is a list of points."""
    return F.grid_sample(image[None, None], rays[None], align_corners=False)[0, 0].mean(1)


def scan(truth, views, subsets):
    """Batches of rays and noisy readings. Each batch has views from all round the image."""
    angles = torch.arange(views) * torch.pi / views
    cos, sin, zero = angles.cos(), angles.sin(), torch.zeros(views)
    rotations = torch.stack([cos, -sin, zero, sin, cos, zero], 1).view(-1, 2, 3)
    all_rays = F.affine_grid(rotations, [views, 1, *truth.shape], align_corners=False)
    batches = []
    for first in range(subsets):
        rays = all_rays[first::subsets].flatten(0, 1)
        readings = project(truth, rays)
        batches.append((rays, readings + 0.02 * torch.randn_like(readings)))
    return batches


def misfit(image, batch):
    rays, readings = batch
    return (project(image, rays) - readings).square().mean()


def reconstruct(batches, prior, method=torchprox.GIProxSVRG):
    """Yield the image after each epoch."""
    size = batches[0][0].shape[1]
    image = torch.zeros(size, size, requires_grad=True)

    def loss_fn(batch):
        return misfit(image, batch)

    optimizer = method([image], prox=prior, full_closure=torchprox.full_pass(batches, loss_fn))
    while True:
        for number in torch.randperm(len(batches)):

            def closure():
                loss = loss_fn(batches[number])
                loss.backward()
                return loss

            optimizer.step(closure)
        yield image.detach()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--epochs", type=int, default=10)
    arguments = parser.parse_args()

    torch.manual_seed(0)
    truth = phantom(arguments.size)
    batches = scan(truth, views=180, subsets=18)
    figure, panels = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
    images = {"The object": truth}
    for name, prior in [("No prior", None), ("With the prior", PRIOR)]:
        epochs = reconstruct(batches, prior)
        for _ in range(arguments.epochs):
            image = next(epochs)
        title = f"{name}: error {(image - truth).norm() / truth.norm():.1%}"
        images[title] = image
        print(title)
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        axes.imshow(image, cmap="grey", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig("tomography.png", dpi=110)
