"""Forecast from a user's tables of past demand and of weather."""

from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

from connectors.errors import InputError
from connectors.public_holidays import Holidays
from connectors.tables.dates import DateOrder
from connectors.tables.series import Calendar, TimeSeries, TimeTable
from connectors.tables.sheets import TableSource
from scheduler_service.forecasting.forecaster import Forecasted, forecast


def forecast_tables(
    history: TableSource,
    weather: TableSource | None,
    zone: ZoneInfo,
    date_order: DateOrder | None,
    start: datetime | None,
    horizon_s: float,
    holidays: Holidays,
) -> tuple[Forecasted, list[TimeSeries]]:
    """Also returns the history as it was read. The notes include those on reading the tables."""
    notes: list[str] = []

    def read(source: TableSource, wanted: str) -> list[TimeSeries]:
        timed = TimeTable(source, Calendar(zone, date_order), f"a time column, and {wanted}")
        series = timed.series()
        notes.extend(f"{source}: {note}" for note in timed.notes)
        return series

    past = read(history, "one for each zone")
    conditions = read(weather, "weather") if weather else []
    try:
        found = forecast(past, zone, start, horizon_s, holidays, conditions)
    except InputError as error:
        raise InputError(f"{history}: {error}") from None
    return replace(found, notes=[*notes, *found.notes]), past
