"""Line uneven measurements up into a table of instants by sensors."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from connectors.times import HOUR_S, format_duration
from scheduler_service.calibration.readings.measurements import Measurements, Series
from scheduler_service.calibration.readings.tank_flows import tank_inflows
from scheduler_service.calibration.result import Finding
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.site.model import Site

_BIN_S = 120  # readings this close count as one instant
_SPANS_PER_INSTANT = 4 / 3  # so that two days of half-hours are all used
_FROZEN_READINGS, _FROZEN_S = 6, 3 * HOUR_S


@dataclass(frozen=True)
class Observations:
    time_s: Floats
    sensors: list[Series]  # pressures and flows, then tank inflows worked out from levels
    values: Floats  # by instant and sensor; NaN where there is none
    unchanging: Floats  # likewise: the number of the long constant stretch that it lies in, or 0
    findings: list[Finding]
    powers: list[Series]  # in kW at each instant, or NaN

    def is_kind(self, kind: str) -> NDArray[np.bool_]:
        return np.array([sensor.kind == kind for sensor in self.sensors], dtype=bool)


def line_up(site: Site, measured: Measurements, most_instants: int) -> Observations:
    gauges, powers = measured.of_kind("pressure", "flow"), measured.of_kind("power")
    inflows, switches_s = tank_inflows(site, measured), measured.switches_s()
    middles_s = _choose_instants(inflows, round(most_instants * _SPANS_PER_INSTANT), np.empty(0))
    time_s = _choose_instants([*gauges, *powers], most_instants, middles_s)
    time_s = np.union1d(time_s, middles_s[~np.isin(middles_s // _BIN_S, time_s // _BIN_S)])

    def lined_up(sensor: Series) -> Floats:
        rows = _nearest(sensor.time_s, time_s)
        near_s = sensor.time_s[rows]
        fits = near_s // _BIN_S == time_s // _BIN_S
        if sensor.kind != "inflow":  # a reading from the other side of a switch shows another state
            sides = np.searchsorted(switches_s, [near_s, time_s], "right")
            fits &= sides[0] == sides[1]
        return np.where(fits, sensor.values[rows], np.nan)

    sensors = [*gauges, *inflows]
    columns = np.array([lined_up(sensor) for sensor in sensors]).reshape(len(sensors), len(time_s))
    stretches = np.zeros_like(columns)
    for row, sensor in enumerate(gauges):
        stretches[row] = _constant_stretches(sensor)[_nearest(sensor.time_s, time_s)]
    powers = [replace(each, time_s=time_s, values=lined_up(each)) for each in powers]
    gaps = [
        finding
        for series in measured.of_kind("pressure", "flow", "level")
        if (finding := _gap(site, measured, series))
    ]
    return Observations(time_s, sensors, columns.T, stretches.T, gaps, powers)


def _choose_instants(sensors: list[Series], most: int, preferred_s: Floats) -> Floats:
    """One for each bin, or in each stretch of time the bin with the most readings."""
    times_s = np.sort(np.concatenate([[], *(sensor.time_s for sensor in sensors)]))
    _, firsts, counts = np.unique(times_s // _BIN_S, return_index=True, return_counts=True)
    instants_s = times_s[firsts + (counts - 1) // 2]
    if len(instants_s) <= most:
        return instants_s
    # A random choice within each stretch keeps the instants from falling on the same few hours.
    merit = counts + np.random.default_rng(0).random(len(counts))
    merit += np.isin(instants_s // _BIN_S, preferred_s // _BIN_S)  # those are solved in any case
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


def _gap(site: Site, measured: Measurements, series: Series) -> Finding | None:
    end_s = max(each.time_s[-1] for each in measured.series)
    edges_s = np.concatenate([[0], series.time_s, [end_s]])
    intervals_s = np.diff(edges_s)
    if intervals_s.max() <= max(2 * HOUR_S, 3 * np.median(intervals_s)):
        return None
    since = measured.moment(edges_s[intervals_s.argmax()]).astimezone(site.zone)
    message = f"{series.name} has no readings for {format_duration(intervals_s.max())} from {since:%a %H:%M}."
    return Finding(kind="gap", sensor=series.name, message=message)
