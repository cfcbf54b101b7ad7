"""`history`: past readings as a measurement file."""

from collections import defaultdict
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

from connectors.errors import InputError
from connectors.tables.export import format_csv
from connectors.times import DAY_S, format_utc, parse_duration_s
from scheduler_service.cli import options

_COLUMNS = {
    "level": (" [m]", 1),
    "pressure": (" [m]", 1),
    "flow": (" [L/s]", 1000),
    "pump": ("", 1),
    "power": (" [kW]", 1),
    "speed": ("", 1),
    "valve": ("", 1),
    "source_level": (" [m]", 1),
}
_LONGEST_S = 3660 * DAY_S


def history(
    site_path: options.SitePath,
    last: Annotated[str, typer.Option(metavar="LENGTH", help="How far back to go.")] = "24h",
    output: Annotated[Path | None, options.file("--output", "Default: standard output.")] = None,
) -> None:
    """Write past readings as CSV, from InfluxDB if the site has it, or else the daemon's store."""
    from scheduler_service.daemon.storage.history import read_history
    from scheduler_service.hydraulics.solving.simulation import valve_state_of
    from scheduler_service.site.load import load_site
    from scheduler_service.site.sensors import public_kind

    site, now = load_site(site_path), datetime.now(UTC)
    options.check_outputs([output], list(site.files))
    try:
        start = now - timedelta(seconds=min(parse_duration_s(last), _LONGEST_S))
    except ValueError as error:
        raise InputError(f"--last: {error}.") from None
    rows: dict[str, dict[str, str | float]] = defaultdict(dict)
    for reading in read_history(site, start, now):
        unit, scale = _COLUMNS[reading.kind]
        column = f"{public_kind(reading.kind)}:{reading.element}{unit}"
        value = round(scale * (reading.value or 0), 6)
        is_valve = reading.kind == "valve"
        rows[format_utc(reading.time)][column] = valve_state_of(value) if is_valve else value
    columns = sorted({column for row in rows.values() for column in row})
    table: list[list[str | float]] = [["time", *columns]]
    table += [[time, *(row.get(column, "") for column in columns)] for time, row in rows.items()]
    options.write_output(output or Path("-"), format_csv(table))
