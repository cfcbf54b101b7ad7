"""Learn how demand departs from the usual week, and predict the next departures.

A robust ridge regression is fitted to all series together, then to each, pulled towards the common
one. Where there is history enough, boosted trees learn what that leaves.
"""

from collections.abc import Sequence

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import ridge_regression

from scheduler_service.forecasting.features import (
    FIRST_BELIEFS,
    Rows,
    Slots,
    Surroundings,
    describe,
)
from scheduler_service.forecasting.grid import Floats
from scheduler_service.forecasting.usual_week import WEEK_DAYS

MOST_ROWS = 170_000
_PENALTY = 25.0
_REWEIGHTINGS = 4  # towards least absolute error
_SMALL_DEPARTURE, _LARGE_DEPARTURE = 0.01, 0.08
_HALF_LIFE_DAYS = 365
_DAYS_FOR_TREES = 56
_ORIGINS_A_DAY, _FEW_DAYS = 8, 120  # a short history is learnt from more times of day


def predict(
    demands: Sequence[Floats],
    priors: Sequence[Floats] | None,
    around: Surroundings,
    origin: int,
    count: int,
    most_rows: int = MOST_ROWS,
) -> list[Floats]:
    """Each series for `count` slots from `origin`. `priors` stand in while history is short."""
    known = [np.where(np.arange(len(demand)) < origin, demand, np.nan) for demand in demands]
    week = WEEK_DAYS * around.grid.per_day
    for first in range(origin, origin + count, week):  # later weeks build on the earlier ones
        span = min(week, origin + count - first)
        for demand, found in zip(
            known, _predict(known, priors, around, first, span, most_rows), strict=True
        ):
            # Only a series that is at times an inflow may go below zero.
            demand[first : first + span] = np.maximum(found, min(0, np.nanmin(demand, initial=0)))
    return [demand[origin : origin + count] for demand in known]


def _predict(
    demands: Sequence[Floats],
    priors: Sequence[Floats] | None,
    around: Surroundings,
    origin: int,
    count: int,
    most_rows: int,
) -> list[Floats]:
    per_day = around.grid.per_day
    origins, leads = _cases(origin, count, per_day, most_rows // len(demands))
    tables = [
        describe(demand, None if priors is None else priors[n], around, origins, leads)
        for n, demand in enumerate(demands)
    ]
    weights = 0.5 ** ((origin - origins) / per_day / _HALF_LIFE_DAYS)
    beliefs = np.zeros(tables[0].linear.shape[1])
    beliefs[: len(FIRST_BELIEFS)] = FIRST_BELIEFS
    common = _regress(tables, weights, beliefs)
    fits = [rows.linear @ _regress([rows], weights, common) for rows in tables]
    departures = np.array([fit[-count:] for fit in fits])
    days_known = np.isfinite(demands).any(axis=0).sum() / per_day
    if days_known >= _DAYS_FOR_TREES:
        departures += _boost(tables, fits, count)
    return [
        r.usual[-count:] + r.scale[-count:] * d for r, d in zip(tables, departures, strict=True)
    ]


def _cases(origin: int, count: int, per_day: int, most: int) -> tuple[Slots, Slots]:
    """Past origins and leads to learn from, followed by those to predict."""
    stride = per_day if origin > _FEW_DAYS * per_day else max(1, per_day // _ORIGINS_A_DAY)
    past = np.arange(origin - stride, 0, -stride)
    origins, leads = np.repeat(past, count), np.tile(np.arange(count), len(past))
    kept = np.random.default_rng(0).permutation(np.flatnonzero(origins + leads < origin))[:most]
    return np.append(origins[kept], [origin] * count), np.append(leads[kept], np.arange(count))


def _regress(tables: Sequence[Rows], weights: Floats, beliefs: Floats) -> Floats:
    departures = np.concatenate([rows.departure for rows in tables])
    if not (known := np.isfinite(departures)).any():
        return beliefs
    features = np.vstack([rows.linear for rows in tables])[known]
    weights, unexplained = (
        np.tile(weights, len(tables))[known],
        departures[known] - features @ beliefs,
    )
    change = np.zeros_like(beliefs)
    for _ in range(_REWEIGHTINGS):
        misses = np.maximum(abs(unexplained - features @ change), _SMALL_DEPARTURE)
        change = ridge_regression(features, unexplained, _PENALTY, sample_weight=weights / misses)
    return beliefs + change


def _boost(tables: Sequence[Rows], fits: Sequence[Floats], count: int) -> Floats:
    features = np.array(
        [
            np.column_stack([rows.linear, np.nan_to_num(rows.context), np.full(len(fit), n), fit])
            for n, (rows, fit) in enumerate(zip(tables, fits, strict=True))
        ]
    )
    misses = np.array([rows.departure - fit for rows, fit in zip(tables, fits, strict=True)])
    if not (known := np.isfinite(misses)).any():
        return np.zeros((len(tables), count))
    trees = HistGradientBoostingRegressor(
        learning_rate=0.06,
        max_iter=200,
        max_leaf_nodes=int(np.clip(known.sum() / 2000, 4, 63)),
        max_features=0.4,
        max_bins=63,
        min_samples_leaf=60,
        early_stopping=False,
        random_state=0,
    )
    trees.fit(features[known], misses[known].clip(-_LARGE_DEPARTURE, _LARGE_DEPARTURE))
    return trees.predict(np.vstack(list(features[:, -count:]))).reshape(len(tables), count)
