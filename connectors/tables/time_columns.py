"""Which columns of a table say when a row begins and ends, and on which clock."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from connectors.tables.dates import looks_like_time
from connectors.tables.table import Column, Table, is_unit_row, plain_name
from connectors.tables.zones import OFFSETS_H, spaced

_TIME_WORDS = re.compile(
    r"(^|_)(time|timestamp|datetime|date|start|anfang|beginn|from|mtu|zeit|datum|fecha|hour|epoch|ts"
    r"|beginning|starting|uhrzeit|heure|hora|he|hourending)(_|$)"
)
_END_WORDS = re.compile(r"(^|_)(end|ending|ended|to|until|bis|ende|fin|he|hourending)(_|$)")
_START_WORDS = re.compile(r"(^|_)(start|starting|from|begin|beginning|anfang|beginn|von|hb)(_|$)")
_HOUR_NAME = re.compile(
    r"((delivery|trading|opr|local|ending|end|beginning|starting|start)_)?(hour|hr|he|hb|stunde|heure|hora)"
    r"(_?(end|ending|ended|begin|beginning|start|starting))?(_[a-z]{1,3}t|_utc)?"
)
_HOUR_NUMBER = re.compile(r"(?:HE ?)?(\d\d?)(?:00)? ?[*X]?", re.I)  # a mark on the repeated hour
_ZONE_NAME = re.compile(r"time_?zone(_\w+)?|tz(_\w+)?|zeitzone|(utc|gmt)_offset|offset_from_utc")
_ZONE_CELL = re.compile(r"[A-Z][a-z]+/[A-Z]\w+|(UTC|GMT)[-+][\d:]+|[-+]\d\d:\d\d")
_REPEAT_FLAG = re.compile(r"dst(_flag)?|repeated_hour(_flag)?")  # the rows' order shows it too
_SPAN = re.compile(r" [-\N{EN DASH}] |(?<=^\d\d:\d\d)[-\N{EN DASH}](?=\d\d:\d\d$)")


@dataclass(frozen=True)
class TimeColumns:
    stamp: Column  # a date and a time in each cell
    end: Column | None
    end_lacks_date: bool
    marks_ends: bool  # the stamp is the end of the row's interval
    counts_hours: bool
    zones: Column | None
    used: list[Column]


def find_time_columns(table: Table, wanted: str) -> TimeColumns:
    timed = [column for column in table.columns if _holds_times(column)]
    named = [c for c in timed if _says(_TIME_WORDS, c) or _says(_END_WORDS, c)]
    ends = [c for c in named if _says(_END_WORDS, c) and not _is_span(c)]
    starts = [c for c in named if c not in ends] or [c for c in timed if c not in ends][:1]
    if not starts and not ends:
        raise table.error(None, f"no times stand below this header. It needs {wanted}")
    zones = next(filter(_holds_zones, table.columns), None)
    flags = [column for column in table.columns if _REPEAT_FLAG.fullmatch(_name(column.header))]
    used = [*starts, *ends, *flags, *filter(None, [zones])]
    # Of the same time on two clocks, UTC leaves no doubt in autumn.
    starts, ends = (sorted(each, key=_is_not_utc) for each in (starts, ends))
    if span := next(filter(_is_span, starts), None):
        halves = [[*_SPAN.split(cell), ""] for cell in span.cells]
        first, last = (Column(span.header, [half[n] for half in halves]) for n in (0, 1))
        starts, ends = [first if column is span else column for column in starts], [last]
    has_only_days = all(map(_is_day, starts))
    hours = next(filter(_holds_hours, table.columns), None) if has_only_days else None
    if hours and starts and not ends:
        clocks, marks_ends = _hour_clocks(table, hours)
        stamp = _joined([*starts, clocks])
        return TimeColumns(stamp, None, False, marks_ends, True, zones, [*used, hours])
    lacks_date = bool(ends) and all(map(is_clock, ends))
    if ends and has_only_days and (not starts or lacks_date or _is_only_dated(starts, ends[0])):
        stamp = _joined([*ends, *starts[:lacks_date]])
        counts_hours = bool(re.search(r"\b(hour.?end|he\b)", spaced(ends[0].header), re.I))
        return TimeColumns(stamp, None, False, True, counts_hours, zones, used)
    end = _joined([*ends, *starts[:lacks_date]]) if ends else None
    return TimeColumns(_joined(starts), end, lacks_date, False, False, zones, used)


def named_header(rows: Sequence[list[str]]) -> int | None:
    for at, cells in enumerate(rows):
        below = [row for row in rows[at + 1 : at + 4] if not is_unit_row(row) and row[0][:1] != "#"]
        if sum(map(bool, cells)) > 1 and not any(map(_is_date, cells)):
            for n, cell in enumerate(cells):
                is_above_time = bool(below) and looks_like_time("".join(below[0][n : n + 1]))
                if _TIME_WORDS.search(_name(cell)) and is_above_time:
                    return at
    return None


def header_above_times(rows: Sequence[list[str]]) -> int | None:
    for at, (cells, below) in enumerate(pairwise(rows)):
        if any(map(_is_date, cells[:2])) and any(map(_is_date, below[:2])):
            return None
        if any(cells[1:]) and len(below) > 1 and any(map(looks_like_time, below[:2])):
            return at - 1 if at and is_unit_row(cells) else at
    return None


def is_clock(column: Column) -> bool:
    return bool(re.fullmatch(r"\d+:[\d:]+( ?[ap]m)?", _first(column), re.I))


def _name(header: str) -> str:
    return plain_name(spaced(header))


def _first(column: Column) -> str:
    return next(filter(None, column.cells), "")


def _says(words: re.Pattern[str], column: Column) -> bool:
    """In its name, or in brackets as in "Time (hour ending)"."""
    name = _name(column.header)
    if _TIME_WORDS.search(name):
        return bool(words.search(name) or words.search(plain_name(column.unit or "")))
    # A meter's count can look like a time, and its name can be FlowToTown.
    return bool(words.search(name if ":" in _first(column) else column.name))


def _is_date(cell: str) -> bool:
    return looks_like_time(cell) and not cell.isdigit()


def _is_day(column: Column) -> bool:
    """Dates alone, which a workbook gives as midnights."""
    return not is_clock(column) and not any(
        ":" in re.sub(r"[T ]0?0:00(:00)?$", "", cell) or re.fullmatch(r"\d{9,}|\d+[.,]\d+", cell)
        for cell in column.cells
    )


def _is_only_dated(starts: list[Column], end: Column) -> bool:
    """A day beside the full time at which the row ends is not when it starts."""
    return not _is_day(end) and not any(_says(_START_WORDS, column) for column in starts)


def _is_span(column: Column) -> bool:
    return all(_SPAN.search(cell) for cell in column.cells if cell)


def _is_not_utc(column: Column) -> bool:
    return not re.search(r"\b(utc|gmt)\b(?![-+])", spaced(column.header), re.I)


def _holds_times(column: Column) -> bool:
    return looks_like_time(_first(column))


def _holds_hours(column: Column) -> bool:
    is_named = _HOUR_NAME.fullmatch(_name(column.header))
    return bool(is_named and _HOUR_NUMBER.fullmatch(_first(column)))


def _holds_zones(column: Column) -> bool:
    if _ZONE_NAME.fullmatch(name := _name(column.header)):
        return True
    # "Zone" also heads districts and price areas, and WEST is one of those.
    cells = set(column.cells) - {""}
    is_each_a_zone = all(c in OFFSETS_H or _ZONE_CELL.fullmatch(c) for c in cells)
    return name in ("zone", "offset", "") and bool(cells - {"WEST", "Z"}) and is_each_a_zone


def _hour_clocks(table: Table, column: Column) -> tuple[Column, bool]:
    """Numbered hours as clock times, and whether those are the hours' ends."""
    hours = []
    for row, cell in enumerate(column.cells):
        if not (found := _HOUR_NUMBER.fullmatch(cell)) or int(found[1]) > 24:
            problem = (
                f"{cell[:40]!r} is not an hour from 0 to 24. Write times with their UTC offset"
            )
            raise table.error(row, problem)
        hours.append(int(found[1]))
    marks_ends = _says(_END_WORDS, column) or _first(column)[:2].upper() == "HE"
    if not marks_ends and not _says(_START_WORDS, column):
        marks_ends = 24 in hours
        if (0 in hours) == marks_ends:
            problem = f"{column.header!r} may count the start or the end of each hour"
            raise table.error(None, f"{problem}. Name it hour beginning or hour ending")
    return Column(column.header, [f"{hour}:00" for hour in hours]), marks_ends


def _joined(columns: list[Column]) -> Column:
    """A date and a clock time may have a column each. The date may stand only where it changes."""
    dates = next((column for column in columns if not is_clock(column)), None)
    clocks = next((column for column in columns if is_clock(column)), None)
    if dates is None or clocks is None:
        return columns[0]
    cells, day = [], ""
    for date, clock in zip(dates.cells, clocks.cells, strict=True):
        day = re.sub(r"[T ]0?0:00(:00)?$", "", date) or day
        if day.count(":"):  # it is a whole time already
            return dates
        cells.append(f"{day} {clock}")
    return Column(f"{dates.header} {clocks.header}", cells)
