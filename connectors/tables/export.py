"""Write CSV in which no text cell can be taken for a formula."""

import csv
import io
from collections.abc import Iterable
from datetime import datetime, tzinfo

from connectors.times import format_utc

FORMULA_MARKS = ("=", "+", "-", "@")


def format_csv(rows: Iterable[Iterable[object]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return out.getvalue()


def format_time(moment: datetime, zone: tzinfo | None) -> str:
    """In UTC, or on a zone's clock with the offset, which tells the repeated hour of autumn apart."""
    if zone is None:
        return format_utc(moment)
    return moment.astimezone(zone).isoformat(timespec="seconds")


def _inert(cell: object) -> object:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(FORMULA_MARKS)
    return f"'{cell}" if is_formula else cell
