"""`history`: past readings as a measurement file."""

from collections import defaultdict
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

from connectors.errors import InputError
from connectors.tables.export import format_csv, format_time
from connectors.times import DAY_S, parse_duration_s
from scheduler_service.cli import options

_LONGEST_S = 3660 * DAY_S


def history(
    site_path: options.SitePath,
    last: Annotated[str, typer.Option(metavar="LENGTH", help="How far back to go.")] = "24h",
    output: Annotated[Path | None, options.file("--output", "Default: standard output.")] = None,
    local: options.Local = False,
) -> None:
    """Write past readings as CSV, from InfluxDB if the site has it, or else the daemon's store."""
    from scheduler_service.daemon.storage.history import read_history
    from scheduler_service.hydraulics.model.export_units import export_units
    from scheduler_service.hydraulics.solving.simulation import valve_state_of
    from scheduler_service.site.load import load_site
    from scheduler_service.site.sensors import public_kind

    site, now = load_site(site_path), datetime.now(UTC)
    options.check_outputs([output], list(site.files))
    try:
        start = now - timedelta(seconds=min(parse_duration_s(last), _LONGEST_S))
    except ValueError as error:
        raise InputError(f"--last: {error}.") from None
    units, zone = export_units(site.network.units if local else None), site.zone if local else None
    units |= {"source_level": units["level"], "power": ("kW", 1.0)}
    rows: dict[str, dict[str, str | float]] = defaultdict(dict)
    for reading in read_history(site, start, now):
        unit, si_per_unit = units.get(reading.kind, ("", 1.0))
        column = f"{public_kind(reading.kind)}:{reading.element}{unit and f' [{unit}]'}"
        value = round((reading.value or 0) / si_per_unit, 6)
        is_valve = reading.kind == "valve"
        rows[format_time(reading.time, zone)][column] = valve_state_of(value) if is_valve else value
    columns = sorted({column for row in rows.values() for column in row})
    table: list[list[str | float]] = [["time", *columns]]
    table += [[time, *(row.get(column, "") for column in columns)] for time, row in rows.items()]
    options.write_output(output or Path("-"), format_csv(table))
