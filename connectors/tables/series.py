"""Tables of values against time, in wide layout (a column a series) or long (a row a value)."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import pairwise
from pathlib import Path

from connectors.payloads import is_good
from connectors.tables.dates import (
    DateOrder,
    LocalSeries,
    Written,
    looks_like_time,
    parse_written,
    shown_order,
)
from connectors.tables.numbers import NO_VALUE
from connectors.tables.table import Column, is_unit_row, plain_name, read_table

_TIME_WORDS = re.compile(
    r"(^|_)(time|timestamp|datetime|date|start|from|mtu|zeit|datum|fecha|hour|epoch|ts)(_|$)"
)
_END_WORDS = re.compile(r"(^|_)(end|to|until|bis)(_|$)")
_VALUE_NAMES = ("value", "reading", "val")
_KIND_NAMES = ("kind", "type", "quantity", "parameter", "measurement")
_LABEL_NAMES = ("sensor", "series", "tag", "id", "element", "name", "variable", "zone", "district")
_REMARK_NAMES = ("note", "notes", "comment", "comments", "remark", "remarks")
_SPAN = re.compile(r" [-\N{EN DASH}] ")
_SWITCH_WORDS = {
    **dict.fromkeys(("on", "true", "open", "running", "yes"), "1"),
    **dict.fromkeys(("off", "false", "closed", "stopped", "no"), "0"),
}


@dataclass(frozen=True)
class Calendar:
    """How to read the times that a table leaves open."""

    zone: tzinfo
    date_order: DateOrder | None = None
    time_zero: datetime | None = None  # for times written as h:mm since a start


@dataclass(frozen=True)
class TimeSeries:
    header: str  # with its unit, if it has one
    times: list[datetime]  # in UTC and ascending
    values: list[float]


class TimeTable:
    """A table with a time in each row, and perhaps an end time."""

    def __init__(self, path: Path, calendar: Calendar, wanted: str) -> None:
        self.table = table = read_table(path, (_named_header, _header_above_times), wanted)
        self._calendar = calendar
        timed = [column for column in table.columns if _holds_times(column)]
        named = [c for c in timed if _TIME_WORDS.search(c.name) or _END_WORDS.search(c.name)]
        ends = [column for column in named if _END_WORDS.search(column.name)]
        starts = [column for column in named if column not in ends] or timed[:1]
        if not starts:
            raise table.error(None, f"no times stand below this header. It needs {wanted}")
        # A row counter, as pandas writes it, has no header.
        self.others = [
            column
            for column in table.columns
            if column.header and column not in (*starts, *ends) and column.name not in _REMARK_NAMES
        ]
        start = _joined(starts)
        self._end_lacks_date = bool(ends) and all(map(_is_clock, ends))
        self._end = _joined([*ends, *starts[: self._end_lacks_date]]) if ends else None
        if start.cells and all(_SPAN.search(cell) for cell in start.cells if cell):
            halves = [[*_SPAN.split(cell), ""] for cell in start.cells]
            start, self._end = (Column(start.header, [h[n] for h in halves]) for n in (0, 1))
        is_utc = re.search(r"(?<![a-z])(utc|gmt)(?![-+a-z])", start.header, re.I)
        self._zone = UTC if is_utc else calendar.zone
        cells = start.cells + (self._end.cells if self._end else [])
        self._order = calendar.date_order or shown_order(start.header, cells)
        self._written = [self._parse(row, text) for row, text in enumerate(start.cells)]
        if start.cells and _is_clock(start):
            self._refuse_wrapping()

    def times(self, rows: Sequence[int]) -> list[datetime]:
        """The UTC times of rows that form one series, oldest or newest first."""
        wall = [self._written[row].replace(tzinfo=None) for row in rows]
        steps = [(b > a) - (b < a) for a, b in pairwise(wall)]
        local, times = LocalSeries(self._zone), {}
        for row in rows[:: -1 if sum(steps) < 0 else 1]:
            try:
                times[row] = local.to_utc(self._written[row])
            except ValueError as error:
                raise self.table.error(row, error) from None
        return [times[row] for row in rows]

    def end(self, row: int, start: datetime) -> datetime | None:
        if self._end is None or not self._end.cells[row]:
            return None
        written = self._parse(row, self._end.cells[row])
        if written.tzinfo is not None:
            return written.astimezone(UTC)
        # At a clock change, an interval's end may be written on either clock.
        ends = [written.replace(tzinfo=self._zone, fold=fold).astimezone(UTC) for fold in (0, 1)]
        if self._end_lacks_date and max(ends) <= start:
            return (written + timedelta(days=1)).replace(tzinfo=self._zone).astimezone(UTC)
        return min((end for end in ends if end > start), default=ends[0])

    def series(self) -> list[TimeSeries]:
        """In the order of their columns, or of their first rows."""
        table, everything = self.table, range(len(self.table.lines))
        value, labels = self._long_layout()
        if value is None:
            times = self.times(everything)
            headers = [column.header for column in self.others]
            if twice := [header for header in headers if headers.count(header) > 1]:
                raise table.error(None, f"{twice[0]} stands twice. Keep one")
            return [self._series(c.header, everything, times, self._values(c)) for c in self.others]
        values, unit = self._values(value), table.find(("unit", "units"))
        if quality := table.find(("quality",)):
            values = [
                v if is_good(q or None) else None
                for v, q in zip(values, quality.cells, strict=True)
            ]
        groups: dict[str, list[int]] = {}
        for row in everything:
            header = ":".join(column.cells[row] for column in labels)
            own_unit = (unit.cells[row] if unit else None) or value.unit
            groups.setdefault(f"{header} [{own_unit}]" if own_unit else header, []).append(row)
        return [self._series(h, rows, self.times(rows), values) for h, rows in groups.items()]

    def _refuse_wrapping(self) -> None:
        """Without dates, 23:00 followed by 0:00 cannot be told from rows out of order."""
        for row, (before, after) in enumerate(pairwise(self._written), start=1):
            if before - after > timedelta(hours=12) and self._long_layout()[0] is None:
                problem = "the time goes back. Count on past 24:00, or write dates"
                raise self.table.error(row, problem)

    def _long_layout(self) -> tuple[Column | None, list[Column]]:
        """The column of values and those that say whose they are."""
        labels = [c for names in (_KIND_NAMES, _LABEL_NAMES) if (c := self.table.find(names))]
        rest = [
            c for c in self.others if c not in labels and c.name not in ("unit", "units", "quality")
        ]
        if not labels and len(rest) == 2 and _holds_words(rest[0]):
            labels, rest = rest[:1], rest[1:]
        value = self.table.find(_VALUE_NAMES) or (rest[0] if len(rest) == 1 else None)
        return (value if labels else None), labels

    def _values(self, column: Column) -> list[float | None]:
        cells = [_SWITCH_WORDS.get(cell.lower(), cell) for cell in column.cells]
        return self.table.numbers(Column(column.header, cells))

    def _series(
        self, header: str, rows: Iterable[int], times: list[datetime], values: list[float | None]
    ) -> TimeSeries:
        points: dict[datetime, tuple[float, int]] = {}
        for row, moment in zip(rows, times, strict=True):
            if (value := values[row]) is not None:
                first_value, first_row = points.setdefault(moment, (value, row))
                if first_value != value:
                    line = self.table.lines[first_row]
                    problem = f"{header[:60]} has another value for the same time in row {line}"
                    raise self.table.error(row, f"{problem}. Keep one, or check the time zone")
        ordered = sorted(points)
        return TimeSeries(header, ordered, [points[t][0] for t in ordered])

    def _parse(self, row: int, text: str) -> datetime:
        try:
            written: Written = parse_written(text, self._order)
            if isinstance(written, datetime):
                return written
            if self._calendar.time_zero is None:
                raise ValueError(f"{text!r} has no date. Write it like 2026-06-01T07:00:00Z")
            return self._calendar.time_zero + written
        except ValueError as error:
            raise self.table.error(row, error) from None


def _named_header(rows: Sequence[list[str]]) -> int | None:
    for at, cells in enumerate(rows):
        below = [row for row in rows[at + 1 : at + 4] if not is_unit_row(row) and row[0][:1] != "#"]
        if sum(map(bool, cells)) > 1 and not any(map(_is_date, cells)):
            for n, cell in enumerate(cells):
                is_above_time = bool(below) and looks_like_time("".join(below[0][n : n + 1]))
                if _TIME_WORDS.search(plain_name(cell)) and is_above_time:
                    return at
    return None


def _header_above_times(rows: Sequence[list[str]]) -> int | None:
    for at, (cells, below) in enumerate(pairwise(rows)):
        if any(map(_is_date, cells[:2])) and any(map(_is_date, below[:2])):
            return None
        if any(cells[1:]) and len(below) > 1 and any(map(looks_like_time, below[:2])):
            return at - 1 if at and is_unit_row(cells) else at
    return None


def _is_date(cell: str) -> bool:
    return looks_like_time(cell) and not cell.isdigit()


def _holds_times(column: Column) -> bool:
    return looks_like_time(next(filter(None, column.cells), ""))


def _holds_words(column: Column) -> bool:
    words = (cell.lower() for cell in column.cells)
    return all(re.search(r"[^\W\de]", w) and w not in (*NO_VALUE, *_SWITCH_WORDS) for w in words)


def _is_clock(column: Column) -> bool:
    return bool(re.fullmatch(r"\d+:[\d:]+( ?[ap]m)?", next(filter(None, column.cells)), re.I))


def _joined(columns: list[Column]) -> Column:
    """A date and a clock time may have a column each. The date may stand only where it changes."""
    dates = next((column for column in columns if not _is_clock(column)), None)
    clocks = next((column for column in columns if _is_clock(column)), None)
    if dates is None or clocks is None:
        return columns[0]
    cells, day = [], ""
    for date, clock in zip(dates.cells, clocks.cells, strict=True):
        day = re.sub(r"[T ]0?0:00(:00)?$", "", date) or day
        if day.count(":"):  # it is a whole time already
            return dates
        cells.append(f"{day} {clock}")
    return Column(f"{dates.header} {clocks.header}", cells)
