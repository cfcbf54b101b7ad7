"""`forecast`: future demand from a file of past demand."""

import math
import sys
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from connectors.times import parse_duration_s, parse_timestamp, parse_zone
from scheduler_service.cli import options
from scheduler_service.cli.terminal import show


def forecast(
    history_path: Annotated[
        Path,
        typer.Argument(metavar="HISTORY", help="A table with a time and a column for each zone."),
    ],
    timezone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="The local clock, like Europe/Rome. Default: UTC."),
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="Default: where the history ends.")
    ] = None,
    horizon: Annotated[str, typer.Option(metavar="LENGTH", help="Such as 24h or 7d.")] = "24h",
    weather: Annotated[
        Path | None, options.file("--weather", "Past weather, and its forecast over the horizon.")
    ] = None,
    holidays: Annotated[
        str | None,
        typer.Option(metavar="REGION", help="Like IT, DE-BY or none. Default: the zone's country."),
    ] = None,
    date_order: options.DateOrder = None,
    output: Annotated[Path | None, options.file("--output", "Default: standard output.")] = None,
) -> None:
    """Forecast each column of a demand history, in its own unit."""
    from connectors.public_holidays import holidays_for, parse_region
    from connectors.tables.export import format_csv
    from scheduler_service.forecasting.from_tables import forecast_tables

    zone = options.parsed("--timezone", parse_zone, timezone) or ZoneInfo("UTC")
    first = options.parsed("--start", lambda text: parse_timestamp(text, zone), start)
    horizon_s = (
        options.parsed("--horizon", parse_duration_s, horizon + "h" * horizon.isdigit()) or 0
    )
    days_off = holidays_for(zone, options.parsed("--holidays", parse_region, holidays))
    options.check_outputs([output], [history_path, *filter(None, [weather])])
    order = options.date_order(date_order)
    found, _ = forecast_tables(history_path, weather, zone, order, first, horizon_s, days_off)
    rows = (
        [
            moment.astimezone(zone).isoformat(),
            *("" if math.isnan(v) else float(f"{v:.6g}") for v in values),
        ]
        for moment, *values in zip(found.times, *found.values.values(), strict=True)
    )
    options.write_output(output or Path("-"), format_csv([["time", *found.values], *rows]))
    notes = list(found.notes)
    if timezone is None:
        notes.append("No --timezone is given, so days and weeks follow UTC.")
    if holidays is None and days_off:
        notes.append(f"The public holidays of {days_off.region} are used; --holidays changes that.")
    if notes:
        show((f"Note: {note}" for note in notes), sys.stderr)
