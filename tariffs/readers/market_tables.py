"""Markets' own tables, whose clock and unit are their market's: ERCOT, AEMO and others."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import islice, pairwise
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from connectors.errors import InputError
from connectors.tables.dates import DateOrder, LocalSeries, parse_written, shown_order
from connectors.tables.sheets import Row, read_sheets
from connectors.tables.table import Column, Table
from tariffs.price_list import PriceList, build_price_list
from tariffs.prices import Price
from tariffs.readers.areas import choose_area
from tariffs.readers.price_column import find_smard_column, is_smard
from tariffs.readers.price_units import PriceUnit, read_price_unit
from tariffs.readers.terms import Terms

_HEADER_SEARCH_ROWS = 60
_HOUR = timedelta(hours=1)
_NEM_TIME = timezone(timedelta(hours=10))  # all year, in every region
_FIVE_MINUTE_SETTLEMENT = datetime(2021, 10, 1, tzinfo=_NEM_TIME)
_ENTSOE_ZONES = {
    "mtuutc": "UTC",
    "mtucetcest": "Europe/Brussels",
    "mtueeteest": "Europe/Athens",
    "mtuwetwest": "Europe/Lisbon",
}


@dataclass(frozen=True)
class _Reading:
    prices: list[tuple[str, Price]]  # each with its place
    unit: PriceUnit
    notes: tuple[str, ...] = ()


_Reader = Callable[[Table, Terms, str | None], _Reading]


def read_market_table(path: Path, terms: Terms, currency: str | None = None) -> PriceList | None:
    """None if it is none of these. `currency` chooses where a file has several."""
    readings = []
    for sheet in read_sheets(path):  # ERCOT's yearly workbook has a sheet for each month
        for line, headers in islice(sheet.rows, _HEADER_SEARCH_ROWS):
            if read := _reader_for(headers):
                table = _table(sheet.place, (line, headers), sheet.rows, sheet.delimiter)
                readings += [read(table, terms, currency)] if table.lines else []
                break
    return _price_list(str(path), readings) if readings else None


def read_market_records(
    name: str, records: list[dict[str, Any]], terms: Terms, currency: str | None = None
) -> PriceList | None:
    """The same tables, as JSON objects with a key for each column."""
    headers = list(dict.fromkeys(key for record in records[:100] for key in record))
    if (read := _reader_for(headers)) is None:
        return None
    rows = (
        (number, ["" if record.get(key) is None else str(record[key]) for key in headers])
        for number, record in enumerate(records, start=1)
    )
    return _price_list(name, [read(_table(f"{name}, price", (1, headers), rows), terms, currency)])


def _price_list(name: str, readings: list[_Reading]) -> PriceList:
    unit = readings[0].unit
    if any(reading.unit.currency != unit.currency for reading in readings):
        raise InputError(f"{name}: mixes currencies. Give all prices in one.")
    placed = (price for reading in readings for price in reading.prices)
    notes = dict.fromkeys(note for reading in readings for note in reading.notes)
    return build_price_list(name, placed, unit.currency, notes, unit.label)


def _key(header: str) -> str:
    return re.sub(r"[\W_]", "", header.lower())


def _reader_for(headers: list[str]) -> _Reader | None:
    keys = set(map(_key, headers))
    if {"settlementdate", "rrp"} <= keys and keys & {"region", "regionid"}:
        return _aemo
    if {"deliverydate", "settlementpointprice"} <= keys and keys & {"hourending", "deliveryhour"}:
        return _ercot
    is_danish_price = any(re.fullmatch(r"(spot|dayahead)price(dkk|eur)", key) for key in keys)
    if is_danish_price and keys & {"hourutc", "timeutc", "hourdk", "timedk"}:
        return _energinet
    is_day_ahead = any(key.startswith("dayaheadprice") for key in keys)
    if is_day_ahead and "sequence" in keys and keys & set(_ENTSOE_ZONES):
        return _entsoe
    if {"datum", "anfang", "ende"} <= keys and is_smard(headers):
        return _older_smard
    return None


def _table(origin: str, header: Row, below: Iterator[Row], delimiter: str | None = None) -> Table:
    line, headers = header
    rows = [row for row in below if row[1] != headers]
    if headers[0] == "I":  # AEMO's reports hold several tables, and each row names its own
        rows = [row for row in rows if row[1][:3] == ["D", *headers[1:3]]]
    for number, cells in rows:
        if any(cells[len(headers) :]):
            raise InputError(
                f"{origin} {number}: has more cells than the header. Download it again."
            )
        cells += [""] * (len(headers) - len(cells))
    columns = [Column(name, [cells[n] for _, cells in rows]) for n, name in enumerate(headers)]
    return Table(origin, line, [number for number, _ in rows], columns, delimiter)


def _column(table: Table, *keys: str) -> Column:
    """The first of these that the table has, or else a blank one."""
    found = (column for key in keys for column in table.columns if _key(column.header) == key)
    return next(found, None) or Column("", [""] * len(table.lines))


def _rows_of_area(table: Table, areas: Column, terms: Terms) -> list[int]:
    try:
        area = choose_area(areas.cells, terms.area) if areas.header else ""
    except ValueError as error:
        raise table.error(None, error) from None
    return [row for row, cell in enumerate(areas.cells) if cell == area]


def _moment(table: Table, row: int, text: str, order: DateOrder | None) -> datetime:
    try:
        written = parse_written(re.sub(r"[()]", "", text), order)
    except ValueError as error:
        raise table.error(row, error) from None
    if not isinstance(written, datetime):
        raise table.error(row, f"{text[:40]!r} has no date. Download the file again")
    return written


def _in_utc(table: Table, written: dict[int, datetime], zone: tzinfo) -> dict[int, datetime]:
    """Of rows that are oldest or newest first."""
    rows, local, times = list(written), LocalSeries(zone), {}
    wall = [moment.replace(tzinfo=None) for moment in written.values()]
    for row in reversed(rows) if wall and wall[-1] < wall[0] else rows:
        try:
            times[row] = local.to_utc(written[row])
        except ValueError as error:
            raise table.error(row, error) from None
    return times


def _placed(
    table: Table, column: Column, unit: PriceUnit, spans: dict[int, tuple[datetime, datetime]]
) -> list[tuple[str, Price]]:
    values = table.numbers(column)
    return [
        (table.place(row), Price(*span, value * unit.scale))
        for row, span in spans.items()
        if (value := values[row]) is not None
    ]


def _entsoe(table: Table, terms: Terms, currency: str | None) -> _Reading:
    """Where a zone has two auctions, the first counts, as in the XML."""
    mtu, sequences = _column(table, *_ENTSOE_ZONES), _column(table, "sequence").cells
    column = next(c for c in table.columns if _key(c.header).startswith("dayaheadprice"))
    try:
        unit = read_price_unit(column.header)
    except ValueError as error:
        raise table.error(None, error) from None
    values, zone = table.numbers(column), ZoneInfo(_ENTSOE_ZONES[_key(mtu.header)])
    order = shown_order(mtu.header, mtu.cells) or "day-first"
    auctions: dict[int, list[int]] = {}
    for row in _rows_of_area(table, _column(table, "area"), terms):
        auctions.setdefault(int(re.sub(r"\D", "", sequences[row])[:3] or 1), []).append(row)
    spans: dict[int, tuple[datetime, datetime]] = {}
    notes = []
    for number, rows in sorted(auctions.items()):
        written, lengths = {}, {}
        for row in rows:
            since, _, until = mtu.cells[row].partition(" - ")
            start, end = (_moment(table, row, text, order) for text in (since, until))
            is_skipped = (
                start.replace(tzinfo=zone).astimezone(UTC).astimezone(zone).hour != start.hour
            )
            if values[row] is not None or not is_skipped:
                # No unit is over an hour, so the remainder is its length across a clock change too.
                length = (end.replace(tzinfo=None) - start.replace(tzinfo=None)) % _HOUR
                written[row], lengths[row] = start, length or _HOUR
        days = {start.astimezone(zone).date() for start, _ in spans.values()}
        for row, start in _in_utc(table, written, zone).items():
            if values[row] is not None and start.astimezone(zone).date() not in days:
                spans[row] = (start, start + lengths[row])
                if number > 1:
                    notes = [
                        "the first auction's prices are missing for a day, so another's are used"
                    ]
    return _Reading(_placed(table, column, unit, spans), unit, tuple(notes))


def _older_smard(table: Table, terms: Terms, currency: str | None) -> _Reading:
    """The date has a column of its own. The present export is an ordinary table."""
    days, since, until = (_column(table, key).cells for key in ("datum", "anfang", "ende"))
    written, lengths = {}, {}
    for row, day in enumerate(days):
        start, end = (_moment(table, row, f"{day} {c[row]}", "day-first") for c in (since, until))
        written[row], lengths[row] = start, (end - start) % timedelta(days=1) or timedelta(days=1)
        if lengths[row] < 3 * _HOUR:  # a clock change adds an hour to how the end is written
            lengths[row] = lengths[row] % _HOUR or _HOUR
    starts = _in_utc(table, written, ZoneInfo("Europe/Berlin"))
    spans = {row: (start, start + lengths[row]) for row, start in starts.items()}
    unit = read_price_unit("EUR/MWh")
    return _Reading(_placed(table, find_smard_column(table, terms), unit, spans), unit)


def _ercot(table: Table, terms: Terms, currency: str | None) -> _Reading:
    """Hours end at 1 to 24, Central time. Real-time prices number their quarters from 1."""
    rows = _rows_of_area(table, _column(table, "settlementpoint", "settlementpointname"), terms)
    # A load zone has a second, energy-weighted price under the same name.
    kinds = _column(table, "settlementpointtype").cells
    rows = [row for row in rows if not kinds[row].endswith("EW")] or rows
    days, hours = _column(table, "deliverydate"), _column(table, "hourending", "deliveryhour")
    quarters, flags = (
        _column(table, "deliveryinterval"),
        _column(table, "dstflag", "repeatedhourflag"),
    )
    order = shown_order(days.header, days.cells) or terms.date_order or "month-first"
    length, zone, spans = _HOUR / (4 if quarters.header else 1), ZoneInfo("America/Chicago"), {}
    for row in rows:
        hour = re.fullmatch(r"(0?[1-9]|1\d|2[0-4])(:00){0,2}", hours.cells[row])
        quarter = quarters.cells[row] if quarters.header else "1"
        if hour is None or quarter not in ("1", "2", "3", "4"):
            raise table.error(row, "needs an hour from 1 to 24, and any interval from 1 to 4")
        wall = _moment(table, row, days.cells[row], order) + (int(hour[1]) - 1) * _HOUR
        is_repeat = flags.cells[row].lower() in ("y", "true")
        start = wall.replace(tzinfo=zone, fold=int(is_repeat)).astimezone(UTC)
        spans[row] = (start + (int(quarter) - 1) * length, start + int(quarter) * length)
    unit = read_price_unit("USD/MWh")
    return _Reading(_placed(table, _column(table, "settlementpointprice"), unit, spans), unit)


def _aemo(table: Table, terms: Terms, currency: str | None) -> _Reading:
    """SETTLEMENTDATE is the end of the interval."""
    rows = _rows_of_area(table, _column(table, "regionid", "region"), terms)
    # During an intervention a second run is listed, which sets no price.
    runs = _column(table, "intervention").cells
    rows = [row for row in rows if runs[row] != "1"]
    dates = _column(table, "settlementdate")
    order = shown_order(dates.header, dates.cells) or terms.date_order
    written = {row: _moment(table, row, dates.cells[row], order) for row in rows}
    ends = _in_utc(table, written, _NEM_TIME)

    # Half hours were settled until five minutes took over, and forecasts still come in them.
    steps = {
        is_new: _step([end for end in ends.values() if (end > _FIVE_MINUTE_SETTLEMENT) == is_new])
        for is_new in (False, True)
    }
    spans = {row: (end - steps[end > _FIVE_MINUTE_SETTLEMENT], end) for row, end in ends.items()}
    kinds, unit = _column(table, "periodtype").cells, read_price_unit("AUD/MWh")
    is_forecast = any(kinds[row].upper() == "FORECAST" for row in rows)
    notes = ("some of the prices are forecasts",) if is_forecast else ()
    return _Reading(_placed(table, _column(table, "rrp"), unit, spans), unit, notes)


def _step(ends: list[datetime]) -> timedelta:
    """The commonest distance between AEMO's rows, and five minutes for a single one."""
    gaps = Counter(b - a for a, b in pairwise(sorted(set(ends))) if b - a <= _HOUR)
    return gaps.most_common(1)[0][0] if gaps else timedelta(minutes=5)


