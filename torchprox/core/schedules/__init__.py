"""When to take a snapshot, and which iterate to draw."""
