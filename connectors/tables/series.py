"""Tables of values against time, in wide layout (a column a series) or long (a row a value)."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from connectors.payloads import is_good
from connectors.tables.clock import Calendar, TableClock
from connectors.tables.numbers import NO_VALUE
from connectors.tables.table import Column, Table, read_table
from connectors.tables.time_columns import (
    find_time_columns,
    header_above_times,
    is_clock,
    named_header,
)

__all__ = ["Calendar", "TimeSeries", "TimeTable"]

_VALUE_NAMES = ("value", "reading", "val")
_KIND_NAMES = ("kind", "type", "quantity", "parameter", "measurement")
_LABEL_NAMES = ("sensor", "series", "tag", "id", "element", "name", "variable", "zone", "district")
_REMARK_NAMES = ("note", "notes", "comment", "comments", "remark", "remarks")
_SWITCH_WORDS = {
    **dict.fromkeys(("on", "true", "open", "running", "yes"), "1"),
    **dict.fromkeys(("off", "false", "closed", "stopped", "no"), "0"),
}


@dataclass(frozen=True)
class TimeSeries:
    header: str  # with its unit, if it has one
    times: list[datetime]  # in UTC and ascending
    values: list[float]


class TimeTable:
    """A table with a time in each row, and perhaps an end time.

    `marks_ends` is for a layout that is known to stamp each interval with its end, though its
    header does not say so. `notes` says what the user should know of how the table was read.
    """

    def __init__(
        self, path: Path, calendar: Calendar, wanted: str, marks_ends: bool = False
    ) -> None:
        table = read_table(path, (named_header, header_above_times), wanted)
        self._load(table, calendar, wanted, marks_ends)
        # Exports keep a blank row for the hour that spring skips.
        if blank := {row for row in self._clock.skipped_rows() if self._is_blank(row)}:
            kept = [row for row in range(len(table.lines)) if row not in blank]
            self._load(table.keeping(kept), calendar, wanted, marks_ends)
        self.notes = list(self._clock.notes)

    def times(self, rows: Sequence[int]) -> list[datetime]:
        """When rows that form one series begin, in UTC. They stand oldest or newest first."""
        return self._clock.starts(rows)

    def end(self, row: int, start: datetime) -> datetime | None:
        return self._clock.end(row, start)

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

    def _load(self, table: Table, calendar: Calendar, wanted: str, marks_ends: bool) -> None:
        found = find_time_columns(table, wanted)
        self.table = table
        # A row counter, as pandas writes it, has no header.
        self.others = [
            column
            for column in table.columns
            if column.header and column not in found.used and column.name not in _REMARK_NAMES
        ]
        found = replace(found, marks_ends=True) if marks_ends and found.end is None else found
        self._clock = TableClock(table, found, calendar)
        if is_clock(found.stamp) and self._long_layout()[0] is None:
            self._clock.refuse_wrapping()

    def _is_blank(self, row: int) -> bool:
        return not any(re.fullmatch(r"[^\w]*\d[\d\W]*", c.cells[row]) for c in self.others)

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


def _holds_words(column: Column) -> bool:
    words = (cell.lower() for cell in column.cells)
    return all(re.search(r"[^\W\de]", w) and w not in (*NO_VALUE, *_SWITCH_WORDS) for w in words)
