"""What loggers and historians write where they have no reading."""

import re
from collections.abc import Collection, Sequence

from connectors.tables.numbers import NO_VALUE

_FAULT = re.compile(
    r"time ?out|bad|err|fail|fault|invalid|no ?(good )?(data|value|sample|result|signal)|missing"
    r"|offline|comm|connect|shutdown|scan off|range|configure|pt created|unknown|uncertain"
    r"|^#|^[-+]?inf|^-?1\.#|^[*?]+$",
    re.I,
)
_WORDS = re.compile(r"[^\W\d_]{2}|[^\W\d_]\D*$|[\[(<].*[^\W\d_]{3}|[^\w]+$")
_NINES = re.compile(r"-99(\.9+)?|-?9{3,}(\.9+)?|-999\.25|-?8888")
_REGISTER_ENDS = frozenset((-32768, -32767, 32767, 65535, -(2**31), 2**31 - 1, 2**32 - 1))
_NEVER_READINGS = frozenset((-9999, -99999, -999999))
_HUGE = 1e19  # the largest floats stand for no value


def is_fault(cell: str) -> bool:
    return bool(_FAULT.search(cell[:200]))


def state_texts(cells: Sequence[str]) -> set[str]:
    """The cells that tell of a state in place of a number.

    Words not known for faults count only among a majority of numbers, so that a column of names
    is not taken for one long gap.
    """
    texts = {
        c for c in set(cells) if c.lower() not in NO_VALUE and (_WORDS.match(c) or is_fault(c))
    }
    unknown = {text for text in texts if not is_fault(text)}
    number_count = sum(cell not in texts and cell.lower() not in NO_VALUE for cell in cells)
    return texts if number_count > sum(cell in unknown for cell in cells) else texts - unknown


def sentinels(values: Collection[float]) -> set[float]:
    """The values that are well-known stand-ins, and lie far outside the rest of their series."""
    distinct = set(values)
    suspects = {
        value
        for value in distinct
        if abs(value) >= 99
        and (abs(value) > _HUGE or value in _REGISTER_ENDS or _NINES.fullmatch(f"{value:.12g}"))
    }
    rest = distinct - suspects
    least, most = min([0.0, *rest]), max(map(abs, rest), default=_HUGE)
    # 999 is also an ordinary flow, and in a short record its neighbours may be half of that.
    return {v for v in suspects if v in _NEVER_READINGS or v < 2 * least or v > 3 * most}
