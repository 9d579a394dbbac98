"""Shampoo's metric, and a proximal step in it. Read `metric` first."""
