"""Delimited tables, read as spreadsheets save them and written so that text stays text."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from connectors.errors import InputError
from connectors.text import read_text

_DELIMITERS = ",;\t|"
_HEADER_SEARCH_LINES = 30


@dataclass(frozen=True)
class Row:
    place: str
    cells: dict[str, str]


def read_table(path: Path, columns: Sequence[str], with_others: bool = False) -> list[Row]:
    """The named columns of each row below the header. Titles and blank rows are passed over.

    `with_others` adds every other column, under its header as written.
    """
    lines = read_text(path).split("\n")
    header_line, delimiter, positions = _find_header(path, lines, columns)
    headers = [cell.strip() for cell in next(csv.reader([lines[header_line]], delimiter=delimiter))]
    width = len(headers)
    for at, header in enumerate(headers if with_others else ()):
        if header and at not in positions.values() and positions.setdefault(header, at) != at:
            raise InputError(f"{path}, line {header_line + 1}: {header} stands twice. Keep one.")
    rows = []
    for line, cells in _records(path, lines, header_line + 1, delimiter):
        place = f"{path}, line {line}"
        if not any(cells) or cells[0].startswith("#"):
            continue
        if any(cells[width:]):
            raise InputError(
                f"{place}: has more cells than the header. "
                "If a number has a decimal comma, quote it or use a point."
            )
        cells += [""] * width
        rows.append(Row(place, {name: cells[at] for name, at in positions.items()}))
    return rows


def parse_number(text: str) -> float:
    """A finite number with a decimal point or comma. Raises ValueError."""
    cleaned = text.strip().replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cleaned):
        raise ValueError(f"the comma in {text!r} may mark decimals or thousands. Use a point")
    if re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", cleaned) and math.isfinite(
        number := float(cleaned.replace(",", "."))
    ):
        return number
    raise ValueError(f"{text[:40]!r} is not a number. Write it like 0.15, without a unit")


def format_csv(rows: Iterable[Sequence[str | float]]) -> str:
    """CSV in which no text cell can be taken for a formula."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return out.getvalue()


def _inert(cell: str | float) -> str | float:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def _find_header(
    path: Path, lines: list[str], columns: Sequence[str]
) -> tuple[int, str, dict[str, int]]:
    for number, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line[:100_000]], delimiter=delimiter), [])
            names = [re.sub(r"[\W_]+", "_", cell.strip().lower()).strip("_") for cell in cells]
            if not set(columns) <= set(names):
                continue
            if twice := [name for name in columns if names.count(name) > 1]:
                raise InputError(f"{path}, line {number + 1}: {twice[0]} stands twice. Keep one.")
            return number, delimiter, {name: names.index(name) for name in columns}
    raise InputError(f"{path}: no row names all of the columns {', '.join(columns)}. Add them.")


def _records(
    path: Path, lines: list[str], first: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield first + reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(
            f"{path}, line {first + reader.line_num}: {error}. Look for an unclosed quote."
        ) from None
