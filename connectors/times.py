"""Durations, clock times and timestamps as people write them. Each parser raises ValueError."""

import re
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from connectors.errors import suggest

MINUTE_S = 60
HOUR_S = 3600
DAY_S = 86400
WEEK_S = 7 * DAY_S
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

_UNIT_S = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), MINUTE_S),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), HOUR_S),
    **dict.fromkeys(("d", "day", "days"), DAY_S),
}
_TERM = r"(\d{1,9}(?:\.\d+)?)\s*([a-z]+)\s*"


def parse_duration_s(text: object) -> float:
    """Seconds in "90s", "15min", "1h30min" or "2d"."""
    if isinstance(text, str) and re.fullmatch(f"(?:{_TERM})+", cleaned := text.strip().lower()):
        terms = re.findall(_TERM, cleaned)
        if all(unit in _UNIT_S for _, unit in terms):
            return sum(float(number) * _UNIT_S[unit] for number, unit in terms)
    raise ValueError(f'{text!r} is not a duration. Write it with a unit, like "30min" or "2h"')


def format_duration(seconds: float) -> str:
    """The form that `parse_duration_s` reads, to the second."""
    hours, rest = divmod(round(seconds), HOUR_S)
    terms = zip((hours, *divmod(rest, MINUTE_S)), ("h", "min", "s"), strict=True)
    return " ".join(f"{count}{unit}" for count, unit in terms if count) or "0s"


def parse_clock_s(text: str) -> int:
    """Seconds after midnight in "07:30"; "24:00" is the end of the day."""
    found = re.fullmatch(r"(\d{1,2}):([0-5]\d)(?::00)?", text.strip())
    if not found or (seconds := int(found[1]) * HOUR_S + int(found[2]) * MINUTE_S) > DAY_S:
        raise ValueError(f'{text!r} is not a clock time. Write it like "07:30"')
    return seconds


def parse_weekday(text: str) -> int:
    """0 for Monday, from a full or three-letter name."""
    for number, name in enumerate(WEEKDAYS):
        if text.strip().lower() in (name, name[:3]):
            return number
    raise ValueError(f"{text!r} is not a day of the week. {suggest(text, WEEKDAYS)}")


def parse_zone(name: object) -> ZoneInfo:
    """The IANA time zone of that name."""
    try:
        return ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        hint = suggest(str(name), sorted(available_timezones()))
        raise ValueError(f"{name!r} is not an IANA time zone. {hint}") from None


def parse_timestamp(text: str, zone: tzinfo | None, after: datetime | None = None) -> datetime:
    """An ISO 8601 time, in UTC. See `to_utc` for one written without an offset."""
    cleaned = re.sub(r"\s*(UTC|z)$", "Z", text.strip())
    try:
        moment = datetime.fromisoformat(re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", cleaned))
    except ValueError:
        raise ValueError(
            f"{text[:40]!r} is not an ISO 8601 time. Write it like 2026-06-01T07:00:00Z"
        ) from None
    return to_utc(moment, zone, after)


def to_utc(moment: datetime, zone: tzinfo | None, after: datetime | None = None) -> datetime:
    """Read a time without an offset on the clock of `zone`.

    The hour that autumn repeats is taken as its first pass, unless that is not later than `after`.
    """
    if not 1970 < moment.year < 2200:
        raise ValueError(f"the year {moment.year} is out of range. Check the date")
    if moment.tzinfo is not None:
        return moment.astimezone(UTC)
    if zone is None:
        raise ValueError(f"{moment.isoformat()} has no time zone. Add Z or an offset like +01:00")
    first, second = (moment.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    if second < first:
        raise ValueError(f"the clocks in {zone} skip {moment.isoformat()}. Add its UTC offset")
    return second if after is not None and first <= after else first


def is_skipped(moment: datetime, zone: tzinfo) -> bool:
    """Whether a time without an offset lies in the hour that spring leaves out."""
    before, after = (zone.utcoffset(moment.replace(fold=fold)) for fold in (0, 1))
    return before is not None and after is not None and before < after


def format_utc(moment: datetime) -> str:
    return moment.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
