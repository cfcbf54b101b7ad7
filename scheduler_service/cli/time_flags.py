"""--start, --end and --duration, as an operator types them."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import partial
from zoneinfo import ZoneInfo

from connectors.times import parse_clock_s, parse_duration_s, parse_timestamp, to_utc
from scheduler_service.cli import options


def outage_times(
    start: str | None, end: str | None, duration: str | None, zone: ZoneInfo, now: datetime
) -> tuple[datetime | None, datetime | None]:
    """A start such as 14:00 is today's, or tomorrow's if today's outage would be over already."""

    def read(flag: str, text: str | None, day: datetime, days_on: int) -> datetime | None:
        return options.parsed(flag, lambda t: _moment(t, zone, now, day, days_on), text or None)

    length_s = options.parsed("--duration", parse_duration_s, duration)
    for days_on in (0, 1):
        first = read("--start", start, now, days_on)
        begins = first or now
        if (last := read("--end", end, begins, 0)) and last <= begins:
            last = read("--end", end, begins, 1)
        if last is not None and last > now:
            break
        if last is None and (length_s is None or (now - begins).total_seconds() < length_s):
            break
    return first, last


def start_to_cancel(
    start: str, booked: Iterable[datetime], zone: ZoneInfo, now: datetime
) -> datetime | None:
    """A start such as 08:00 is that of the booked outage: today's, tomorrow's or yesterday's."""
    moments = [
        options.parsed("--start", partial(_moment, zone=zone, now=now, day=now, days_on=n), start)
        for n in (0, 1, -1)
    ]
    starts = set(booked)
    return next((moment for moment in moments if moment in starts), moments[0])


def _moment(text: str, zone: ZoneInfo, now: datetime, day: datetime, days_on: int) -> datetime:
    """A clock time falls `days_on` days after `day`. Raises ValueError."""
    if text.lower() == "now":
        return now
    if len(text) > len("00:00:00") or ":" not in text:
        return parse_timestamp(text, zone)
    midnight = datetime.combine(day.astimezone(zone).date(), datetime.min.time())
    return to_utc(midnight + timedelta(days_on, parse_clock_s(text)), zone)
