"""The moments at which the rows of a table begin and end."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import groupby, pairwise

from connectors.errors import InputError
from connectors.tables.dates import DateOrder, LocalSeries, parse_written, shown_order
from connectors.tables.table import Table
from connectors.tables.time_columns import TimeColumns
from connectors.tables.zones import OFFSETS_H, fixed_zone, named_zone
from connectors.times import format_duration, is_skipped

_HOUR, _NONE = timedelta(hours=1), timedelta(0)
_ZONE_IN_TITLE = re.compile(
    r"(?:time ?zone|zeitzone|\btime(?:stamp)?s (?:are )?in)\b(.{1,60})", re.I
)


@dataclass(frozen=True)
class Calendar:
    """How to read the times that a table leaves open."""

    zone: tzinfo
    date_order: DateOrder | None = None
    time_zero: datetime | None = None  # for times written as h:mm since a start


class TableClock:
    """A time's own offset counts first; then a zone in a column, the header or a title."""

    def __init__(self, table: Table, columns: TimeColumns, calendar: Calendar) -> None:
        self._table, self._columns, self._calendar = table, columns, calendar
        self.notes: list[str] = []
        stamp, end = columns.stamp, columns.end
        cells = stamp.cells + (end.cells if end else [])
        self._order = calendar.date_order or shown_order(stamp.header, cells)
        self._written = [self._parse(row, text) for row, text in enumerate(stamp.cells)]
        if columns.marks_ends:
            self._written = _with_closing_midnights(self._written)
        titles = [found[1] for found in map(_ZONE_IN_TITLE.search, table.titles) if found]
        stated = self._first_zone([stamp.header, *titles])
        self._zone = stated or calendar.zone
        self._end_zone = self._first_zone([end.header]) if end else None
        # A zone column beside times in UTC tells where the place is.
        self._zones = [self._zone] * len(stamp.cells) if stated is UTC else self._row_zones()
        self._length = self._interval() if columns.marks_ends else _NONE
        if others := self._other_zones():
            self.notes.append(f"Times are read as {' and '.join(others)}, as the table says.")
        if self._length:
            length = format_duration(self._length.total_seconds())
            self.notes.append(f"Each time is read as the end of an interval of {length}.")

    def starts(self, rows: Sequence[int]) -> list[datetime]:
        if not self._length:
            return self._in_utc(rows, _NONE)
        # At a clock change, an end is written on the clock of the interval, or on the new one.
        readings, errors = [], []
        for back in (self._length, _NONE):
            try:
                readings.append([t - (self._length - back) for t in self._in_utc(rows, back)])
            except InputError as error:
                errors.append(error)
        if not readings:
            raise errors[0]
        return max(readings, key=lambda times: len(set(times)))

    def end(self, row: int, start: datetime) -> datetime | None:
        if self._length:
            return start + self._length
        if (column := self._columns.end) is None or not column.cells[row]:
            return None
        written, zone = self._parse(row, column.cells[row]), self._end_zone or self._zones[row]
        if written.tzinfo is not None:
            return written.astimezone(UTC)
        # At a clock change, an interval's end may be written on either clock.
        ends = [written.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1)]
        if self._columns.end_lacks_date and max(ends) <= start:
            return (written + timedelta(days=1)).replace(tzinfo=zone).astimezone(UTC)
        return min((end for end in ends if end > start), default=ends[0])

    def skipped_rows(self) -> list[int]:
        """Those that begin in the hour that spring leaves out."""
        return [
            row
            for row, (moment, zone) in enumerate(zip(self._written, self._zones, strict=True))
            if moment.tzinfo is None and is_skipped(moment - self._length, zone)
        ]

    def refuse_wrapping(self) -> None:
        """Without dates, 23:00 followed by 0:00 cannot be told from rows out of order."""
        for row, (before, after) in enumerate(pairwise(self._written), start=1):
            if before - after > timedelta(hours=12):
                problem = "the time goes back. Count on past 24:00, or write dates"
                raise self._table.error(row, problem)

    def _in_utc(self, rows: Sequence[int], back: timedelta) -> list[datetime]:
        wall = [self._written[row].replace(tzinfo=None) for row in rows]
        steps = [(b > a) - (b < a) for a, b in pairwise(wall)]
        local, times = {zone: LocalSeries(zone) for zone in {self._zones[r] for r in rows}}, {}
        for row in rows[:: -1 if sum(steps) < 0 else 1]:
            try:
                times[row] = local[self._zones[row]].to_utc(self._written[row] - back)
            except ValueError as error:
                raise self._table.error(row, error) from None
        return [times[row] for row in rows]

    def _interval(self) -> timedelta:
        ordered = sorted({moment.replace(tzinfo=None) for moment in self._written})
        gaps = Counter(b - a for a, b in pairwise(ordered))
        usual = min(gaps, key=lambda gap: (-gaps[gap], gap), default=None)
        if self._columns.counts_hours:
            return min(usual or _HOUR, _HOUR)
        if usual is None:
            raise self._table.error(None, "says when a row ends, but not when it starts. Add that")
        return usual

    def _first_zone(self, texts: Sequence[str], row: int | None = None) -> tzinfo | None:
        if all(moment.tzinfo for moment in self._written):
            return None
        try:
            zones = (named_zone(text, self._calendar.zone, self._written) for text in texts)
            return next(filter(None, zones), None)
        except ValueError as error:
            raise self._table.error(row, error) from None

    def _row_zones(self) -> list[tzinfo]:
        column = self._columns.zones
        if column is None or all(moment.tzinfo for moment in self._written):
            return [self._zone] * len(self._written)
        names = [name for name in dict.fromkeys(column.cells) if name]
        zones = {"": self._zone}
        for name in names:
            row = column.cells.index(name)
            if len(names) > 1 and name.upper() in OFFSETS_H:  # winter and summer are told apart
                zones[name] = fixed_zone(name)
            elif name == "CST" and "CDT" in names:
                zones[name] = timezone(-6 * _HOUR)
            elif re.fullmatch(r"[-+]?(1[0-4]|0?\d)(\.\d+)?", name):
                zones[name] = timezone(float(name) * _HOUR)
            elif name.lower() == "local":
                zones[name] = self._calendar.zone
            elif zone := self._first_zone([name], row):
                zones[name] = zone
            else:
                problem = f"{name[:40]!r} is not a time zone. Write it like Europe/Berlin or +01:00"
                raise self._table.error(row, problem)
        return [zones[name] for name in column.cells]

    def _other_zones(self) -> list[str]:
        """The names of the zones that put some time elsewhere than the site's clock would."""
        site_zone = self._calendar.zone
        differing = {
            zone
            for moment, zone in zip(self._written, self._zones, strict=True)
            if zone is not site_zone
            and moment.tzinfo is None
            and zone.utcoffset(moment) != site_zone.utcoffset(moment)
        }
        return sorted(map(str, differing))

    def _parse(self, row: int, text: str) -> datetime:
        try:
            written = parse_written(text, self._order)
            if isinstance(written, datetime):
                return written
            if self._calendar.time_zero is None:
                raise ValueError(f"{text!r} has no date. Write it like 2026-06-01T07:00:00Z")
            return self._calendar.time_zero + written
        except ValueError as error:
            raise self._table.error(row, error) from None


def _with_closing_midnights(ends: list[datetime]) -> list[datetime]:
    """The last interval of a day may end at "00:00" under that day's own date."""
    runs = [(end, len(list(same))) for end, same in groupby(ends)]
    moved = []
    for n, (end, count) in enumerate(runs):
        before = runs[n - 1][0] if n else end
        follows_evening = before.date() == end.date() and before.hour >= 20
        closes_day = n + 1 == len(runs) or runs[n + 1][0].date() > end.date()
        is_closing = end.hour == end.minute == 0 and follows_evening and closes_day
        moved += [end + timedelta(days=is_closing)] * count
    return moved
