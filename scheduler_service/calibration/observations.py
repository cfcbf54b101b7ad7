"""Line uneven measurements up into a table of instants by sensors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from connectors.times import HOUR_S, format_duration
from scheduler_service.calibration.measurements import Measurements, Series
from scheduler_service.calibration.result import Finding
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.site.model import Site

_BIN_S = 120  # readings this close count as one instant
_LONGEST_SLOPE_S = 1800
_FROZEN_READINGS, _FROZEN_S = 6, 3 * HOUR_S


@dataclass(frozen=True)
class Observations:
    time_s: Floats
    sensors: list[Series]  # pressures and flows, then tank inflows worked out from levels
    values: Floats  # by instant and sensor; NaN where there is none
    unchanging: Floats  # likewise: the number of the long constant stretch that it lies in, or 0
    findings: list[Finding]

    def is_kind(self, kind: str) -> NDArray[np.bool_]:
        return np.array([sensor.kind == kind for sensor in self.sensors])


def line_up(site: Site, measured: Measurements, most_instants: int) -> Observations:
    sensors = measured.of_kind("pressure", "flow")
    switches_s = measured.switches_s()
    time_s = _choose_instants(np.concatenate([sensor.time_s for sensor in sensors]), most_instants)
    columns, stretches = [], []
    for sensor in sensors:
        rows = _nearest(sensor.time_s, time_s)
        near_s = sensor.time_s[rows]
        # A reading from the other side of a switch describes another state.
        fits = (near_s // _BIN_S == time_s // _BIN_S) & (
            np.searchsorted(switches_s, near_s, "right")
            == np.searchsorted(switches_s, time_s, "right")
        )
        columns.append(np.where(fits, sensor.values[rows], np.nan))
        stretches.append(_constant_stretches(sensor)[rows])
    for level in measured.of_kind("level"):
        if np.isfinite(inflow_m3s := _inflow(site, level, time_s, switches_s)).any():
            sensors.append(Series("inflow", level.element, time_s, inflow_m3s))
            columns.append(inflow_m3s)
            stretches.append(np.zeros(len(time_s)))
    gaps = [
        finding
        for series in measured.of_kind("pressure", "flow", "level")
        if (finding := _gap(site, measured, series))
    ]
    return Observations(time_s, sensors, np.column_stack(columns), np.column_stack(stretches), gaps)


def _choose_instants(times_s: Floats, most: int) -> Floats:
    """One for each bin, or in each stretch of time the bin with the most readings."""
    times_s = np.sort(times_s)
    _, firsts, counts = np.unique(times_s // _BIN_S, return_index=True, return_counts=True)
    instants_s = times_s[firsts + (counts - 1) // 2]
    if len(instants_s) <= most:
        return instants_s
    # A random choice within each stretch keeps the instants from falling on the same few hours.
    merit = counts + np.random.default_rng(0).random(len(counts))
    stretches = np.array_split(np.arange(len(counts)), most)
    return instants_s[[stretch[merit[stretch].argmax()] for stretch in stretches]]


def _nearest(known_s: Floats, wanted_s: Floats) -> np.ndarray:
    return np.searchsorted((known_s[1:] + known_s[:-1]) / 2, wanted_s)


def _constant_stretches(sensor: Series) -> Floats:
    numbers = np.cumsum(np.diff(sensor.values, prepend=np.nan) != 0)
    _, firsts, counts = np.unique(numbers, return_index=True, return_counts=True)
    lasts_s = sensor.time_s[firsts + counts - 1] - sensor.time_s[firsts]
    is_long = (counts >= _FROZEN_READINGS) & (lasts_s >= _FROZEN_S)
    return np.where(is_long[numbers - 1], numbers, 0)


def _inflow(site: Site, level: Series, time_s: Floats, switches_s: Floats) -> Floats:
    """From the rise over the next few minutes, where nothing switches and the tank is not full."""
    tank = site.network.tanks[level.element]
    first = _nearest(level.time_s, time_s)
    last = np.minimum(
        np.searchsorted(level.time_s, level.time_s[first] + 300), len(level.time_s) - 1
    )
    start_s, end_s = level.time_s[first], level.time_s[last]
    gained_m3 = np.array(
        [
            tank.volume_m3(b) - tank.volume_m3(a)
            for a, b in zip(level.values[first], level.values[last], strict=True)
        ]
    )
    usable = (
        (abs(start_s - time_s) < _BIN_S) & (end_s > start_s) & (end_s - start_s <= _LONGEST_SLOPE_S)
    )
    usable &= np.searchsorted(switches_s, np.minimum(start_s, time_s), "right") == np.searchsorted(
        switches_s, end_s, "right"
    )
    usable &= np.maximum(level.values[first], level.values[last]) < tank.top_m - 0.05
    return np.where(usable, gained_m3 / np.maximum(end_s - start_s, 1), np.nan)


def _gap(site: Site, measured: Measurements, series: Series) -> Finding | None:
    end_s = max(each.time_s[-1] for each in measured.series)
    edges_s = np.concatenate([[0], series.time_s, [end_s]])
    intervals_s = np.diff(edges_s)
    if intervals_s.max() <= max(2 * HOUR_S, 3 * np.median(intervals_s)):
        return None
    since = measured.moment(edges_s[intervals_s.argmax()]).astimezone(site.zone)
    message = f"{series.name} has no readings for {format_duration(intervals_s.max())} from {since:%a %H:%M}."
    return Finding(kind="gap", sensor=series.name, message=message)
