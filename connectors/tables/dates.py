"""Times as tables hold them. The order of day and month is shown or stated, never guessed."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Literal

from dateutil import parser

from connectors.payloads import to_time
from connectors.tables.zones import fixed_zone
from connectors.times import to_utc

DateOrder = Literal["day-first", "month-first"]
Written = datetime | timedelta  # with or without an offset; or time since some start

_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)")
_ISO_DATE = re.compile(r"(\d{4})[./-](\d{1,2})[./-](\d{1,2})")
_WORDED_DATE = re.compile(
    r"(?:[a-z]+,? )?(?:\d{1,2}[ .-]*[a-z]{3,9}[ .,-]*|[a-z]{3,9}\.? \d{1,2},? )(?:\d{4}|\d\d)(?![\d:])",
    re.I,
)
_CLOCK = re.compile(
    r"(?:[T ,_]+(\d{1,2})(?:[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?)? ?(?:([ap])\.?m\.?)?)?"
    r" ?\(?([a-z]{1,4})? ?(?:([-+])(\d\d?):?(\d\d)?)?\)?",
    re.I,
)
_ELAPSED = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d))?(?: ?([ap])m)?", re.I)
_EXCEL_DAYS = (25_569, 73_000)  # 1970 to 2099
_EXCEL_DAY_ZERO = datetime.fromisoformat("1899-12-30")


def looks_like_time(text: str) -> bool:
    patterns = (_ISO_DATE, _NUMERIC_DATE, _WORDED_DATE, _ELAPSED)
    is_count = re.fullmatch(r"\d{8,19}([.,]\d+)?|[2-7]\d{4}([.,]\d+)?|\d{8}T\d{4,6}Z?", text)
    return bool(is_count) or any(pattern.match(text) for pattern in patterns)


def shown_order(header: str, cells: Sequence[str]) -> DateOrder | None:
    """What a day past the 12th, a header like "(DD/MM/YYYY)" or dots between the parts show."""
    dates = [found for found in map(_NUMERIC_DATE.match, cells) if found]
    for found in dates:
        if max(int(found[1]), int(found[3])) > 12:
            return "day-first" if int(found[1]) > 12 else "month-first"
    if stated := re.search(r"\b(dd?|tt|jj|mm?)[./-](dd?|mm?)[./-]", header, re.I):
        return "month-first" if stated[1][0] in "mM" else "day-first"
    return "day-first" if dates and dates[0][2] == "." else None


def parse_written(text: str, order: DateOrder | None) -> Written:
    """Raises ValueError."""
    if elapsed := _ELAPSED.fullmatch(text):
        return _clock(*elapsed.groups())
    if count := _parse_count(text):
        return count
    try:
        day, rest = _parse_day(text, order)
        if not (clock := _CLOCK.fullmatch(rest)) or (clock[1] and int(clock[1]) > 24):
            return datetime.fromisoformat(text)
        if max(int(clock[2] or 0), int((clock[3] or "0")[:2])) > 59:
            raise ValueError
        return (day + _clock(*clock.groups()[:4])).replace(tzinfo=_offset(*clock.groups()[4:]))
    except _OrderUnknown:
        raise ValueError(
            f"{text[:40]!r} may be day-first or month-first. Say which with date_order, or in "
            "the header, like time (DD/MM/YYYY)"
        ) from None
    except (ValueError, KeyError, OverflowError):
        raise ValueError(
            f"{text[:40]!r} is not a {order + ' ' if order else ''}date and time. "
            "Write it like 2026-06-01T07:00:00Z"
        ) from None


class LocalSeries:
    """Puts the times of one series, in their order, into UTC.

    In the hour that autumn repeats, the second pass begins where the clock steps back, and a time
    that stands twice is one of each.
    """

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._repeated: list[datetime] = []
        self._has_stepped_back = False

    def to_utc(self, moment: datetime) -> datetime:
        first = to_utc(moment, self._zone)
        if first == (second := to_utc(moment, self._zone, after=first)):
            return first
        if self._repeated and self._repeated[0].date() != moment.date():
            self._repeated, self._has_stepped_back = [], False
        self._has_stepped_back |= bool(self._repeated) and moment < self._repeated[-1]
        is_second = self._has_stepped_back or moment in self._repeated
        self._repeated.append(moment)
        return second if is_second else first


class _OrderUnknown(Exception):
    pass


def _parse_count(text: str) -> datetime | None:
    """Digits alone: 202606010700, a spreadsheet's day number, or a count since 1970."""
    if not re.fullmatch(r"\d+([.,]\d+)?", text):
        return None
    if re.fullmatch(r"20\d\d[01]\d[0-3]\d(\d{4}|\d{6})?", text):
        return datetime.fromisoformat(f"{text[:8]}T{text[8:] or '00'}")
    if _EXCEL_DAYS[0] < (count := float(text.replace(",", "."))) < _EXCEL_DAYS[1]:
        # Few decimals leave a day number some seconds out.
        grain_s = 1 if len(text) > len("46000.1234567") else 60
        return _EXCEL_DAY_ZERO + timedelta(seconds=round(count * 86400 / grain_s) * grain_s)
    return to_time(count)


def _parse_day(text: str, order: DateOrder | None) -> tuple[datetime, str]:
    """Midnight of the date that the text begins with, and the rest of the text."""
    if found := _ISO_DATE.match(text):
        year, month, day = map(int, found.groups())
    elif found := _NUMERIC_DATE.match(text):
        day, month, year = int(found[1]), int(found[3]), int(found[4])
        if order is None and day != month:
            raise _OrderUnknown
        day, month = (month, day) if order == "month-first" else (day, month)
        year += 2000 if year < 100 else 0
    elif found := _WORDED_DATE.match(text):
        return parser.parse(found[0], dayfirst=True, ignoretz=True), text[found.end() :]
    else:
        return datetime.fromisoformat(text), "?"
    return datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}"), text[found.end() :]


def _clock(*parts: str | None) -> timedelta:
    hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts[:3])
    if half := parts[3]:
        hours = hours % 12 + (12 if half in "pP" else 0)
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _offset(*parts: str | None) -> tzinfo | None:
    name, sign, hours, minutes = parts
    if sign:
        size = timedelta(hours=int(hours or 0), minutes=int(minutes or 0))
        return timezone(-size if sign == "-" else size) if size else UTC
    return fixed_zone(name) if name else None
