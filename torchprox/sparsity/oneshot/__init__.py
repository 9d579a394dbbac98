"""Pruning a trained model from a few inputs, without training it."""
