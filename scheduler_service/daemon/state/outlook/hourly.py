"""Hourly flows and levels, from which past demand can be worked out."""

import math
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from connectors.times import HOUR_S
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.storage.store import HOURS_KEPT
from scheduler_service.daemon.storage.writer import Writer
from scheduler_service.hydraulics.solving.simulation import Floats

HOUR = timedelta(hours=1)
_LEAST_COVERED = 0.75 * HOUR


@dataclass
class _Meter:
    time: datetime
    value: float
    m3: float = 0.0  # in the hour under way
    covered: timedelta = timedelta()


class HourLog:
    """Gives each link's mean flow in the hour from a time, and each tank's level at it."""

    def __init__(self) -> None:
        self._meters: dict[tuple[str, str], _Meter] = {}

    def note(self, reading: Reading, longest_gap_s: float) -> Iterator[Reading]:
        if reading.kind not in ("flow", "level") or reading.fault or reading.value is None:
            return
        time, value = reading.time, reading.value
        meter = self._meters.setdefault((reading.kind, reading.element), _Meter(time, value))
        if (gap := time - meter.time) < timedelta():
            if gap < -HOUR:  # the clock was set back
                del self._meters[reading.kind, reading.element]
            return
        is_unbroken, since = gap.total_seconds() <= longest_gap_s, meter.time
        while since < time:
            end = hour_floor(since) + HOUR
            if is_unbroken:  # a flow holds until the next reading, as a pump's does
                meter.m3 += meter.value * (min(end, time) - since).total_seconds()
                meter.covered += min(end, time) - since
            if end <= time:
                if reading.kind == "flow" and meter.covered >= _LEAST_COVERED:
                    mean_m3s = meter.m3 / meter.covered.total_seconds()
                    yield Reading("flow", reading.element, mean_m3s, end - HOUR)
                elif reading.kind == "level" and is_unbroken:
                    level_m = value + (meter.value - value) * ((time - end) / gap)
                    yield Reading("level", reading.element, level_m, end)
                meter.m3, meter.covered = 0.0, timedelta()
            since = end if is_unbroken else time
        meter.time, meter.value = time, value


class HourlyHistory:
    """The stored hours, also held in memory, so that a job can be handed them."""

    def __init__(self, writer: Writer, now: datetime) -> None:
        self._writer, self._log = writer, HourLog()
        self._series: dict[tuple[str, str], _Series] = {}
        for kind in ("flow", "level"):
            for hour in writer.store.readings(now - HOURS_KEPT, now, kind, "hours"):
                self._add(hour)

    def note(self, reading: Reading, longest_gap_s: float) -> None:
        hours = list(self._log.note(reading, longest_gap_s))
        self._writer.add_hours(hours)
        for hour in hours:
            self._add(hour)

    def meters_since(self, moment: datetime) -> list[str]:
        """The links whose flow is known for some later hour."""
        first = _hour_number(moment)
        flows = ((link, s) for (kind, link), s in self._series.items() if kind == "flow")
        return sorted(link for link, series in flows if series.end - 1 > first)

    def values(self, kind: str, element: str, start: datetime, hours: int) -> Floats:
        """One for each hour from `start` on; NaN where it is not known."""
        found, first = np.full(hours, np.nan), _hour_number(start)
        if series := self._series.get((kind, element)):
            low, high = max(first, series.first), min(first + hours, series.end)
            if low < high:
                known = series.values[low - series.first : high - series.first]
                found[low - first : high - first] = known
        return found

    def _add(self, hour: Reading) -> None:
        number = _hour_number(hour.time)
        series = self._series.setdefault((hour.kind, hour.element), _Series(number))
        series.put(number, hour.value or 0.0)


class _Series:
    def __init__(self, first: int) -> None:
        self.first, self.values = first, array("d")

    @property
    def end(self) -> int:
        return self.first + len(self.values)

    def put(self, hour: int, value: float) -> None:
        if hour < self.first:
            self.values[:0] = array("d", [math.nan] * (self.first - hour))
            self.first = hour
        self.values.extend([math.nan] * (hour + 1 - self.end))
        self.values[hour - self.first] = value
        if (too_old := hour - HOURS_KEPT // HOUR - self.first) > 0:
            del self.values[:too_old]
            self.first += too_old


def _hour_number(moment: datetime) -> int:
    return int(moment.timestamp() // HOUR_S)


def hour_floor(moment: datetime) -> datetime:
    return moment.replace(minute=0, second=0, microsecond=0)
