"""Measured series in SI units, and the file that holds them."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from pathlib import Path
from typing import cast

import numpy as np

from connectors.errors import InputError
from connectors.payloads import to_number
from connectors.tables import parse_number, read_table
from connectors.times import WEEK_S, format_duration, parse_timestamp
from scheduler_service.hydraulics.simulation import Floats
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import KINDS, Kind, Sensor, plain_sensor

LONGEST_SPAN_S = 53 * WEEK_S
_NO_VALUE = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none")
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
        return f"{self.kind}:{self.element}"


@dataclass(frozen=True)
class Measurements:
    origin: datetime
    series: list[Series]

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

    def pump_switches_s(self) -> Floats:
        """When any pump was first seen in a new state, ascending."""
        each = (pump.time_s[1:][np.diff(pump.values > 0)] for pump in self.of_kind("pump"))
        return np.sort(np.concatenate([[], *each]))

    def moment(self, time_s: float) -> datetime:
        return self.origin + timedelta(seconds=float(time_s))


def parse_column(site: Site, header: str) -> Sensor:
    """From "pressure:J4 [m]". Without a unit it is the model's. Raises ValueError."""
    found = re.fullmatch(r"(\w+)\s*:\s*(.+?)(?:\s*\[(.*)\]|\s+\((.*)\))?", header.strip())
    if not found or found[1].lower() not in KINDS:
        raise ValueError(
            f"the column {header[:60]!r} is not like pressure:J4 [m], flow:P1 [L/s], level:T1 [m] or pump:PU1"
        )
    return plain_sensor(site.network, cast(Kind, found[1].lower()), found[2], found[3] or found[4])


def read_measurements(site: Site, path: Path) -> Measurements:
    rows = read_table(path, ("time",), with_others=True)
    try:
        sensors = {h: parse_column(site, h) for h in (rows[0].cells if rows else ()) if h != "time"}
    except ValueError as error:
        raise InputError(f"{path}, header: {str(error).rstrip('.')}.") from None
    points: list[Point] = []
    moment = None
    for row in rows:
        try:
            moment = _parse_time(site, row.cells["time"], moment)
            for header, sensor in sensors.items():
                if (text := row.cells[header]).lower() not in _NO_VALUE:
                    value = to_number(text) if sensor.kind == "pump" else parse_number(text)
                    points.append(
                        (sensor.kind, sensor.element, moment, value * sensor.gain + sensor.shift)
                    )
        except ValueError as error:
            raise InputError(f"{row.place}: {error}.") from None
    return Measurements.of(points)


def _parse_time(site: Site, text: str, previous: datetime | None) -> datetime:
    """ISO, or h:mm since the model's start, which is put in a week when no clocks change."""
    if not (elapsed := re.fullmatch(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d))?", text)):
        return parse_timestamp(text, site.zone, after=previous)
    hours, minutes, seconds = (int(part or 0) for part in elapsed.groups())
    monday = datetime.combine(datetime(2024, 1, 1, tzinfo=UTC).date(), time(), site.zone)
    since = timedelta(
        site.clock.start_weekday, site.clock.start_clock_s + seconds, hours=hours, minutes=minutes
    )
    moment = (monday + since).astimezone(UTC)
    if previous is not None and previous - moment > timedelta(hours=12):
        raise ValueError(f"{text} goes back in time. Count on past 24:00, or write dates")
    return moment
