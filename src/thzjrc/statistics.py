"""Means with their 95% confidence intervals. Cases of one group, such as the frames of a drive, count as one draw."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri, stdtrit

Values = Sequence[float] | np.ndarray


def mean_and_interval(values: Values, groups: np.ndarray | None = None) -> tuple[float, float]:
    """The mean and the half-width of its Student interval, which is NaN for a single case or group."""
    mean, variance, count = _moments(values, groups)
    return mean, float(stdtrit(count - 1, 0.975)) * math.sqrt(variance)


def wilson_interval(shares: Values, groups: np.ndarray | None = None) -> tuple[float, float]:
    """The ends for a share of successes. Groups count as so many independent cases as their spread shows."""
    share, variance, count = _moments(shares, groups)
    if count < 2:
        return math.nan, math.nan
    trials, quantile = float(count), float(ndtri(0.975))
    if count < len(shares):
        trials = min(len(shares), share * (1 - share) / variance) if variance else count
        quantile = float(stdtrit(count - 1, 0.975))
    spread = quantile**2 / trials
    half = math.sqrt(spread * share * (1 - share) + spread**2 / 4)
    return (share + spread / 2 - half) / (1 + spread), (share + spread / 2 + half) / (1 + spread)


def estimated(name: str, values: Values, groups: np.ndarray | None = None, whole: float | None = None) -> dict:
    """The mean as `name`, and `name_ci`. A share of `whole` also has its interval's ends, as that is lopsided."""
    mean, interval = mean_and_interval(values, groups)
    if not whole:
        return {name: mean, f"{name}_ci": interval}
    low, high = (whole * end for end in wilson_interval(np.divide(values, whole), groups))
    return {name: mean, f"{name}_ci": max(mean - low, high - mean), f"{name}_low": low, f"{name}_high": high}


def whole_of(values: Values) -> float | None:
    """What a success counts, if each of the values is a success or a failure."""
    return next((whole for whole in (1.0, 100.0) if np.any(values) and np.isin(values, (0, whole)).all()), None)


def _moments(values: Values, groups: np.ndarray | None) -> tuple[float, float, int]:
    """The mean, its variance, and the number of groups."""
    samples = np.asarray(values, float)
    mean = float(samples.mean())
    sums = samples - mean if groups is None else np.bincount(np.unique(groups, return_inverse=True)[1], samples - mean)
    count = len(sums)
    return mean, float(sums @ sums) / len(samples) ** 2 * count / (count - 1) if count > 1 else math.nan, count
