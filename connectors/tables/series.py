"""Tables of values against time, in wide layout (a column a series) or long (a row a value)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

from connectors.errors import counted, list_some
from connectors.tables.clock import Calendar, TableClock
from connectors.tables.gaps import is_fault, sentinels, state_texts
from connectors.tables.numbers import NO_VALUE
from connectors.tables.quality import is_quality, judged_columns, trusted_rows
from connectors.tables.sheets import TableSource
from connectors.tables.table import Column, Table, read_table, split_unit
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
_UNIT_NAMES = ("unit", "units", "uom")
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
        self, path: TableSource, calendar: Calendar, wanted: str, marks_ends: bool = False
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
            times, columns = self.times(everything), self._measured()
            headers = [column.header for column in columns]
            if twice := [header for header in headers if headers.count(header) > 1]:
                raise table.error(None, f"{twice[0]} stands twice. Keep one")
            return [
                self._series(c.header, everything, times, self._values(c, columns)) for c in columns
            ]
        values, unit = self._values(value, [value]), table.find(_UNIT_NAMES)
        if unused := [c.header for c in self._measured() if c not in (value, unit, *labels)]:
            self._note(f"No use is made of the columns {list_some(unused)}.")
        groups: dict[str, list[int]] = {}
        for row in everything:
            header = ":".join(column.cells[row] for column in labels) or split_unit(value.header)[0]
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
        self._qualities = list(filter(is_quality, self.others))
        found = replace(found, marks_ends=True) if marks_ends and found.end is None else found
        self._clock = TableClock(table, found, calendar)
        if is_clock(found.stamp) and self._long_layout()[0] is None:
            self._clock.refuse_wrapping()

    def _is_blank(self, row: int) -> bool:
        return not any(re.fullmatch(r"[^\w]*\d[\d\W]*", c.cells[row]) for c in self._measured())

    def _long_layout(self) -> tuple[Column | None, list[Column]]:
        """The column of values and those that say whose they are."""
        labels = [c for names in (_KIND_NAMES, _LABEL_NAMES) if (c := self.table.find(names))]
        rest = [c for c in self._measured() if c not in labels and c.name not in _UNIT_NAMES]
        if not labels and len(rest) == 2 and _holds_words(rest[0]):
            labels, rest = rest[:1], rest[1:]
        value = self.table.find(_VALUE_NAMES) or (rest[0] if len(rest) == 1 else None)
        is_lone = len(rest) == 1 and self.table.find(_UNIT_NAMES) is not None
        return (value if labels or is_lone else None), labels

    def _measured(self) -> list[Column]:
        return [column for column in self.others if column not in self._qualities]

    def _values(self, column: Column, among: Sequence[Column]) -> list[float | None]:
        """None where a quality column doubts the reading, or text stands in its place."""
        cells = [_SWITCH_WORDS.get(cell.lower(), cell) for cell in column.cells]
        for quality in self._qualities:
            if column in judged_columns(self.table, quality, among):
                trusted = trusted_rows(self.table, quality)
                doubted = [row for row, cell in enumerate(cells) if cell and not trusted[row]]
                self._note_gaps(column.header, doubted, f"{quality.header} is", quality.cells)
                cells = [cell if good else "" for cell, good in zip(cells, trusted, strict=True)]
        texts = state_texts(cells)
        worded = [row for row, cell in enumerate(cells) if cell in texts]
        self._note_gaps(column.header, worded, "the cell says", cells)
        return self.table.numbers(Column(column.header, ["" if c in texts else c for c in cells]))

    def _note_gaps(
        self, header: str, rows: Sequence[int], cause: str, cells: Sequence[object]
    ) -> None:
        if rows:
            shown = list_some(dict.fromkeys(repr(cells[row])[:40] for row in rows), 3)
            self._note(
                f"{header[:60]} has {counted(len(rows), 'gap')} where {cause} {shown}, "
                f"the first in row {self.table.lines[rows[0]]}."
            )

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _series(
        self, header: str, rows: Sequence[int], times: list[datetime], values: list[float | None]
    ) -> TimeSeries:
        stand_ins = sentinels([value for row in rows if (value := values[row]) is not None])
        marked = [row for row in rows if values[row] in stand_ins]
        self._note_gaps(header, marked, "the value is the placeholder", values)
        points: dict[datetime, tuple[float, int]] = {}
        for row, moment in zip(rows, times, strict=True):
            if (value := values[row]) is not None and value not in stand_ins:
                first_value, first_row = points.setdefault(moment, (value, row))
                if first_value != value:
                    line = self.table.lines[first_row]
                    problem = f"{header[:60]} has another value for the same time in row {line}"
                    raise self.table.error(row, f"{problem}. Keep one, or check the time zone")
        ordered = sorted(points)
        return TimeSeries(header, ordered, [points[t][0] for t in ordered])


def _holds_words(column: Column) -> bool:
    if all(map(is_fault, column.cells)) and column.unit:  # a meter that was dead throughout
        return False
    words = (cell.lower() for cell in column.cells)
    return all(re.search(r"[^\W\de]", w) and w not in (*NO_VALUE, *_SWITCH_WORDS) for w in words)
