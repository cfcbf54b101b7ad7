"""Work out each tank's inflow from its levels, over spans in which nothing near it switched."""

from collections.abc import Sequence

import numpy as np

from connectors.times import HOUR_S
from scheduler_service.calibration.readings.measurements import Measurements, Series
from scheduler_service.calibration.readings.set_points import Turn, find_turns
from scheduler_service.calibration.readings.settings import switch_spans_s
from scheduler_service.hydraulics.analysis.supply import trace_supply
from scheduler_service.hydraulics.analysis.topology import pressure_zones
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.site.model import Site

# These are judgements, not measurements.
_SPAN_S = 1800  # long enough for a gauge's noise, and short enough to fit between switches
_LONGEST_INTERVAL_S = 1.05 * HOUR_S
_SAME_MOMENT_S = 60
_CLEAR_OF_WALLS_M = 0.05


def switches_by_tank(
    site: Site, measured: Measurements, turns: Sequence[Turn] = ()
) -> dict[str, Floats]:
    """A row for each switch that moves the tank: the earliest and latest time that it can have come."""
    network, spans_s = site.network, switch_spans_s(measured)
    spans_s += [(turn.link, np.full((1, 2), turn.time_s)) for turn in turns]
    supply, zones = trace_supply(network), pressure_zones(network)

    def moves(link: str, tank: str) -> bool:
        ends = network.links[link].start, network.links[link].end
        is_reached = tank in (*supply.feeds.get(link, ()), *supply.draws.get(link, ()))
        return is_reached or any(zones[node] == zones[tank] for node in ends)

    return {
        tank: np.vstack([np.empty((0, 2)), *(s for link, s in spans_s if moves(link, tank))])
        for tank in network.tanks
    }


def tank_inflows(site: Site, measured: Measurements) -> list[Series]:
    """Each is the mean over a span of the clock, and is dated at the span's middle."""
    if not (levels := [s for s in measured.of_kind("level") if len(s.time_s) > 1]):
        return []
    usual_s = np.median([np.median(np.diff(series.time_s)) for series in levels])
    span_s = HOUR_S if usual_s > 1.05 * _SPAN_S else _SPAN_S
    local = measured.origin.astimezone(site.zone)
    first_s = -(local.minute * 60 + local.second) % span_s
    edges_s = np.arange(first_s, max(s.time_s[-1] for s in levels) + _SAME_MOMENT_S, span_s)
    switches_s, inflows = switches_by_tank(site, measured, find_turns(site.network, measured)), []
    for level in levels:
        tank = site.network.tanks[level.element]
        level_m = np.interp(edges_s, level.time_s, level.values)
        inflow_m3s = np.diff([tank.volume_m3(each_m) for each_m in level_m]) / span_s
        is_clear = _is_clear(level, edges_s, switches_s[tank.id], tank.floor_m, tank.top_m)
        if is_clear.any():
            middles_s = edges_s[:-1] + span_s / 2
            inflows.append(Series("inflow", tank.id, middles_s[is_clear], inflow_m3s[is_clear]))
    return inflows


def _is_clear(
    level: Series, edges_s: Floats, switches_s: Floats, floor_m: float, top_m: float
) -> np.ndarray:
    """By span: between the readings around it there is no gap, switch, or full or empty tank."""
    first = np.searchsorted(level.time_s, edges_s[:-1] + _SAME_MOMENT_S) - 1
    last = np.searchsorted(level.time_s, edges_s[1:] - _SAME_MOMENT_S)
    is_covered = (first >= 0) & (last < len(level.time_s))
    first, last = first.clip(0), last.clip(0, len(level.time_s) - 1)
    at_wall = abs(level.values - (top_m + floor_m) / 2) > (top_m - floor_m) / 2 - _CLEAR_OF_WALLS_M
    walls = np.append(0, np.cumsum(at_wall))
    gaps = np.append(0, np.cumsum(np.diff(level.time_s) > _LONGEST_INTERVAL_S))
    begun = np.searchsorted(np.sort(switches_s[:, 0]), level.time_s[last] - _SAME_MOMENT_S)
    over = np.searchsorted(np.sort(switches_s[:, 1]), level.time_s[first] + _SAME_MOMENT_S)
    is_whole = (walls[last + 1] == walls[first]) & (gaps[last] == gaps[first])
    return is_covered & is_whole & (begun == over)
