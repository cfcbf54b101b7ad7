"""A file as rows of text cells: each sheet of a workbook, or text split by each likely delimiter."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from connectors.errors import InputError
from connectors.tables.export import FORMULA_MARKS
from connectors.text import decode, read_bytes

MAX_UNPACKED_BYTES = 300 * 2**20
MAX_COLUMNS = 16_384
_MAX_SHEET_ROWS = 2**20
_DELIMITERS = "\t;,|"
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060")) | {0xA0: " ", 0x202F: " "}
_ZIP_MARK, _OLD_EXCEL_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_EXCEL_DAY_ZERO = datetime.fromisoformat("1899-12-31")

Row = tuple[int, list[str]]  # the line or row number, and its cells


@dataclass(frozen=True)
class Sheet:
    place: str  # a row's number follows it
    delimiter: str | None
    rows: Iterator[Row]  # without the blank ones


@dataclass(frozen=True)
class MemoryTable:
    """Values that a program holds, read as a workbook's cells are. The header is row 0."""

    name: str  # stands in messages where a file's path would
    rows: Sequence[Sequence[object]]

    def __str__(self) -> str:
        return self.name


TableSource = Path | MemoryTable


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP_MARK, _OLD_EXCEL_MARK))


def read_sheets(path: TableSource) -> Iterator[Sheet]:
    """The ways in which the file might hold a table."""
    if isinstance(path, MemoryTable):
        rows = enumerate([_cell_text(value) for value in row] for row in path.rows)
        yield Sheet(f"{path}, row", None, (row for row in rows if any(row[1])))
        return
    if is_workbook(data := read_bytes(path)):
        yield from _worksheets(path, data)
        return
    text = decode(path, data)[0]
    for delimiter in _DELIMITERS:
        if delimiter in text or delimiter == ",":
            yield Sheet(f"{path}, line", delimiter, _split(path, text, delimiter))


def _split(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if len(cells) > MAX_COLUMNS:
                raise InputError(
                    f"{path}, line {line}: is over the limit of {MAX_COLUMNS} columns. "
                    "Give each time a row, not a column."
                )
            if any(cleaned := [_clean(cell) for cell in cells]):
                yield line, cleaned
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Look for an unclosed quote.") from None


def _clean(cell: str) -> str:
    """Also undoes the two guards that keep a spreadsheet from changing text."""
    cell = (cell if cell.isascii() else cell.translate(_INVISIBLE)).strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_MARKS) else cell


def _worksheets(path: Path, data: bytes) -> Iterator[Sheet]:
    import openpyxl

    unreadable = InputError(
        f"{path}: is not a readable .xlsx workbook. Save it as .xlsx or CSV, without a password."
    )

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some writers state them wrongly
        try:
            values = islice(sheet.iter_rows(values_only=True), _MAX_SHEET_ROWS)
            for number, row in enumerate(values, start=1):
                if any(cells := [_cell_text(value) for value in row]):
                    yield number, cells
        except Exception:
            raise unreadable from None

    try:
        unpacked_bytes = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).filelist)
        if unpacked_bytes > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path}: unpacks to over the limit of {MAX_UNPACKED_BYTES // 2**20} MiB. "
                "Save the one sheet as CSV."
            )
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever its parsers raise
        raise unreadable from None
    for sheet in sorted(workbook.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
        yield Sheet(f"{path}, sheet {sheet.title}, row", None, rows(sheet))


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime) and value.year < 1901:  # hours past 24:00, formatted as a time
        value -= _EXCEL_DAY_ZERO
    if isinstance(value, time):
        value = datetime.combine(_EXCEL_DAY_ZERO, value) - _EXCEL_DAY_ZERO
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):  # a fraction of a day is not exact
        return (value + timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A fourth decimal shows that the point marks no thousands.
        return f"{text}0" if re.search(r"\.\d{3}$", text) else text
    return "" if value is None else _clean(str(value))
