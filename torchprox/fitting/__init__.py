"""Solving a problem to a stated accuracy: `fit` and `fit_path`."""
