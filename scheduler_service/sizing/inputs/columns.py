"""Read the words and the unit of a header, like min_head_ft, and the amounts below it."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence

from connectors.tables.numbers import NO_VALUE
from connectors.tables.table import Column, HeaderFinder, Table
from connectors.tables.zones import spaced

_SUMMARY = re.compile(
    r"(grand |sub[- ]?)?(totals?|totale|totaal|sum|summe|gesamt|gesamtsumme|suma|somme|average|mean)"
    r"\b[^\d(]*(\(.*\))?",
    re.I,
)
_AMOUNT = re.compile(
    r"(?:(?:PN|DN|SDR|DR|Ø) ?)?([^a-z]*\d(?:e[-+]?\d+)?)\s*([a-z\"”/€£$].*)?", re.I
)
_SPELLINGS = {
    **dict.fromkeys(("metre", "metres", "meter", "meters", "mh2o", "mwc", "mws", "mca", "mce"), "m"),
    **dict.fromkeys(("inch", "inches"), "in"),
    **dict.fromkeys(("foot", "feet", "lf"), "ft"),
    "millimetres": "mm", "millimeters": "mm", "bars": "bar", "barg": "bar", "psig": "psi",
}  # fmt: skip


def words_of(text: str) -> list[str]:
    """In lower case and without accents: "Diamètre O.D. (inches)" gives diametre, od and in."""
    text = re.sub(r"\b([A-Za-z])[./-]([DWdw])\b\.?", r"\1\2", text[:500])
    text = re.sub(
        r"(?i:kpa|mpa|m ?h2o|mwc|mws)", lambda unit: f" {unit[0].lower().replace(' ', '')}", text
    )
    plain = unicodedata.normalize("NFKD", re.sub(r'["”]', " in", spaced(text)).casefold())
    found = re.findall(
        r"mh2o|[^\W\d_]+|\d+", "".join(c for c in plain if not unicodedata.combining(c))
    )
    return [_SPELLINGS.get(word, word) for word in found]


def header_with(*wanted: Collection[str]) -> HeaderFinder:
    """Finds the first row that has one word of each collection, and in more than one cell."""

    def locate(rows: Sequence[list[str]]) -> int | None:
        for at, cells in enumerate(rows):
            words = [set(words_of(cell)) for cell in cells]
            holders = [{n for n, own in enumerate(words) if own & set(each)} for each in wanted]
            if all(holders) and len(set[int]().union(*holders)) > 1:
                return at
        return None

    return locate


def only(table: Table, found: Sequence[Column], preferred: str = "") -> Column | None:
    """Of several, the one whose name begins with the `preferred` pattern."""
    if len(found) > 1 and preferred:
        found = [c for c in found if re.match(f"({preferred})(_|$)", c.name)] or found
    if len(found) > 1:
        raise table.error(None, f"{found[0].header} and {found[1].header} say the same. Keep one")
    return next(iter(found), None)


def unit_in(text: str, known: Collection[str]) -> str | None:
    """The last, so that "diameter in mm" is in millimetres."""
    return next((word for word in reversed(words_of(text)) if word in known), None)


def split_amounts(column: Column) -> tuple[Column, list[str]]:
    """The numbers of cells like "113 mm" or "PN16", and the units that follow them."""
    found = [_AMOUNT.fullmatch(cell[:200]) for cell in column.cells]
    numbers = [each[1] if each else cell for each, cell in zip(found, column.cells, strict=True)]
    return Column(column.header, numbers), [(each and each[2]) or "" for each in found]


def amounts(
    table: Table, column: Column, scale_of: Callable[[str], float | None], example: str
) -> list[float | None]:
    """`scale_of` is given a cell's own unit, or "" for the header's. It is None for an unknown one."""
    numbers, units = split_amounts(column)
    values: list[float | None] = []
    for row, (value, unit) in enumerate(zip(table.numbers(numbers), units, strict=True)):
        if value is None:
            values.append(None)
        elif (scale := scale_of(unit)) is not None:
            values.append(value * scale)
        elif unit:
            problem = f"{column.header}: the unit of {column.cells[row][:40]!r} is not known here"
            raise table.error(row, f"{problem}. Write a number, below a header like {example}")
        else:
            problem = f"{column.header!r} gives no unit that is known here. Name it like {example}"
            raise table.error(None, problem)
    return values


def scaled(
    table: Table, column: Column, scales: Mapping[str, float], example: str, implied: str = ""
) -> list[float | None]:
    """In the unit of each cell, or else of the header, or else the `implied` one."""
    # A bracket that holds an unknown unit is not overruled by a word before it.
    named = unit_in(column.unit or "", scales) or next(
        (word for word in words_of(column.name)[-1:] if word in scales), None
    )
    usual = named or ("" if column.unit else implied)
    return amounts(
        table, column, lambda own: scales.get(" ".join(words_of(own)) if own else usual), example
    )


def is_summary(cell: str) -> bool:
    return bool(_SUMMARY.fullmatch(cell))


def holds_numbers(column: Column) -> bool:
    cells = [cell for cell in column.cells if cell.lower() not in NO_VALUE]
    return any(_AMOUNT.fullmatch(cell[:200]) for cell in cells)


def resembled(column: Column, known: Collection[str]) -> str | None:
    """The word that the header seems to misspell."""
    for word in words_of(column.header):
        if word not in known and (close := difflib.get_close_matches(word, known, 1, 0.8)):
            return close[0]
    return None


def unused_note(table: Table, columns: Sequence[Column]) -> list[str]:
    headers = [repr(column.header) for column in columns if column.header]
    return [f"{table.place()}: no use is made of {', '.join(headers)}."] if headers else []
