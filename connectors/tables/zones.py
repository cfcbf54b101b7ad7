"""The time zone that a header, a title or a cell names."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from connectors.times import is_skipped

OFFSETS_H = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2,
    "MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6,
    "PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11, "ACST": 9.5, "ACDT": 10.5, "AWST": 8,
    "NZST": 12, "NZDT": 13, "JST": 9, "KST": 9, "SAST": 2, "HST": -10, "MSK": 3,
}  # fmt: skip
# For each clock that changes: its names for winter, and those that imply summer time.
_CHANGING = {
    "Europe/Brussels": ("CET MEZ", "CEST MESZ"),
    "Europe/Helsinki": ("EET OEZ", "EEST OESZ"),
    "Europe/London": ("WET", "BST WEST UK"),
    "America/New_York": ("EST", "EDT EPT ET EASTERN"),
    "America/Chicago": ("", "CDT CPT CT CENTRAL"),
    "America/Denver": ("MST", "MDT MPT MT MOUNTAIN"),
    "America/Los_Angeles": ("PST", "PDT PPT PT PACIFIC"),
    "Australia/Sydney": ("AEST", "AEDT AET"),
    "Australia/Adelaide": ("ACST", "ACDT"),
    "Pacific/Auckland": ("NZST", "NZDT NZT"),
}
_WINTER, _SUMMER = (
    {name: key for key, names in _CHANGING.items() for name in names[n].split()} for n in (0, 1)
)
_SPELT_OUT = {
    r"central european summer": "CEST", r"central europe(an)?( standard)?": "CET",
    r"eastern european summer": "EEST", r"eastern europe(an)?( standard)?": "EET",
    r"british summer": "BST", r"greenwich( mean)?|zulu|(coordinated )?universal": "UTC",
    r"australian eastern standard|nem time": "AEST", r"australian eastern": "AET",
    r"eastern standard": "EST", r"central standard": "CST", r"mountain standard": "MST",
    r"pacific standard": "PST",
}  # fmt: skip
_SHARED_NAMES = ("CST", "IST", "AST")  # each is used on several continents
_OFFSET = re.compile(r"(?:UTC|GMT|^|[(\[]) ?([-+\N{MINUS SIGN}]) ?(\d\d?)(?::?([0-5]\d))?(?![\d.])")
_IANA = re.compile(
    r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Canada|Etc)/[\w/+-]+", re.I
)
_CURE = "Name it like Europe/Berlin or UTC+01:00"


def fixed_zone(name: str) -> tzinfo:
    """Of an abbreviation that stands beside one time. Raises KeyError."""
    return timezone(timedelta(hours=OFFSETS_H[name.upper()]))


def spaced(header: str) -> str:
    """Such as "Hour UTC", from "HourUTC" or "hour_UTC"."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})|_", " ", header)


def named_zone(text: str, site_zone: tzinfo, times: Sequence[datetime] = ()) -> tzinfo | None:
    """The clock that `text` names for these times, if it names one. Raises ValueError."""
    if found := _IANA.search(text):
        for key in (found[0], found[0].title()):
            with suppress(KeyError, ValueError, OSError):
                return ZoneInfo(key)
        raise ValueError(f"{found[0]!r} is not a time zone. {_CURE}")
    words = spaced(text).upper()
    if (found := _OFFSET.search(words)) and int(found[2]) <= 14:
        size = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(size if found[1] == "+" else -size)
    for phrase, short in _SPELT_OUT.items():
        words = re.sub(rf"\b({phrase})\b", short, words, flags=re.I)
    # Two letters count only at the end: "Date et heure" is not on Eastern time.
    names = re.findall(r"\b(?:[A-Z]{3,}\b|[A-Z]{2}\b(?! (?!TIME)\w))", words)
    if summer := next((name for name in names if name in _SUMMER), None):
        return ZoneInfo(_SUMMER[summer])
    if "UTC" in names or "GMT" in names or words.strip() == "Z" or words.endswith("(Z)"):
        return UTC
    for name in names:
        if name in (*OFFSETS_H, *_WINTER, *_SHARED_NAMES) or name in _own_names(site_zone):
            return _standard_or_changing(name, site_zone, times)
    if unknown := re.search(r"[(\[](?!DST|START|LST)([A-Z]{2,4}T)[)\]]", text):
        raise ValueError(f"the time zone {unknown[1]} is not known. {_CURE}")
    return None


def _own_names(zone: tzinfo) -> dict[str | None, timedelta | None]:
    moments = [datetime(2025, month, 15, tzinfo=zone) for month in (1, 7)]
    return {moment.tzname(): moment.utcoffset() for moment in moments}


def _standard_or_changing(name: str, site_zone: tzinfo, times: Sequence[datetime]) -> tzinfo:
    """A name for winter time is also used, loosely, for the clock that changes."""
    wall = [moment for moment in times if moment.tzinfo is None]
    if _WINTER.get(name, "").startswith("Europe"):
        # Exchanges write CET all year round.
        return ZoneInfo(_WINTER[name])
    if (offset := _own_names(site_zone).get(name)) is not None:
        if any(site_zone.utcoffset(moment) != offset for moment in wall):
            if any(is_skipped(moment, site_zone) for moment in wall):
                return timezone(offset)
            raise ValueError(
                f"{name} may mean the same offset all year, or the clock that changes in summer. "
                f"Write {timezone(offset)} or {site_zone} in its place"
            )
        return timezone(offset)
    if name in _SHARED_NAMES:
        raise ValueError(f"{name} is the name of several time zones. {_CURE}")
    return fixed_zone(name)
