"""Find the table in a file, below any titles, and read its columns."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice

from connectors.errors import InputError
from connectors.tables.numbers import NO_VALUE, decimal_marks, parse_number, reads_either_way
from connectors.tables.sheets import Row, Sheet, TableSource, read_sheets

_HEADER_SEARCH_ROWS = 60
_UNIT_CELL = re.compile(
    r"[\[(].*[\])]|[^\d\s]{1,8}/[^\d\s]{1,4}|m3/\w+|[mc]?m|ft|in|psi|bar|kpa|[km]?wh?|%|°c|[$€£]"
    r"|lp[sm]|gpm|mgd|mld|cfs|cm[hd]|deg ?[cf]|°f|utc",
    re.I,
)
_SUMMARY = re.compile(r"(grand )?(total|sum|summe|average|mean|min|max|count)s?\b", re.I)

HeaderFinder = Callable[[Sequence[list[str]]], int | None]  # which of the first rows, if any


@dataclass(frozen=True, eq=False)
class Column:
    header: str
    cells: list[str]

    @property
    def name(self) -> str:
        return plain_name(self.header)

    @property
    def unit(self) -> str | None:
        return split_unit(self.header)[1]


@dataclass(frozen=True)
class Table:
    origin: str  # a row's number follows it
    header_line: int
    lines: list[int]
    columns: list[Column]
    delimiter: str | None
    titles: tuple[str, ...] = ()  # the rows above the header

    def keeping(self, rows: Sequence[int]) -> "Table":
        columns = [Column(c.header, [c.cells[row] for row in rows]) for c in self.columns]
        return replace(self, lines=[self.lines[row] for row in rows], columns=columns)

    def place(self, row: int | None = None) -> str:
        """Of a row, or else of the header."""
        return f"{self.origin} {self.header_line if row is None else self.lines[row]}"

    def error(self, row: int | None, problem: object) -> InputError:
        text = str(problem)
        return InputError(f"{self.place(row)}: {text}{'' if text.endswith(('.', '?')) else '.'}")

    def find(self, names: Collection[str]) -> Column | None:
        """The column with the first of these names that any has."""
        for name in names:
            if len(found := [column for column in self.columns if column.name == name]) > 1:
                raise self.error(None, f"{name} stands twice. Keep one")
            if found:
                return found[0]
        return None

    def numbers(self, column: Column) -> list[float | None]:
        """None where a cell is blank, or says that it has no value."""
        if unit := column.unit:  # it may be repeated in each cell
            column = Column(column.header, [c.removesuffix(unit).strip() for c in column.cells])
        mark, values = self._decimal_mark(column), list[float | None]()
        for row, text in enumerate(column.cells):
            try:
                values.append(None if text.lower() in NO_VALUE else parse_number(text, mark))
            except ValueError as error:
                raise self.error(row, f"{column.header[:60]}: {error}") from None
        return values

    def _decimal_mark(self, column: Column) -> str | None:
        """The column's other numbers decide, then the table's, then the delimiter."""
        if (doubtful := next(filter(reads_either_way, column.cells), None)) is None:
            return None
        marks = decimal_marks(column.cells) or self._decimal_marks
        if len(marks) == 1:
            return next(iter(marks))
        if self.delimiter != ";" or marks:
            return None
        if any(re.fullmatch(r"\d{3}", cell) for cell in column.cells):
            problem = (
                f"{doubtful!r} may have decimals or thousands. Write no mark between thousands"
            )
            raise self.error(column.cells.index(doubtful), problem)
        return "," if "," in doubtful else "."

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return decimal_marks(cell for column in self.columns for cell in column.cells)


def split_unit(header: str) -> tuple[str, str | None]:
    found = re.fullmatch(r"(.*?)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\))", header[:500], re.S)
    return (found[1], (found[2] or found[3] or "").strip() or None) if found else (header, None)


def plain_name(header: str) -> str:
    """Such as "unit_price", from "Unit Price [EUR]"."""
    return re.sub(r"[\W_]+", "_", split_unit(header)[0].lower()).strip("_")


def read_table(path: TableSource, finders: Sequence[HeaderFinder], wanted: str) -> Table:
    """The table whose header the earliest finder sees. `wanted` says what such a header holds."""
    sheets = [(sheet, list(islice(sheet.rows, _HEADER_SEARCH_ROWS))) for sheet in read_sheets(path)]
    for find_header in finders:
        for sheet, head in sheets:
            if (at := find_header([cells for _, cells in head])) is not None:
                table = _table(sheet, head[at], chain(head[at + 1 :], sheet.rows))
                return replace(table, titles=tuple(" ".join(cells) for _, cells in head[:at]))
    if not any(head for _, head in sheets):
        raise InputError(f"{path}: is empty. It needs {wanted}.")
    raise InputError(f"{path}: no table was found. It needs {wanted}.")


def is_unit_row(cells: list[str]) -> bool:
    """Units may stand in a row of their own, below the names."""
    later = [cell for cell in cells[1:] if cell.lower() not in NO_VALUE]
    has_number = any(re.fullmatch(r"[-+(]?[\d.,: ]+\)?", cell) for cell in cells)
    if has_number or cells[0][:1].isdigit():
        return False
    if not later:  # a dash for each column that has no unit, or has it in its name
        return (
            any(cells[1:])
            and not any(map(str.isdigit, cells[0]))
            and (
                cells[0].lower() in NO_VALUE
                or bool(re.search(r"[\[(]|unit|yy|hh|utc", cells[0], re.I))
            )
        )
    return all(map(_UNIT_CELL.fullmatch, later))


def _table(sheet: Sheet, header: Row, below: Iterator[Row]) -> Table:
    header_line, headers = header
    rows = [row for row in below if row[1] != headers and not _is_comment(row[1])]
    if rows and is_unit_row(units := rows[0][1]):
        del rows[0]
        units = ["" if u.lower() in NO_VALUE else u.strip("[]()-") for u in units]
        units += [""] * len(headers)
        for name, unit in zip(headers, units, strict=False):
            if _contradicts(split_unit(name)[1] or "", unit):
                problem = f"{name} has the unit {unit} below it. Keep the right one"
                raise InputError(f"{sheet.place} {header_line}: {problem}.")
        headers = [
            f"{h} [{unit}]" if unit and not split_unit(h)[1] else h
            for h, unit in zip(headers, units, strict=False)
        ]
    while len(rows) > 1 and _is_footer(rows[-1][1], rows[0][1]):
        rows.pop()
    width = max(n for n, name in enumerate(headers, start=1) if name)
    for line, cells in rows:
        if any(cells[width:]):
            raise InputError(
                f"{sheet.place} {line}: has more cells than the header. Name every column, and "
                "if a number has a decimal comma, quote it or use a point."
            )
        cells += [""] * (width - len(cells))
    columns = [
        Column(" ".join(name.split()).removeprefix("# "), [cells[n] for _, cells in rows])
        for n, name in enumerate(headers[:width])
    ]
    columns = [column for column in columns if column.header or any(column.cells)]
    return Table(sheet.place, header_line, [line for line, _ in rows], columns, sheet.delimiter)


def _contradicts(unit: str, other: str) -> bool:
    """Spellings such as m³/h and m3/hr do not, nor do €/MWh and EUR/MWh."""
    if not (_UNIT_CELL.fullmatch(unit) and _UNIT_CELL.fullmatch(other)):
        return False
    short, long = sorted((u.lower().replace("³", "3") for u in (unit, other)), key=len)
    if "/" not in short:
        return short != long and "/" not in long and short.isalpha()
    return not long.startswith(short) and not re.search("[$€£]", short + long)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not (re.fullmatch(r"#\w+", cells[0]) and any(cells[1:]))


def _is_footer(cells: list[str], first_row: list[str]) -> bool:
    """A total or a note, below rows that begin with a number or a time."""
    label, *others = filter(None, cells)
    if not next(filter(None, first_row))[0].isdigit():
        return not others and " " in label
    return not label[0].isdigit() and (not others or bool(_SUMMARY.match(label)))
