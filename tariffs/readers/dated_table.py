"""Prices, or carbon intensities, in a CSV file or a workbook."""

import re
from collections import Counter
from collections.abc import Iterator
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

from connectors.tables.series import Calendar, TimeTable
from connectors.tables.table import Column
from tariffs.price_list import PriceList, build_price_list
from tariffs.prices import Price
from tariffs.readers.price_units import parse_price_unit
from tariffs.readers.terms import Terms

_PRICE_WORDS = r"price|preis|prix|precio|rate|cost|tariff|value|[km]wh"
_CARBON_WORDS = r"carbon|co2|intensity|kwh|mwh"
_KG_PER_KWH = {"gkwh": 1e-3, "kgkwh": 1.0, "kgmwh": 1e-3, "tmwh": 1.0, "lbmwh": 0.45359237e-3}


def read_price_table(path: Path, terms: Terms) -> PriceList:
    timed = TimeTable(path, Calendar(terms.zone, terms.date_order), "start, end and price_per_kwh")
    column = _value_column(timed, _PRICE_WORDS, "price_per_kwh", terms.area)
    try:
        units = timed.table.find(("unit",))
        stated = set(units.cells) if units else set()
        if len(stated) > 1:
            raise ValueError("the rows are in different units. Give them all in one")
        unit = stated.pop() if stated else column.unit or ""
        scale, currency = parse_price_unit(f"{unit} {column.header}".strip())
    except ValueError as error:
        raise timed.table.error(None, error) from None
    return build_price_list(str(path), _intervals(timed, column, scale), currency)


def read_carbon_table(path: Path, terms: Terms) -> PriceList:
    """Kilograms stand in for money."""
    timed = TimeTable(path, Calendar(terms.zone, terms.date_order), "start, end and g_per_kwh")
    column = _value_column(timed, _CARBON_WORDS, "g_per_kwh", None)
    unit = re.search(
        r"(kg|g|t|lb)(?:co[2₂]e?q?)?(?:per)?([km]wh)", re.sub(r"[\W_]", "", column.header.lower())
    )
    if unit is None or (scale := _KG_PER_KWH.get(unit[1] + unit[2])) is None:
        raise timed.table.error(None, f"{column.header!r} gives no unit. Name it g_per_kwh")
    return build_price_list(str(path), _intervals(timed, column, scale))


def _value_column(timed: TimeTable, words: str, usual_name: str, area: str | None) -> Column:
    if column := timed.table.find([usual_name]):
        return column
    found = [c for c in timed.others if re.search(words, c.header, re.I)] or timed.others
    found = [c for c in found if area and area.lower() in c.header.lower()] or found
    if len(found) != 1:
        problem = f"it is unclear which column to read. Name one {usual_name}"
        raise timed.table.error(None, problem)
    return found[0]


def _intervals(timed: TimeTable, column: Column, scale: float) -> Iterator[tuple[str, Price]]:
    """A row without an end lasts until the next, unless rows seem to be missing between them."""
    table = timed.table
    starts = timed.times(range(len(table.lines)))
    ordered = sorted(set(starts))
    gaps = {a: b - a for a, b in pairwise(ordered)}
    counts = Counter(gaps.values())
    usual = counts.most_common(1)[0][0] if counts else None
    is_regular = usual is not None and counts[usual] > len(gaps) / 2 and usual <= timedelta(hours=1)
    for row, (start, value) in enumerate(zip(starts, table.numbers(column), strict=True)):
        if (end := timed.end(row, start)) is None:
            if usual is None:
                raise table.error(row, "has no end, and no other row shows one. Add an end column")
            gap = gaps.get(start, usual)
            is_hole = (
                is_regular and gap > usual and gaps.get(start + gap) != gap != gaps.get(start - gap)
            )
            end = start + (usual if is_hole else gap)
        if value is not None:
            yield table.place(row), Price(start, end, value * scale)
