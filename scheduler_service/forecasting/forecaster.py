"""Forecast timed series: put them on the local clock's grid, predict, and take them off it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import median
from zoneinfo import ZoneInfo

import numpy as np

from connectors.errors import InputError, list_some
from connectors.public_holidays import Holidays
from connectors.tables.series import TimeSeries
from connectors.times import DAY_S, HOUR_S, format_duration, format_utc
from scheduler_service.forecasting.features import Surroundings
from scheduler_service.forecasting.grid import Floats, Grid, held
from scheduler_service.forecasting.learner import MOST_ROWS, predict

LONGEST_HORIZON_S = 31 * DAY_S
MOST_SERIES = 500
_LONGEST_HISTORY = timedelta(days=3 * 366)
_STEPS_S = (900, 1800, HOUR_S, 2 * HOUR_S, 3 * HOUR_S, 4 * HOUR_S, 6 * HOUR_S, 12 * HOUR_S, DAY_S)
_SHORT = timedelta(days=14)


@dataclass(frozen=True)
class Forecasted:
    times: list[datetime]
    values: dict[str, Floats]  # by header; NaN for a series with no history
    notes: list[str]


def forecast(
    history: Sequence[TimeSeries],
    zone: ZoneInfo,
    start: datetime | None,
    horizon_s: float,
    holidays: Holidays,
    weather: Sequence[TimeSeries] = (),
    priors: Sequence[TimeSeries] | None = None,
    step_s: int | None = None,
    most_rows: int = MOST_ROWS,
) -> Forecasted:
    """From `start`, or else the end of the history. No demand at or after the start is looked at."""
    _refuse_too_much(history, horizon_s)
    moments = sorted({t for series in history for t in series.times if start is None or t < start})
    if len(moments) < 2:
        raise InputError(
            "there are no two values before the start. Give more history, or a later start."
        )
    spacing_s = median((b - a).total_seconds() for a, b in pairwise(moments))
    step = timedelta(seconds=step_s or min(_STEPS_S, key=lambda each_s: abs(each_s - spacing_s)))
    first_day = max(moments[0], moments[-1] - _LONGEST_HISTORY).astimezone(zone).date()
    start = start or _slot_start(moments[-1], zone, step) + step
    if start - moments[-1] > _LONGEST_HISTORY:
        raise InputError(
            f"the history ends on {moments[-1]:%Y-%m-%d}, years before the start. Check both."
        )
    times = _times(start, horizon_s, zone, step)
    # A day to spare on each side lets every slot see its neighbours.
    first_day -= timedelta(days=1)
    days = (times[-1].astimezone(zone).date() - first_day).days + 2
    grid = Grid(zone, first_day, days, int(step.total_seconds()))
    slots = np.array([grid.slot(moment) for moment in times])
    demands = {
        series.header: grid.place(
            series.times, np.where([t < start for t in series.times], series.values, np.nan)
        )
        for series in history
    }
    origin = int(slots.min())
    usable = [name for name, values in demands.items() if np.isfinite(values[:origin]).any()]
    if not usable:
        raise InputError("there is no value before the start. Give more history, or a later start.")
    notes = _notes(history, usable, start, moments[0])
    readings = {series.header: grid.place(series.times, series.values) for series in weather}
    if lacking := [
        name for name, values in readings.items() if np.isfinite(values[slots]).mean() < 0.5
    ]:
        notes.append(
            f"The weather does not reach over the forecast, so {list_some(lacking)} is not used."
        )
    around = Surroundings(
        grid,
        np.array([day in holidays for day in grid.days]),
        [values for name, values in readings.items() if name not in lacking],
    )
    modelled = None
    if priors is not None:
        by_name = {prior.header: grid.place(prior.times, prior.values) for prior in priors}
        modelled = [held(by_name[name]) for name in usable]
    count = int(slots.max()) + 1 - origin
    found = predict([demands[name] for name in usable], modelled, around, origin, count, most_rows)
    values = dict.fromkeys(demands, np.full(len(times), np.nan))
    values |= {name: each[slots - origin] for name, each in zip(usable, found, strict=True)}
    return Forecasted(times, values, notes)


def _refuse_too_much(history: Sequence[TimeSeries], horizon_s: float) -> None:
    if len(history) > MOST_SERIES:
        raise InputError(f"there are over {MOST_SERIES} series. Split the file.")
    if not 0 < horizon_s <= LONGEST_HORIZON_S:
        raise InputError(
            f"the horizon should be above 0 and at most {LONGEST_HORIZON_S // DAY_S}d."
        )


def _slot_start(moment: datetime, zone: ZoneInfo, step: timedelta) -> datetime:
    local = moment.astimezone(zone).replace(tzinfo=None)
    return moment - (local - local.replace(hour=0, minute=0, second=0, microsecond=0)) % step


def _times(start: datetime, horizon_s: float, zone: ZoneInfo, step: timedelta) -> list[datetime]:
    """Steps over an hour follow the clock, so that a daily value stays at midnight."""
    origin = start if step <= timedelta(hours=1) else start.astimezone(zone)
    return [origin + n * step for n in range(int(-(-horizon_s // step.total_seconds())))]


def _notes(
    history: Sequence[TimeSeries], usable: list[str], start: datetime, first: datetime
) -> list[str]:
    notes = []
    if blank := [series.header for series in history if series.header not in usable]:
        notes.append(f"{list_some(blank)} has no history, and is left blank.")
    if start - first < _SHORT:
        length = format_duration((start - first).total_seconds())
        notes.append(f"There is only {length} of history, so the weekly rhythm is barely known.")
    for series in history:
        last = max((t for t in series.times if t < start), default=start)
        if start - last > timedelta(days=2):
            notes.append(
                f"{series.header} ends at {format_utc(last)}, so recent changes are missed."
            )
    return notes
