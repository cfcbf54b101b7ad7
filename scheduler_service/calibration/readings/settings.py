"""The speed of each pump and the state of each valve over time, and when they are not known."""

import numpy as np

from scheduler_service.calibration.readings.measurements import SAME_SETTING, Measurements, Series
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.site.model import Site

# These are judgements, not measurements.
_SAME_MOMENT_S = 120
_LEAST_PATIENCE_S, _MISSED_READINGS = 900, 3
_REPEATS_WHEN_SAMPLED = 0.25  # of its readings; one that reports only changes repeats none
_STOPPED_BELOW = 0.05  # a drive at rest may read a little over 0


def ranged_pumps(site: Site) -> list[str]:
    """Those whose speed a plan chooses, so that the model cannot tell it."""
    ranges = {name: site.pumps[name].speed_range for name in site.scheduled_pumps}
    return [name for name, speeds in ranges.items() if speeds and speeds.least < speeds.most]


def link_settings(site: Site, measured: Measurements, time_s: Floats) -> dict[str, Floats]:
    """For each link that is not left to the model: its speed or state then, or NaN if unknown."""
    found = {(series.kind, series.element): series for series in measured.series}
    unknown, ranged, settings = np.full(len(time_s), np.nan), ranged_pumps(site), {}
    for name, pump in site.pumps.items():
        states, speeds = found.get(("pump", name)), found.get(("speed", name))
        speed = unknown if speeds is None else held_values(speeds, time_s)
        speed = np.where(speed < _STOPPED_BELOW, 0, speed)
        if states is not None:
            is_left_alone = pump.speed_range is not None and not pump.scheduled
            usual = site.network.pumps[name].speed if is_left_alone else pump.speed
            speed = np.where(speed > 0, speed, np.nan if name in ranged else usual)
            settings[name] = np.where(states.values[_latest(states, time_s)] > 0, speed, 0)
        elif speeds is not None or name in ranged:
            settings[name] = speed
    settings |= dict.fromkeys(site.scheduled_valves, unknown)
    return settings | {s.element: held_values(s, time_s) for s in measured.of_kind("valve")}


def held_values(series: Series, time_s: Floats, is_sampled: bool | None = None) -> Floats:
    """The latest reading at each time, or NaN where that cannot be relied on.

    A sensor that reports only changes holds until the next. One that `is_sampled` does not hold
    through a silence, nor up to a reading that differs. By default its readings tell which it is.
    """
    rows, moves = _latest(series, time_s), abs(np.diff(series.values)) > SAME_SETTING
    age_s = time_s - series.time_s[rows]
    if is_sampled is None:
        is_sampled = _is_sampled(moves)
    holds = age_s > 0
    if is_sampled:
        usual_s = np.median(np.diff(series.time_s)) if len(moves) else 0
        holds &= age_s <= max(_LEAST_PATIENCE_S, _MISSED_READINGS * float(usual_s))
        holds &= ~np.append(moves, False)[rows]
    return np.where(holds | (abs(age_s) < _SAME_MOMENT_S), series.values[rows], np.nan)


def switch_spans_s(measured: Measurements) -> list[tuple[str, Floats]]:
    """For each series' link, a row for each switch: the earliest and latest time that it came."""
    found = []
    for series in measured.of_kind("pump", "speed", "valve"):
        values = 1.0 * (series.values > 0) if series.kind == "pump" else series.values
        moves = abs(np.diff(values)) > SAME_SETTING
        earliest_s = series.time_s[:-1] if _is_sampled(moves) else series.time_s[1:]
        found.append((series.element, np.column_stack([earliest_s, series.time_s[1:]])[moves]))
    return found


def _is_sampled(moves: np.ndarray) -> bool:
    return len(moves) > 0 and bool((~moves).mean() >= _REPEATS_WHEN_SAMPLED)


def _latest(series: Series, time_s: Floats) -> np.ndarray:
    """The first reading stands in before it."""
    return (np.searchsorted(np.round(series.time_s), np.round(time_s), "right") - 1).clip(0)
