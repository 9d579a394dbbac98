"""Writing a step: the kernel, its blocks, the prox and the compiled path."""
