"""Whole neurons, channels and heads: which belong together, and cutting them as one."""
