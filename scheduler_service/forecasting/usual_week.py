"""The usual week: what recent days of the same kind looked like."""

import numpy as np
from numpy.typing import NDArray

from scheduler_service.forecasting.grid import Floats

WEEK_DAYS = 7


def usual(values: Floats, kinds: NDArray[np.int64], count: int) -> tuple[Floats, Floats]:
    """For each slot, a robust mean of its latest `count` values on days of the same kind, and how
    many there were. Only days a week or more earlier count, so it is known a week ahead.
    """
    by_day = values.reshape(len(kinds), -1)
    latest = np.full((WEEK_DAYS, count, by_day.shape[1]), np.nan)
    samples = np.full((len(kinds), count, by_day.shape[1]), np.nan)
    for day in range(WEEK_DAYS, len(kinds)):
        row, stack = by_day[day - WEEK_DAYS], latest[kinds[day - WEEK_DAYS]]
        stack[:] = np.where(np.isfinite(row), np.vstack([row, stack[:-1]]), stack)
        samples[day] = latest[kinds[day]]
    samples.sort(axis=1)
    counts = np.isfinite(samples).sum(axis=1)
    ranks = np.arange(count)[None, :, None]
    trimmed = (counts >= 4)[:, None]  # the highest and the lowest are left out
    weights = (ranks >= trimmed) & (ranks < counts[:, None] - trimmed)
    totals = np.where(weights, samples, 0).sum(axis=1)
    means = np.where(counts > 0, totals / np.maximum(weights.sum(axis=1), 1), np.nan)
    return means.ravel(), counts.ravel().astype(float)
