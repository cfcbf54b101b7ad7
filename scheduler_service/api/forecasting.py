"""`forecast`, and the demand that it returns."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, get_args
from zoneinfo import ZoneInfo

from connectors.errors import InputError, parsed
from connectors.public_holidays import holidays_for, parse_region
from connectors.tables.dates import DateOrder
from connectors.tables.series import TimeSeries
from connectors.times import parse_duration_s, parse_zone
from scheduler_service.api.arguments import check_known, moment
from scheduler_service.api.input_tables import TableOrPath, table_source
from scheduler_service.forecasting.forecaster import Forecasted
from scheduler_service.forecasting.from_tables import forecast_tables

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_UTC = ZoneInfo("UTC")


@dataclass(frozen=True, eq=False)
class Forecast:
    """Future demand for each column of a history, in that column's unit."""

    notes: list[str]  # what to bear in mind, such as a short history
    _found: Forecasted = field(repr=False)
    _history: list[TimeSeries] = field(repr=False)
    _zone: ZoneInfo = field(repr=False)

    def table(self, *, local: bool = False) -> "pd.DataFrame":
        """A row for each step, in UTC or with `local` on the history's clock."""
        from scheduler_service.api.tables import forecast_table

        return forecast_table(self._found, self._zone if local else _UTC)

    def plot(self, *, local: bool = False) -> "Figure":
        """The last week of the history, and the forecast."""
        from scheduler_service.api.plots import plot_forecast

        return plot_forecast(self._found, self._history, self._zone if local else _UTC)


def forecast(
    history: TableOrPath,
    *,
    timezone: str | ZoneInfo | None = None,
    start: datetime | str | None = None,
    horizon: timedelta | str = "24h",
    weather: "TableOrPath | None" = None,
    holidays: str | None = None,
    date_order: DateOrder | None = None,
) -> Forecast:
    """Forecast each column of a table of past demand, from `start` or else from where it ends.

    Days and weeks follow `timezone`, which defaults to that of the table's index. `holidays` is a
    region like "DE-BY", or "none"; by default it is the zone's country. Raises InputError.
    """
    notes, of_index = [], getattr(getattr(history, "index", None), "tz", None)
    if timezone is not None:
        zone = parsed("timezone", parse_zone, timezone)
    else:
        try:
            zone = parse_zone(of_index or _UTC)
        except ValueError:
            raise InputError(
                f"history: its clock, {of_index}, names no place. Give a timezone."
            ) from None
        if zone.key == _UTC.key:
            notes.append("No timezone is given, so days and weeks follow UTC.")
    if date_order is not None:
        check_known("date_order", "order", date_order, get_args(DateOrder))
    days_off = holidays_for(zone, holidays and parsed("holidays", parse_region, holidays))
    if holidays is None and days_off:
        notes.append(f"The public holidays of {days_off.region} are used; holidays changes that.")
    found, past = forecast_tables(
        table_source("history", history, "time"),
        None if weather is None else table_source("weather", weather, "time"),
        zone,
        date_order,
        None if start is None else moment("start", start, zone),
        horizon.total_seconds()
        if isinstance(horizon, timedelta)
        else parsed("horizon", parse_duration_s, horizon),
        days_off,
    )
    return Forecast([*found.notes, *notes], found, past, zone)
