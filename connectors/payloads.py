"""Decode the values, times and qualities in MQTT payloads. A bad one raises ValueError."""

import json
import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from connectors.times import parse_timestamp

MAX_PAYLOAD_BYTES = 2**20
MAX_NESTING = 20

_SWITCH_WORDS = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_GOOD_OPC_QUALITY = 192
_SECONDS_PER = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_EPOCH_RANGE_S = (1e8, 7e9)  # 1973 to 2191: narrower than a factor of 1000, so the unit is plain
# OPC UA's names, alone or as Telegraf words them: "OK (0x0)", "... StatusGood (0x0)".
_GOOD_OPC_UA = re.compile(
    r"(?:(?:.*\s)?Status)?Good(?:_?[A-Z][A-Za-z]+)?(?: \(0x0*[0-9A-Fa-f]{1,7}\))?|OK \(0x0+\)"
)
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*+"?', re.DOTALL)


@dataclass(frozen=True, slots=True)
class Sample:
    value: float | None  # None where the sender says that it has no value
    time: datetime | None = None
    good: bool = True


def decode_text(payload: bytes) -> str:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"the payload is over the limit of {MAX_PAYLOAD_BYTES} bytes")
    try:
        return payload.decode("utf-8-sig").strip(" \t\r\n\0")
    except UnicodeDecodeError:
        raise ValueError("the payload is not UTF-8 text") from None


def decode_json(payload: bytes) -> Any:
    text = decode_text(payload)
    if text.count("[") + text.count("{") > MAX_NESTING:
        depth = 0
        for bracket in re.findall(r"[\[\]{}]", _JSON_STRING.sub("", text)):
            if (depth := depth + (1 if bracket in "[{" else -1)) > MAX_NESTING:
                raise ValueError(f"the payload is nested deeper than the limit of {MAX_NESTING}")
    try:
        return json.loads(text)
    except ValueError as error:
        raise ValueError(f"the payload is not JSON ({error})") from None


def decode_object(payload: bytes) -> dict[str, Any]:
    if not isinstance(document := decode_json(payload), dict):
        raise ValueError("the payload is not a JSON object")
    return document


def make_sample(value: Any, time: Any, quality: Any, time_unit: str | None = None) -> Sample:
    number = None if value is None else to_number(value)
    moment = None if time is None else to_time(time, time_unit)
    return Sample(number, moment, number is not None and is_good(quality))


def to_number(value: Any) -> float:
    if isinstance(value, str):
        value = _SWITCH_WORDS.get(value.strip().lower(), value)
    try:
        if math.isfinite(number := float(value)) and "_" not in str(value):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{brief(value)} is not a finite number")


def to_time(value: Any, unit: str | None = None) -> datetime:
    """ISO text with an offset, or a count since 1970 whose unit, if not given, its size shows."""
    if isinstance(value, str) and not re.fullmatch(r"\d+(\.\d+)?", value):
        return parse_timestamp(value, None)
    count = to_number(value)
    for scale in _SECONDS_PER.values() if unit is None else [_SECONDS_PER[unit]]:
        if _EPOCH_RANGE_S[0] < count * scale < _EPOCH_RANGE_S[1]:
            return datetime.fromtimestamp(count * scale, UTC)
    raise ValueError(f"{brief(value)} is not a time" + (f" in {unit} since 1970" if unit else ""))


def is_good(quality: Any) -> bool:
    """Absent, true, "good", OPC's 192 or OPC UA's Good. Anything else, even uncertain, is unusable."""
    if isinstance(quality, str):
        text = quality.strip()[-200:]
        words = ("good", "ok", "true", str(_GOOD_OPC_QUALITY))
        return text.lower() in words or bool(_GOOD_OPC_UA.fullmatch(text))
    return quality is None or quality is True or bool(quality == _GOOD_OPC_QUALITY)


def brief(value: Any, most: int = 60) -> str:
    """A sender's value, safe and short enough for one log line."""
    text = ascii(value)
    return text if len(text) <= most else f"{text[:most]}..."