def _energinet(table: Table, terms: Terms, currency: str | None) -> _Reading:
    """Elspotprices has hours, and its successor DayAheadPrices quarters. Both have DKK and EUR."""
    times = _column(table, "timeutc", "hourutc", "timedk", "hourdk")
    zone = UTC if _key(times.header).endswith("utc") else ZoneInfo("Europe/Copenhagen")
    order = shown_order(times.header, times.cells) or terms.date_order
    rows = _rows_of_area(table, _column(table, "pricearea"), terms)
    written = {row: _moment(table, row, times.cells[row], order) for row in rows}
    starts = _in_utc(table, written, zone)
    is_hourly = not any(start.minute for start in starts.values()) and (
        len(starts) > 1 or _key(times.header).startswith("hour")
    )
    length = _HOUR if is_hourly else _HOUR / 4
    codes = ("eur", "dkk") if (currency or "").upper() in ("EUR", "€") else ("dkk", "eur")
    columns = {code: _column(table, f"dayaheadprice{code}", f"spotprice{code}") for code in codes}
    code = next((c for c in codes if any(columns[c].cells[row] for row in rows)), codes[0])
    unit = read_price_unit(f"{code}/MWh")
    spans = {row: (start, start + length) for row, start in starts.items()}
    return _Reading(_placed(table, columns[code], unit, spans), unit)
