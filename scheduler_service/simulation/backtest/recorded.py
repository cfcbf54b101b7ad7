"""A user's file of recorded demand, for the simulated plant to follow."""

from collections.abc import Callable
from itertools import pairwise
from statistics import median

import numpy as np

from connectors.errors import suggest
from connectors.tables.series import Calendar, TimeTable
from connectors.tables.sheets import TableSource
from connectors.tables.table import split_unit
from scheduler_service.hydraulics.model.units import M3S_PER_FLOW_UNIT
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.site.model import Site

_MULTIPLIER = "multiplier"


def read_recorded_demand(
    site: Site, path: TableSource, on_note: Callable[[str], None] | None = None
) -> list[Forecast]:
    """A lone column is the whole system's; otherwise each is a zone's. Gaps are bridged."""
    wanted = "a time column, and demand like total [L/s], or a column for each zone"
    timed = TimeTable(path, Calendar(site.zone, site.date_order), wanted)
    columns, forecasts = timed.series(), []
    for series in columns:
        name, unit = split_unit(series.header)
        unit = (unit or name).lower().replace("³", "3")
        if name not in site.zones and len(columns) > 1:
            raise timed.table.error(None, f"there is no zone {name!r}. {suggest(name, site.zones)}")
        if unit not in (*M3S_PER_FLOW_UNIT, _MULTIPLIER):
            problem = f"{series.header!r} gives no unit of flow. Write {name} [L/s] or {name} [multiplier]"
            raise timed.table.error(None, problem)
        if len(series.times) < 2:
            raise timed.table.error(None, f"{series.header} has under two values. Add its record")
        times_s = [(moment - series.times[0]).total_seconds() for moment in series.times]
        step_s = max(300.0, median(b - a for a, b in pairwise(times_s)))
        values = np.interp(np.arange(0, times_s[-1] + 1, step_s), times_s, series.values)
        values = np.maximum(values, 0) * M3S_PER_FLOW_UNIT.get(unit, 1)
        zone = name if name in site.zones else None
        forecasts.append(
            Forecast(zone, series.times[0], step_s, tuple(values.tolist()), unit != _MULTIPLIER)
        )
    if not forecasts:
        raise timed.table.error(None, f"has no demand. It needs {wanted}")
    if on_note:
        for note in timed.notes:
            on_note(f"{path}: {note}")
    return forecasts
