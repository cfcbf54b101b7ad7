"""Find which column of a table holds the prices, in what unit, and for which rows."""

import re

from connectors.errors import list_some
from connectors.tables.numbers import NO_VALUE
from connectors.tables.series import TimeTable
from connectors.tables.table import Column, Table
from tariffs.readers.areas import choose_area, is_same_area
from tariffs.readers.price_units import PRICE_WORDS, PriceUnit, read_price_unit
from tariffs.readers.terms import Terms

_UNIT_NAMES = (
    "unit",
    "units",
    "uom",
    "price_unit",
    "einheit",
    "unité",
    "enhed",
    "enhet",
    "eenheid",
)
_CURRENCY_NAMES = ("currency", "währung", "valuta", "devise", "moneda")
_AREA_NAMES = (
    "area", "price_area", "pricearea", "delivery_area", "bidding_zone", "bzn", "mapcode", "region",
    "settlement_point", "node", "location", "zone",
)  # fmt: skip
_SMARD_SUFFIX = re.compile(r"\[€/MWh\] .*(auflösung|resolution)|Luxem(b|bo)urg ?\[€/MWh\]", re.I)
_MEAN_OF_OTHERS = re.compile(r"[∅⌀]|anrainer|neighbo", re.I)


def is_smard(headers: list[str]) -> bool:
    return any(map(_SMARD_SUFFIX.search, headers))


def find_smard_column(table: Table, terms: Terms) -> Column:
    """By the area's whole name, since the mean of its neighbours has its code in the header."""
    by_area = {c.header.partition("[")[0].strip(): c for c in table.columns if "[" in c.header}
    try:
        return by_area[choose_area(by_area, terms.area)]
    except ValueError as error:
        raise table.error(None, error) from None


def find_price_column(timed: TimeTable, terms: Terms) -> tuple[Column, list[str]]:
    """With a note on any columns that are passed over."""
    table = timed.table
    if is_smard([column.header for column in table.columns]):
        return find_smard_column(table, terms), []
    labels = (*_UNIT_NAMES, *_CURRENCY_NAMES, *_AREA_NAMES)
    others = [column for column in timed.others if column.name not in labels]
    found = [own] if (own := table.find(["price_per_kwh"])) else others
    found = [c for c in found if re.search(f"{PRICE_WORDS}|[km]wh", c.header, re.I)] or found
    if len(found) > 1 and terms.area and (of_area := _of_area(found, terms.area)):
        found = others = of_area
    found = [column for column in found if _is_filled(column)] or found
    found = [c for c in found if not re.match(r"[km]wh$", c.unit or "", re.I)] or found
    if len(found) != 1:
        headers = list_some(repr(column.header[:60]) for column in found)
        raise table.error(
            None,
            f"it is unclear which column to read: {headers}. Choose one with area, by words of its "
            "header, or delete the others"
            if found
            else "has no column of prices. Add one with its unit, like price [EUR/MWh]",
        )
    unread = [repr(c.header[:60]) for c in others if c is not found[0] and _holds_numbers(c)]
    notes = [f"the prices are those under {found[0].header[:60]!r}; not read: {list_some(unread)}"]
    return found[0], notes if unread else []


def find_price_unit(table: Table, column: Column) -> tuple[PriceUnit, list[str]]:
    """From the header, and from any columns for the unit and the currency."""
    text = column.header
    for names in (_UNIT_NAMES, _CURRENCY_NAMES):
        cells = found.cells if (found := table.find(names)) else []
        stated = {cell for cell in cells if cell.lower() not in NO_VALUE}
        if len(stated) > 1:
            raise table.error(None, "the rows are in different units. Give them all in one")
        text += f" [{stated.pop()}]" if stated else ""
    is_below_one = all(abs(value or 0) < 1 for value in table.numbers(column))
    try:
        unit = read_price_unit(text, is_below_one)
    except ValueError as error:
        raise table.error(None, error) from None
    words = list_some(map(repr, unit.ignored))
    note = f"{column.header[:80]!r} is read as {unit.label}; not understood in it: {words}"
    return unit, [note] if unit.ignored else []


def find_area_rows(timed: TimeTable, terms: Terms) -> tuple[list[int], list[str]]:
    """The rows of one area, where a column names several for the same times."""
    table, rows = timed.table, list(range(len(timed.table.lines)))
    areas = next((c for name in _AREA_NAMES for c in timed.others if c.name == name), None)
    if areas is None or not rows:
        return rows, []
    try:
        area = choose_area(areas.cells, terms.area)
    except ValueError as error:
        if len(set(areas.cells)) == 1:
            return rows, [f"its prices are for {areas.cells[0]!r}, not {terms.area!r}"]
        if 2 * len({written_times(timed, row) for row in rows}) > len(rows) + 1:
            return rows, []  # the names follow one another, as those of time bands do
        raise table.error(None, error) from None
    return [row for row in rows if areas.cells[row] == area], []


def written_times(timed: TimeTable, row: int) -> tuple[str, ...]:
    return tuple(column.cells[row] for column in timed.table.columns if column not in timed.others)


def _of_area(columns: list[Column], area: str) -> list[Column]:
    """The closest kind of match counts: the whole name, then whole words, then any part."""
    if not _MEAN_OF_OTHERS.search(area):
        columns = [column for column in columns if not _MEAN_OF_OTHERS.search(column.header)]
    words = r"[\W_]*".join(re.findall(r"[^\W_]+", area))
    return (
        [c for c in columns if is_same_area(re.sub(r"(?i)price|preis", "", c.name), area)]
        or [c for c in columns if re.search(rf"(?<![^\W_]){words}(?![^\W_])", c.header, re.I)]
        or [c for c in columns if len(area) > 2 and area.lower() in c.header.lower()]
    )


def _is_filled(column: Column) -> bool:
    return any(cell.lower() not in NO_VALUE for cell in column.cells)


def _holds_numbers(column: Column) -> bool:
    return any(re.fullmatch(r"[-+]?[\d.,]+", cell) for cell in column.cells[:50])
