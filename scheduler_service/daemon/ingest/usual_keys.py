"""Recognise a reading's time, quality and unit under the names that senders usually give them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from connectors.payloads import brief, is_good, to_time

# Spelt as `folded` leaves them. When the value was measured comes before when it was sent.
_TIMES = (
    "time", "sourcetimestamp", "sourcetime", "sourcets", "measuredat", "measurementtime",
    "sampledat", "sampletime", "observedat", "observationtime", "recordedat", "readat",
    "readingtime", "eventtime", "devicetime", "timestamp", "ts", "tst", "datetime", "t", "epoch",
    "unix", "unixtime", "utc", "lastupdated", "lastupdate", "updatedat", "updated", "lastseen",
    "createdat", "created", "servertimestamp", "servertime", "sentat", "publishedat",
    "receivedat", "date", "dt", "at", "when", "zeit", "zeitstempel",
)  # fmt: skip
_MAYBE_TIMES = ("t", "dt", "at", "when", "updated", "created", "utc")  # "t" is also a temperature
_TIME_SUFFIX = re.compile(r"(?:utc|iso|unix|epoch|ms|millis|us|ns|s|sec|seconds)$")
_QUALITIES = ("quality", "q", "qual", "qualitycode", "qualityflag", "dataquality", "opcquality")
_STATUSES = ("status", "state", "statuscode", "sensorstatus", "health", "flag", "qc", "validity")
_GOOD_IF_TRUE = ("valid", "isvalid", "good", "isgood", "ok", "online", "connected")
_BAD_IF_TRUE = ("bad", "isbad", "invalid", "error", "err", "fault", "stale", "isstale")
_UNITS = ("unit", "units", "uom", "engunit", "engunits", "unitofmeasurement")

_SOUND = ("valid", "normal", "online", "connected", "healthy", "success", "active", "200")
_UNSOUND = re.compile(
    "bad|uncertain|invalid|error|fault|fail|stale|offline|disconnect|time.?out|unknown|"
    "unavailable|suspect|questionable|substitut|out.?of|not.?(?:ok|good|valid|conn)|^nok$",
    re.IGNORECASE,
)
# These describe the plant, and not the reading.
_PLANT_STATES = (
    "on", "off", "running", "run", "stopped", "stop", "idle", "standby", "auto", "manual", "open",
    "closed", "filling", "draining", "full", "empty", "high", "low",
)  # fmt: skip
_NO = ("", "0", "false", "no", "none", "ok")
_UA_NOT_GOOD = 0x40000000  # OPC UA's Uncertain and Bad codes start here


@dataclass
class Stated:
    """What an object says about the value in it."""

    time: Any = None
    good: bool | None = None
    unit: str | None = None
    doubt: str | None = None  # why the quality cannot be told
    understood: set[str] = field(default_factory=set)  # keys


@lru_cache(maxsize=256)
def _folded(key: str) -> str:
    return re.sub(r"[^a-z0-9]", "", key.lower())


def folded(key: str) -> str:
    """Without case or punctuation, so that timeStamp, time_stamp and @timestamp are alike."""
    return _folded(key[:40])


def is_unsound(text: Any) -> bool:
    return isinstance(text, str) and not is_good(text) and bool(_UNSOUND.search(text[:300]))


def read_keys(entry: Mapping[str, Any], value: Any) -> Stated:
    """`entry` holds the keys beside `value`. One bad quality among several makes it bad."""
    stated, times = Stated(), []
    for key, held in entry.items():
        name = folded(key)
        if (stem := name if name in _TIMES else _TIME_SUFFIX.sub("", name)) in _TIMES:
            if stem in _MAYBE_TIMES and not _is_time(held):
                continue
            times += [] if held is None else [(_TIMES.index(stem), held)]
        elif name in _UNITS and isinstance(held, str):
            stated.unit = held
        else:
            try:
                good = _verdict(name, held, value)
            except ValueError:
                stated.doubt = (
                    f"it is unclear whether {brief(key)}: {brief(held)} means good. Send "
                    '"quality": "good", or ignore it with format = "json" and quality_path = ""'
                )
            else:
                if good is None:
                    continue
                stated.good = good and stated.good is not False
        stated.understood.add(key)
    stated.time = min(times, key=lambda each: each[0])[1] if times else None
    return stated


def _is_time(held: Any) -> bool:
    """A date without a zone counts too, so that it is refused and not passed over."""
    try:
        to_time(held)
    except ValueError:
        return isinstance(held, str) and bool(re.match(r"\d+[-/.]\d+[-/.]\d+", held))
    return True


def _verdict(name: str, held: Any, value: Any) -> bool | None:
    """Whether the key calls the reading good; None if it is about something else.

    Raises ValueError if it could be read either way.
    """
    if isinstance(held, dict) and name in (*_QUALITIES, *_STATUSES):
        inner = {folded(key): each for key, each in held.items()}
        key = next((k for k in ("name", "symbol", "value", "code") if k in inner), None)
        if key is None:
            raise ValueError
        held = inner[key]
    text = str(held).strip().lower()
    if name == "q" and isinstance(held, float) and not held.is_integer():
        return None  # a flow
    if name in _QUALITIES:
        return is_good(held)
    if name in _GOOD_IF_TRUE:
        return held is None or text in ("true", "1", "yes")
    if name in _BAD_IF_TRUE:
        return not held or text in _NO
    if name not in _STATUSES:
        return None
    if name == "statuscode" and (text in ("0", "0x0", "0x00000000")):
        return True
    if is_good(held) or text in _SOUND:
        return True
    if is_unsound(held) or (text.isdecimal() and len(text) > 9 and float(text) >= _UA_NOT_GOOD):
        return False
    if name == "state" or text in ("", *_PLANT_STATES) or (value in (0, 1) and held == value):
        return None
    raise ValueError
