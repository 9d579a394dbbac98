"""Quality against density: `torchprox.sparsify` beside tuned pruning."""
