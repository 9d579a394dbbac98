"""`prune` on pretrained checkpoints, beside SparseGPT and Wanda."""
