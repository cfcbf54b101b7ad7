"""Numbers with a decimal point or comma, and with or without marks between thousands."""

import math
import re
from collections.abc import Iterable

NO_VALUE = frozenset(
    ("", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "na", "n/a", "#n/a", "n/e", "nan", "null", "none")
)

_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")
_SIGNS = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-")
    | dict.fromkeys("\N{ARABIC DECIMAL SEPARATOR}\N{FULLWIDTH FULL STOP}", ".")
    | dict.fromkeys("$€£¥", "")
)


def parse_number(text: str, decimal_mark: str | None = None) -> float:
    """`decimal_mark` settles "1,234" and "1.234". Without it a point is decimal. Raises ValueError."""
    cleaned = _tidy(text)
    if either := _EITHER_WAY.fullmatch(cleaned):
        if decimal_mark is None and either[1] == ",":
            raise ValueError(
                f"the comma in {text!r} may mark decimals or thousands. "
                "Use a decimal point, and no mark between thousands"
            )
        cleaned = cleaned if either[1] == (decimal_mark or ".") else cleaned.replace(either[1], "")
    elif grouped := _GROUPED.fullmatch(cleaned):
        cleaned = cleaned.replace(grouped[1], "")
    if _PLAIN.fullmatch(cleaned) and math.isfinite(number := float(cleaned.replace(",", "."))):
        return number
    raise ValueError(f"{text[:40]!r} is not a number. Write it like 0.15, without a unit")


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells are sure to use."""
    marks: set[str] = set()
    for cleaned in map(_tidy, cells):
        if _EITHER_WAY.fullmatch(cleaned):
            continue
        if grouped := _GROUPED.fullmatch(cleaned):
            marks.update(grouped[2] or {".": ",", ",": "."}.get(grouped[1], ""))
        elif _PLAIN.fullmatch(cleaned):
            marks.update(mark for mark in ".," if mark in cleaned)
    return marks


def reads_either_way(text: str) -> bool:
    return bool(_EITHER_WAY.fullmatch(_tidy(text)))


def _tidy(text: str) -> str:
    cleaned = text.translate(_SIGNS).strip()
    if cleaned.endswith("-"):
        return f"-{cleaned[:-1]}"
    return f"-{cleaned[1:-1]}" if cleaned[:1] == "(" and cleaned[-1] == ")" else cleaned
