"""Readings boiled down to hours, from which past demand can be worked out."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

from scheduler_service.daemon.ingest.inputs import Reading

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


def hour_floor(moment: datetime) -> datetime:
    return moment.replace(minute=0, second=0, microsecond=0)
