"""Columns that say whether the readings beside them can be trusted."""

import re
from collections.abc import Sequence

from connectors.errors import list_some
from connectors.payloads import is_good
from connectors.tables.numbers import NO_VALUE
from connectors.tables.table import Column, Table, split_unit
from connectors.tables.zones import spaced

_QUALITY_WORDS = frozenset(
    ("quality", "qual", "qlty", "qc", "qa", "qflag", "qualität", "qualitaet", "qualité", "qualite",
     "calidad", "qualità", "kwaliteit", "valid", "validity")
)  # fmt: skip
# These also head a pump's state or a flow, so their cells decide.
_STATE_WORDS = frozenset(("status", "statuscode", "state", "flag", "flags", "q", "qualifier"))
_FILLERS = frozenset(("data", "opc", "ua", "da", "code", "is", "value", "reading", "of", "text"))
_GOOD = re.compile(
    r"good\b.*|ok|g|valid|validated|v|actual|a|normal|measured|pass(ed)?|gut|bon|approved"
)
_BAD = re.compile(
    r"bad|uncertain|invalid|suspect|questionable|estimated|fail|fault|error|missing|stale"
)
_ASKS_IF_GOOD = frozenset(("valid", "validity", "good"))
_ASKS_IF_BAD = frozenset(("invalid", "bad", "questionable", "suspect"))
_YES, _NO = frozenset(("1", "y", "yes", "true")), frozenset(("0", "n", "no", "false"))
_MOST_CODES = 12
_OPC_DA_GOOD = range(192, 220)  # with any substatus and limit bits
_OPC_UA_UNCERTAIN = 0x4000_0000  # every code from here up is uncertain or bad


def is_quality(column: Column) -> bool:
    words, codes = set(_words(column)), _codes(column)
    if any(re.fullmatch(r"[-+]?\d*[.,]\d+", code) for code in codes):  # the water's quality
        return False
    # A district may be called Flag Hill or State Street, and be metered in whole numbers.
    is_varied = sum(map(str.isdecimal, codes)) > _MOST_CODES
    if "/" in (column.unit or "") and all(map(str.isdecimal, codes)):
        return False
    if is_varied and not words & {"quality", "statuscode"}:
        return False
    if _yes_means_good(column) is not None and codes <= {*_YES, *_NO}:
        return True
    if words & _QUALITY_WORDS:
        return True
    if not words & _STATE_WORDS or codes & {"on", "off", "open", "closed", "running", "stopped"}:
        return False
    if all(code.isdecimal() for code in codes) and not words & {"flag", "flags"}:
        is_flow = _words(column)[:1] == ["q"]
        return not is_flow and any(c == "192" or int(c) >= _OPC_UA_UNCERTAIN for c in codes)
    return bool(words & {"flag", "flags"}) or any(_is_good(c) or _BAD.match(c) for c in codes)


def judged_columns(table: Table, quality: Column, values: Sequence[Column]) -> list[Column]:
    """Those that it names; else the one before it, if there are several like it; else all."""
    if len(values) == 1:
        return list(values)
    if owner := _owner(quality):
        if named := [column for column in values if _owner(column) == owner]:
            return named
        if len(named := [c for c in values if set(owner) <= set(_owner(c))]) == 1:
            return named
        if not all(word.isdigit() for word in owner):  # pandas numbers a repeated header
            problem = f"it is unclear which column {quality.header!r} judges"
            raise table.error(None, f"{problem}. Give it that column's name, followed by quality")
    at = table.columns.index(quality)
    alike = [c for c in table.columns if _words(c)[:1] == _words(quality)[:1] and c not in values]
    if len(alike) == 1:
        return list(values)
    if at == 0 or table.columns[at - 1] not in values:
        raise table.error(None, f"{quality.header} stands twice. Put each after its own values")
    return [table.columns[at - 1]]


def trusted_rows(table: Table, quality: Column) -> list[bool]:
    """A blank cell raises no doubt. Codes of which none is known to mean good are asked about."""
    codes, words = _codes(quality), set(_words(quality))
    good = {code for code in codes if _is_good(code)}
    counts = {int(code) for code in codes if code.isdecimal()}
    if (yes_means_good := _yes_means_good(quality)) is not None:
        good = good | _YES if yes_means_good else set(_NO)
    elif words & {"flag", "flags"} and codes <= {"true", "false", "0", "1"}:
        # A flag may be raised for good or for bad. One that never is marks nothing.
        good = codes if codes in ({"0"}, {"false"}) else set()
    elif max(counts, default=0) >= _OPC_UA_UNCERTAIN or (codes == {"0"} and "code" in words):
        good.add("0")
    elif max(counts, default=0) == 100:  # per cent
        good.add("100")
    elif codes == {"1"}:
        good.add("1")
    elif any("192" in column.cells and is_quality(column) for column in table.columns):
        good.add("192")  # the table uses OPC's codes, and this meter may never have been good
    has_blanks = any(cell.lower() in NO_VALUE for cell in quality.cells)
    is_marked_if_bad = has_blanks and not codes & {"0", "1", "true", "false"}
    if not (good or is_marked_if_bad or all(map(_BAD.match, codes))):
        problem = f"it is unclear which of {list_some(sorted(codes))} in {quality.header!r} is good"
        raise table.error(None, f"{problem}. Write good or bad, or remove the column")
    return [cell.lower() in NO_VALUE or _code(cell) in good for cell in quality.cells]


def _yes_means_good(column: Column) -> bool | None:
    """For a header that puts a question, like "IsGood" or "Questionable"."""
    last = "".join(_words(column)[-1:])
    return True if last in _ASKS_IF_GOOD else False if last in _ASKS_IF_BAD else None


def _words(column: Column) -> list[str]:
    return re.findall(r"[^\W_]+", spaced(split_unit(column.header)[0]).lower())


def _owner(column: Column) -> list[str]:
    words = _words(column)
    ignored = (
        _QUALITY_WORDS | _FILLERS | (_STATE_WORDS - {"q"} if words[:1] == ["q"] else _STATE_WORDS)
    )
    return [word for word in words if word not in ignored | _ASKS_IF_GOOD | _ASKS_IF_BAD]


def _code(cell: str) -> str:
    if re.fullmatch(r"0x[0-9a-f]{1,8}", code := cell.lower()[:200].removesuffix(".0")):
        return str(int(code, 16))
    return code


def _codes(column: Column) -> set[str]:
    return {_code(cell) for cell in set(column.cells)} - NO_VALUE


def _count(code: str) -> int | None:
    return int(code) if code.isdecimal() else None


def _is_good(code: str) -> bool:
    is_opc_ua = re.search(r"^good|statusgood|^ok \(0x0+\)", code)
    return is_good(code) or bool(is_opc_ua or _GOOD.fullmatch(code)) or _count(code) in _OPC_DA_GOOD
