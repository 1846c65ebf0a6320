"""Means with their 95% confidence intervals."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit


def mean_and_interval(values: Sequence[float] | np.ndarray) -> tuple[float, float]:
    """The mean and the half-width of its Student interval; zero width for a single value."""
    samples = np.asarray(values, float)
    if len(samples) < 2:
        return float(samples.mean()), 0.0
    standard_error = samples.std(ddof=1) / math.sqrt(len(samples))
    return float(samples.mean()), float(stdtrit(len(samples) - 1, 0.975) * standard_error)
