"""A sparse ResNet with autocast, DDP and checkpoints, on GPUs where there are any.

    torchrun --nproc-per-node 2 examples/resnet_ddp.py --data IMAGE_FOLDER

Without --data it trains on random images. Run it again with more --epochs and it resumes.
"""

import argparse
import os
from pathlib import Path

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler
from torchvision import datasets, models, transforms

import torchprox

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", help="a folder with one subfolder of images for each class")
parser.add_argument("--model", default="resnet18", help="a classifier of torchvision")
parser.add_argument("--epochs", type=int, default=2)
parser.add_argument("--batch-size", type=int, default=4, help="on each rank")
parser.add_argument("--image-size", type=int, default=32)
parser.add_argument("--checkpoint", type=Path, default=Path("runs/resnet.pt"))
args = parser.parse_args()

rank, ranks, local_rank = (
    int(os.environ.get(k, v)) for k, v in [("RANK", 0), ("WORLD_SIZE", 1), ("LOCAL_RANK", 0)]
)
device = torch.device("cuda", local_rank) if torch.cuda.is_available() else torch.device("cpu")
if device.type == "cuda":
    torch.cuda.set_device(device)
if ranks > 1:
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")

transform = transforms.Compose([transforms.RandomResizedCrop(args.image_size), transforms.ToTensor()])
if args.data:
    dataset = datasets.ImageFolder(args.data, transform)
else:
    dataset = datasets.FakeData(16, (3, args.image_size, args.image_size), transform=transform)
sampler = DistributedSampler(dataset, ranks, rank)
loader = DataLoader(dataset, args.batch_size, sampler=sampler, drop_last=True)

torch.manual_seed(0)
model = models.get_model(args.model, num_classes=len(dataset.classes) if args.data else 10).to(device)
replica = DistributedDataParallel(model) if ranks > 1 else model
groups = torchprox.param_groups(model, torchprox.prox.L1(1e-3))
optimizer = torchprox.PStorm(groups, model=replica, max_grad_norm=5.0)

done = 0
if args.checkpoint.exists():
    saved = torch.load(args.checkpoint, map_location=device, weights_only=True)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    done = saved["epoch"]

for epoch in range(done + 1, args.epochs + 1):
    sampler.set_epoch(epoch)
    torch.manual_seed(epoch * ranks + rank)
    for x, y in loader:
        x, y = x.to(device), y.to(device)

        def closure():
            optimizer.zero_grad()
            with torch.autocast(device.type, torch.bfloat16):
                loss = F.cross_entropy(replica(x), y)
            loss.backward()
            return loss

        loss = optimizer.step(closure)

    if rank == 0:
        print(f"epoch {epoch}: loss {loss.item():.3f}, density {torchprox.density(model):.2%}")
        args.checkpoint.parent.mkdir(parents=True, exist_ok=True)
        partial = args.checkpoint.with_suffix(".partial")
        torch.save(
            {"model": model.state_dict(), "optimizer": optimizer.state_dict(), "epoch": epoch}, partial
        )
        partial.replace(args.checkpoint)

if ranks > 1:
    dist.destroy_process_group()
