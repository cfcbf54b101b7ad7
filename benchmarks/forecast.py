"""Score day-ahead forecasts on rolling days, beside repeating last week.

python -m benchmarks.forecast [--days 20]
"""

import argparse
import time
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from benchmarks import data
from connectors.public_holidays import Holidays
from connectors.tables.series import Calendar, TimeTable
from scheduler_service.forecasting.forecaster import forecast

ROME = ZoneInfo("Europe/Rome")
COMPETITION_DAYS = (date(2022, 7, 25), date(2022, 10, 31))
_FIRST_DAY, _SPAN_DAYS = date(2022, 1, 12), 345


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=20)
    arguments = parser.parse_args()
    history, weather = (
        TimeTable(data.require(f"demand/{name}.csv"), Calendar(ROME), "").series()
        for name in ("inflow", "weather")
    )
    truth = [dict(zip(series.times, series.values, strict=True)) for series in history]

    def errors(day: date, with_weather: bool) -> tuple[float, float, float]:
        start, began = (
            datetime(day.year, day.month, day.day, tzinfo=ROME).astimezone(UTC),
            time.monotonic(),
        )
        found = forecast(
            history, ROME, start, 86400, Holidays("IT"), weather if with_weather else ()
        )
        actual, last_week = (
            np.array(
                [
                    [each.get(t - timedelta(days=back), np.nan) for t in found.times]
                    for each in truth
                ]
            )
            for back in (0, 7)
        )
        ours, naive = (
            np.nanmean(abs(np.array(f) - actual)) for f in ([*found.values.values()], last_week)
        )
        return ours, naive, time.monotonic() - began

    rolling = [
        _FIRST_DAY + timedelta(days=n * (_SPAN_DAYS // arguments.days))
        for n in range(arguments.days)
    ]
    print("| Days | Weather | MAE, L/s | Last week | Longest, s |\n|---|---|--:|--:|--:|")
    for label, days, with_weather in (
        (f"{len(rolling)} through 2022", rolling, True),
        ("The competition's two", COMPETITION_DAYS, True),
        ("The competition's two", COMPETITION_DAYS, False),
    ):
        found = np.array([errors(day, with_weather) for day in days])
        ours, naive, _ = found.mean(axis=0)
        used = "yes" if with_weather else "no"
        print(
            f"| {label} | {used} | {ours:.2f} | {naive:.2f} | {found[:, 2].max():.0f} |", flush=True
        )


if __name__ == "__main__":
    main()
