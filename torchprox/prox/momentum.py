"""The momentum of Nesterov's accelerated methods, such as FISTA."""

import math


def next_momentum(age: float) -> tuple[float, float]:
    """The share of the last move to repeat, and the next ``age``. An age of 1 starts from rest."""
    next_age = (1 + math.sqrt(1 + 4 * age * age)) / 2
    return (age - 1) / next_age, next_age
