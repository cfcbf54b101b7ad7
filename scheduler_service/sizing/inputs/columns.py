"""Find columns whose names end in a unit, like min_head_ft, or carry it in brackets."""

import re
from collections.abc import Collection, Sequence

from connectors.tables.table import Column, HeaderFinder, Table, plain_name


def header_with(*patterns: str) -> HeaderFinder:
    def locate(rows: Sequence[list[str]]) -> int | None:
        for at, cells in enumerate(rows):
            names = [plain_name(cell) for cell in cells]
            if all(any(_begins(pattern, name) for name in names) for pattern in patterns):
                return at
        return None

    return locate


def find_column(table: Table, pattern: str) -> Column | None:
    found = [column for column in table.columns if _begins(pattern, column.name)]
    if len(found) > 1:
        raise table.error(None, f"{found[0].header} and {found[1].header} say the same. Keep one")
    return next(iter(found), None)


def unit_of(table: Table, column: Column, known: Collection[str], example: str) -> str:
    for text in (column.unit or "", column.name):
        if (last := re.split(r"[\W_]+", text.lower())[-1]) in known:
            return last
    raise table.error(
        None, f"{column.header!r} gives no unit that is known here. Name it like {example}"
    )


def _begins(pattern: str, name: str) -> bool:
    return bool(re.match(f"({pattern})(_|$)", name))
