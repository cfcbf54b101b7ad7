"""Prices, or carbon intensities, in a CSV file or a workbook."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import timedelta
from itertools import islice, pairwise
from pathlib import Path
from zoneinfo import ZoneInfo

from connectors.tables.series import Calendar, TimeTable
from connectors.tables.sheets import read_sheets
from connectors.tables.table import Column
from tariffs.price_list import PriceList, build_price_list
from tariffs.prices import Price
from tariffs.readers.price_column import (
    find_area_rows,
    find_price_column,
    find_price_unit,
    is_smard,
    written_times,
)
from tariffs.readers.terms import Terms

_HOUR = timedelta(hours=1)
_CARBON_WORDS = r"carbon|co2|intensity|kwh|mwh"
_KG_PER_KWH = {"gkwh": 1e-3, "kgkwh": 1.0, "kgmwh": 1e-3, "tmwh": 1.0, "lbmwh": 0.45359237e-3}


def read_price_table(path: Path, terms: Terms) -> PriceList:
    wanted = "a start, and a price with its unit, like price [EUR/MWh]"
    timed = TimeTable(path, Calendar(_zone(path, terms), terms.date_order), wanted)
    column, column_notes = find_price_column(timed, terms)
    unit, unit_notes = find_price_unit(timed.table, column)
    rows, area_notes = find_area_rows(timed, terms)
    notes = [*_clock_notes(timed), *column_notes, *unit_notes, *area_notes]
    prices = _intervals(timed, column, unit.scale, rows)
    return build_price_list(str(path), prices, unit.currency, notes, unit.label)


def _clock_notes(timed: TimeTable) -> list[str]:
    """As clauses, which a tariff's warnings are made from."""
    return [note[0].lower() + note[1:].removesuffix(".") for note in timed.notes]


def _zone(path: Path, terms: Terms) -> ZoneInfo:
    """SMARD's exports are on the German clock, and do not say so."""
    heads = (cells for sheet in read_sheets(path) for _, cells in islice(sheet.rows, 20))
    return ZoneInfo("Europe/Berlin") if any(map(is_smard, heads)) else terms.zone


def read_carbon_table(path: Path, terms: Terms) -> PriceList:
    """Kilograms stand in for money."""
    timed = TimeTable(path, Calendar(terms.zone, terms.date_order), "start, end and g_per_kwh")
    column = _carbon_column(timed)
    unit = re.search(
        r"(kg|g|t|lb)(?:co[2₂]e?q?)?(?:per)?([km]wh)", re.sub(r"[\W_]", "", column.header.lower())
    )
    if unit is None or (scale := _KG_PER_KWH.get(unit[1] + unit[2])) is None:
        raise timed.table.error(None, f"{column.header!r} gives no unit. Name it g_per_kwh")
    rows = range(len(timed.table.lines))
    return build_price_list(
        str(path), _intervals(timed, column, scale, rows), notes=_clock_notes(timed)
    )


def _carbon_column(timed: TimeTable) -> Column:
    if column := timed.table.find(["g_per_kwh"]):
        return column
    found = [c for c in timed.others if re.search(_CARBON_WORDS, c.header, re.I)] or timed.others
    if len(found) != 1:
        problem = "it is unclear which column to read. Keep only the one with the intensities"
        raise timed.table.error(None, problem)
    return found[0]


def _intervals(
    timed: TimeTable, column: Column, scale: float, rows: Sequence[int]
) -> Iterator[tuple[str, Price]]:
    """A row without an end lasts until the next, unless rows seem to be missing between them."""
    table = timed.table
    starts = timed.times(rows)
    ordered = sorted(set(starts))
    gaps = {a: b - a for a, b in pairwise(ordered)}
    counts = Counter(gaps.values())
    usual = counts.most_common(1)[0][0] if counts else None
    is_regular = usual is not None and counts[usual] > len(gaps) / 2 and usual <= _HOUR
    values, row_at = table.numbers(column), dict(zip(starts, rows, strict=True))
    for row, start in zip(rows, starts, strict=True):
        if (end := timed.end(row, start)) is None:
            if usual is None:
                raise table.error(row, "has no end, and no other row shows one. Add an end column")
            gap = gaps.get(start, usual)
            is_hole = (
                is_regular and gap > usual and gaps.get(start + gap) != gap != gaps.get(start - gap)
            )
            end = start + (usual if is_hole else gap)
        elif (twin := row_at.get(start + _HOUR)) is not None and end > start + _HOUR:
            # Autumn's 02:00 - 03:00 stands twice, and the first ends where the second begins.
            end -= _HOUR if written_times(timed, twin) == written_times(timed, row) else timedelta()
        if (value := values[row]) is not None:
            yield table.place(row), Price(start, end, value * scale)
