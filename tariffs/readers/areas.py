"""Choose one market area of several, by its code or its name."""

import re
from collections.abc import Iterable

from connectors.errors import list_some, suggest

# SMARD heads its columns with these names, in German or in English.
_NAMES = {
    "DELU": "Deutschland/Luxemburg, Germany/Luxembourg, Deutschland, Germany, DE, GER",
    "AT": "Österreich, Austria",
    "BE": "Belgien, Belgium",
    "CH": "Schweiz, Switzerland",
    "CZ": "Tschechien, Czech Republic, Czechia",
    "DK1": "Dänemark 1, Denmark 1",
    "DK2": "Dänemark 2, Denmark 2",
    "FR": "Frankreich, France",
    "HU": "Ungarn, Hungary",
    "ITNORD": "Italien (Nord), Northern Italy, Italy (North), IT-North",
    "NL": "Niederlande, Netherlands",
    "NO2": "Norwegen 2, Norway 2",
    "PL": "Polen, Poland",
    "SE4": "Schweden 4, Sweden 4",
    "SI": "Slowenien, Slovenia",
    "NSW1": "NSW",
    "QLD1": "QLD",
    "SA1": "SA",
    "TAS1": "TAS",
    "VIC1": "VIC",
}
AREA_WORDS = frozenset(
    re.findall(
        r"[^\W\d]+", " ".join((*_NAMES, *_NAMES.values(), "LU FI EE LT LV ES PT GB UK")).lower()
    )
)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.upper().removeprefix("BZN|"))


_CODES = {_plain(name): code for code, names in _NAMES.items() for name in names.split(", ")}


def is_same_area(one: str, other: str) -> bool:
    """DE/LU, DE-LU, BZN|DE-LU and Deutschland/Luxemburg are one area."""
    return _CODES.get(_plain(one), _plain(one)) == _CODES.get(_plain(other), _plain(other))


def choose_area(areas: Iterable[str], wanted: str | None) -> str:
    """The area as the file spells it. Raises ValueError."""
    known = list(dict.fromkeys(areas))
    if wanted is None:
        if len(known) != 1:
            raise ValueError(
                f"has prices for {list_some(known, 17) or 'no area'}. Choose one with area, in the "
                "site file or a tariff file, or with --area"
            )
        return known[0]
    found = [area for area in known if _plain(area) == _plain(wanted)]
    if not (found := found or [area for area in known if is_same_area(area, wanted)]):
        raise ValueError(f"has no area {wanted!r}. {suggest(wanted, known).removesuffix('.')}")
    return found[0]
