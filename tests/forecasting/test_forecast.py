import csv
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from connectors.public_holidays import Holidays
from connectors.tables.series import TimeSeries
from scheduler_service.forecasting.forecaster import forecast
from tests.support.servers import run_command
from tests.support.sites import SHARED, needs_shared

ROME, HOUR, DAY_S = ZoneInfo("Europe/Rome"), timedelta(hours=1), 86400
START = datetime(2026, 10, 24, 22, tzinfo=UTC)  # of a Sunday of 25 hours


def usual(moment, holidays=()):
    local = moment.astimezone(ROME)
    is_off = local.weekday() > 4 or local.date() in holidays
    return (20 if is_off else 30) + 10 * np.sin((local.hour - 6 - 2 * is_off) / 24 * 2 * np.pi)


def history(hours, value=usual, start=START, name="town", step=HOUR):
    times = [start - n * step for n in range(hours, 0, -1)]
    noise = np.random.default_rng(0).normal(0, 0.3, hours)
    return TimeSeries(name, times, [value(t) + e for t, e in zip(times, noise, strict=True)])


def error(found, value=usual):
    return np.abs(found.values["town"] - [value(t) for t in found.times]).mean()


@pytest.mark.parametrize(("days", "horizon_days"), [(15, 2), (70, 2), (30, 10)])
def test_the_weekly_rhythm_follows_the_local_clock(days, horizon_days):
    found = forecast([history(24 * days)], ROME, None, horizon_days * DAY_S, Holidays())
    assert (found.times[0], len(found.times)) == (START, 24 * horizon_days)
    assert error(found) < 0.3


def test_a_holiday_is_forecast_like_a_sunday():
    monday, off = START + 25 * HOUR, frozenset([date(2026, 10, 26)])
    found = forecast([history(24 * 30, start=monday)], ROME, None, DAY_S, Holidays(extra=off))
    assert error(found, lambda t: usual(t, off)) < 0.5


def test_the_weather_is_learnt():
    degrees = np.random.default_rng(1).normal(20, 5, 200)

    def heat(moment):
        return degrees[(moment.astimezone(ROME).date() - date(2026, 6, 1)).days]

    def demand(moment):
        return usual(moment) + 0.5 * heat(moment)

    past, weather = [history(24 * 120, demand)], [history(24 * 125, heat, START + 72 * HOUR)]
    blind, told = (forecast(past, ROME, None, 2 * DAY_S, Holidays(), w) for w in ((), weather))
    assert error(told, demand) < 0.4 * error(blind, demand)


def test_a_short_history_corrects_the_next_hours_of_the_prior():
    prior = history(24 * 6, start=START + 72 * HOUR)
    found = forecast(
        [history(5, lambda t: 1.2 * usual(t))], ROME, START, DAY_S, Holidays(), priors=[prior]
    )
    ratios = found.values["town"] / [usual(t) for t in found.times]
    assert 1.08 < ratios[0] < 1.3
    assert 1 < ratios[-12:].mean() < 1.2


@settings(max_examples=15)
@given(st.integers(3, 600), st.integers(0, 23), st.sampled_from([15, 60, 1440]), st.floats(0, 0.6))
@pytest.mark.long
def test_nothing_after_the_start_is_seen_and_gaps_leave_no_holes(count, hour, minutes, missing):
    start, step = START + hour * HOUR, timedelta(minutes=minutes)
    whole = history(count + 50, start=start + 50 * step, step=step)
    kept = [
        n
        for n, luck in enumerate(np.random.default_rng(2).random(count + 50))
        if n < 2 or luck >= missing
    ]
    times = [whole.times[n] for n in kept]

    def run(later):
        values = [whole.values[n] if n < count else later for n in kept]
        return forecast([TimeSeries("town", times, values)], ROME, start, DAY_S, Holidays()).values[
            "town"
        ]

    assert (run(0.0) == run(999.0)).all()
    assert (run(0.0) > 0).all()


def test_the_command_keeps_the_columns_and_says_what_it_lacks(tmp_path):
    past = history(48)
    rows = "".join(
        f"{t.astimezone(ROME):%d.%m.%Y %H:%M};;{v:.2f}\n"
        for t, v in zip(past.times, past.values, strict=True)
    )
    (path := tmp_path / "h.csv").write_text(f"Zeit;=dead;town (L/s)\n{rows}")
    done = run_command("forecast", path, "--timezone", "Europe/Rome", "--horizon", "25h")
    header, *rows = csv.reader(done.stdout.splitlines())
    assert header == ["time", "'=dead", "town (L/s)"]
    assert [row[0][11:] for row in rows[2:4]] == ["02:00:00+02:00", "02:00:00+01:00"]
    assert all(word in done.stderr for word in ("=dead has no history", "only 48h", "of IT"))
    assert run_command("forecast", path, "--start", "2020-01-01").returncode == 2


@needs_shared
@pytest.mark.long
def test_real_districts_are_forecast_better_than_by_last_week():
    inflow = SHARED / "demand/inflow.csv"
    done = run_command("forecast", inflow, "--timezone", "Europe/Rome", "--start", "2021-09-15")
    found = np.array([row[1:] for row in csv.reader(done.stdout.splitlines()[1:])], dtype=float)
    rows = list(csv.reader(inflow.read_text().splitlines()))
    actual, before = (
        np.array([[float(v or "nan") for v in row[1:]] for row in rows if row[0].startswith(day)])
        for day in ("15/09/2021", "08/09/2021")
    )
    assert np.nanmean(abs(found - actual)) < 0.9 * np.nanmean(abs(before - actual))
