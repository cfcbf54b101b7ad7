"""Random draws for the algorithms' parameters."""

import math

import numpy as np


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """A value between two positive bounds, whose logarithm is uniformly distributed."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))
