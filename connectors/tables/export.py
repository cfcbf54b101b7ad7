"""Write CSV in which no text cell can be taken for a formula."""

import csv
import io
from collections.abc import Iterable

FORMULA_MARKS = ("=", "+", "-", "@")


def format_csv(rows: Iterable[Iterable[object]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return out.getvalue()


def _inert(cell: object) -> object:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(FORMULA_MARKS)
    return f"'{cell}" if is_formula else cell
