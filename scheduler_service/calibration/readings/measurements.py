"""Measured series in SI units, and the file that holds them."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta
from typing import cast

import numpy as np

from connectors.errors import InputError
from connectors.tables.series import Calendar, TimeTable
from connectors.tables.sheets import TableSource
from connectors.times import WEEK_S, format_duration
from scheduler_service.hydraulics.solving.simulation import CLOSED, OPEN, Floats
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import (
    KINDS,
    Kind,
    Sensor,
    plain_sensor,
    public_kind,
    valve_value,
)

LONGEST_SPAN_S = 53 * WEEK_S
SAME_SETTING = 0.01  # a speed or a setting that moves by no more has only wavered
_MOST_SPEED = 2.0  # a larger number is in per cent, hertz or revolutions
Point = tuple[Kind, str, datetime, float]


class TooLittleData(InputError):
    pass


@dataclass(frozen=True)
class Series:
    kind: str
    element: str
    time_s: Floats  # since the origin, ascending
    values: Floats

    @property
    def name(self) -> str:
        return f"{public_kind(cast(Kind, self.kind))}:{self.element}"


@dataclass(frozen=True)
class Measurements:
    origin: datetime
    series: list[Series]
    notes: tuple[str, ...] = ()  # on how their file was read
    advised: tuple[str, ...] = ()  # the series in which advice stands in for missing readings

    @classmethod
    def of(cls, points: Iterable[Point]) -> "Measurements":
        """Of two values for one sensor and time, the later given counts. Raises InputError."""
        by_sensor: dict[tuple[Kind, str], dict[float, float]] = defaultdict(dict)
        for kind, element, moment, value in points:
            by_sensor[kind, element][moment.timestamp()] = value
        times = [time_s for values in by_sensor.values() for time_s in values] or [0.0]
        if max(times) - min(times) > LONGEST_SPAN_S:
            raise InputError(
                f"The measurements span over {format_duration(LONGEST_SPAN_S)}. Check their dates."
            )
        origin_s = min(times) // 120 * 120
        series = []
        for (kind, element), values in by_sensor.items():
            time_s, ordered = np.array(sorted(values.items())).T
            series.append(Series(kind, element, time_s - origin_s, ordered))
        return cls(datetime.fromtimestamp(origin_s, UTC), series)

    def of_kind(self, *kinds: str) -> list[Series]:
        return [series for series in self.series if series.kind in kinds]

    def switches_s(self) -> Floats:
        """When any pump or valve was first seen in a new state or at a new speed, ascending."""
        each = (pump.time_s[1:][np.diff(pump.values > 0)] for pump in self.of_kind("pump"))
        moves = (
            series.time_s[1:][abs(np.diff(series.values)) > SAME_SETTING]
            for series in self.of_kind("speed", "valve")
        )
        return np.sort(np.concatenate([[], *each, *moves]))

    def moment(self, time_s: float) -> datetime:
        return self.origin + timedelta(seconds=float(time_s))


def parse_column(site: Site, header: str) -> Sensor:
    """From "pressure:J4 [m]". Without a unit it is the model's. Raises ValueError."""
    found = re.fullmatch(r"(\w+)\s*:\s*(.+?)(?:\s*\[(.*)\]|\s+\((.*)\))?", header.strip())
    if not found or found[1].lower() not in KINDS:
        raise ValueError(
            f"the column {header[:60]!r} is not like pressure:J4 [m], flow:P1 [L/s], level:T1 [m], "
            "pump:PU1, speed:PU1 [%], valve:V1 or power:PU1 [kW]"
        )
    kind, metered = cast(Kind, found[1].lower()), [*site.meters, *site.pumps]
    return plain_sensor(site.network, kind, found[2], found[3] or found[4], metered)


def read_measurements(site: Site, path: TableSource) -> Measurements:
    """Times written as h:mm since the model's start are put in a week when no clocks change."""
    monday = datetime.combine(date(2024, 1, 1), time(), site.zone)
    time_zero = monday + timedelta(site.clock.start_weekday, site.clock.start_clock_s)
    wanted = "a time column, and one for each sensor, like pressure:J4 [m]"
    timed = TimeTable(path, Calendar(site.zone, site.date_order, time_zero), wanted)
    points: list[Point] = []
    for series in timed.series():
        try:
            sensor = parse_column(site, series.header)
            values = [_in_si(site, sensor, value) for value in series.values]
        except ValueError as error:
            raise timed.table.error(None, error) from None
        for moment, value in zip(series.times, values, strict=True):
            points.append((sensor.kind, sensor.element, moment, value))
    return replace(Measurements.of(points), notes=tuple(f"{path}: {n}" for n in timed.notes))


def _in_si(site: Site, sensor: Sensor, given: float) -> float:
    """Raises ValueError."""
    value, name = given * sensor.gain + sensor.shift, sensor.element
    if sensor.kind == "speed" and not 0 <= value <= _MOST_SPEED:
        raise ValueError(
            f"speed:{name} is {given:g}. Give a share of full speed, like 0.85, or write [%] in its header"
        )
    if sensor.kind != "valve":
        return value
    states = site.valves[name].states if name in site.valves else ()
    if value in (0, 1) and value not in states:  # a table's "closed" and "open" arrive as these
        return OPEN if value else CLOSED
    try:
        return valve_value(site.network, name, states, value)
    except ValueError as error:
        raise ValueError(f"valve:{name}: {error}") from None
