"""Pick tagged values out of the payloads that gateways publish. A bad payload raises ValueError.

Values are left as they came, since a message may carry text and other tags that nobody wants.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from connectors.payloads import (
    Sample,
    brief,
    decode_json,
    decode_object,
    decode_text,
    make_sample,
    to_number,
)

Format = Literal["plain", "json", "kepware", "ignition", "telegraf", "sitewise", "sparkplug"]


@dataclass(frozen=True, slots=True)
class Record:
    tag: str | None
    value: Any
    time: Any = None
    quality: Any = None
    time_unit: str | None = None  # None: its size shows it
    labels: Mapping[str, str] = field(default_factory=dict)

    def sample(self, time_unit: str | None = None) -> Sample:
        return make_sample(self.value, self.time, self.quality, time_unit or self.time_unit)


@dataclass(frozen=True)
class JsonPaths:
    """Dotted paths such as "data.values.0.v". With `records`, the rest start at each entry there."""

    value: str = "value"
    time: str | None = None
    quality: str | None = None
    tag: str | None = None
    records: str | None = None


def decode_records(name: Format, payload: bytes, paths: JsonPaths) -> list[Record]:
    return list(_by_paths(payload, paths) if name == "json" else _PRESETS[name](payload))


def _plain(payload: bytes) -> Iterator[Record]:
    if not (text := decode_text(payload)).startswith("{"):
        yield Record(None, text.strip('"'))
        return
    document = decode_object(payload)
    yield Record(None, _follow(document, "value"), document.get("time"), document.get("quality"))


def _by_paths(payload: bytes, paths: JsonPaths) -> Iterator[Record]:
    document = decode_json(payload)
    for entry in [document] if paths.records is None else _entries(document, paths.records):
        time, quality, tag = (
            p and _follow(entry, p) for p in (paths.time, paths.quality, paths.tag)
        )
        yield Record(None if tag is None else str(tag), _follow(entry, paths.value), time, quality)


def _kepware(payload: bytes) -> Iterator[Record]:
    """The message's own timestamp is when it was sent, which for a buffered value is much later."""
    for entry in _entries(decode_object(payload), "values"):
        tag, value = str(_follow(entry, "id")), _follow(entry, "v")
        yield Record(tag, value, entry.get("t"), entry.get("q"), "ms")


def _ignition(payload: bytes) -> Iterator[Record]:
    """One tag from the UNS transmitter, or Sparkplug metrics as the cloud injectors render them."""
    document = decode_object(payload)
    is_batch = isinstance(document.get("payload"), dict)
    for entry in _entries(document, "payload.metrics") if is_batch else [document]:
        quality = entry.get("qualityCode", entry.get("quality"))
        if isinstance(properties := entry.get("properties"), dict) and "Quality" in properties:
            stated = properties["Quality"]
            quality = stated.get("value", 0) if isinstance(stated, dict) else stated
        value = entry.get("value") if is_batch else _follow(entry, "value")
        tag = None if entry.get("name") is None else str(entry["name"])
        yield Record(tag, value, entry.get("timestamp"), quality, "ms")


def _sitewise(payload: bytes) -> Iterator[Record]:
    document = decode_object(payload)
    tag = str(_follow(document, "payload.propertyId"))
    labels = {"asset": str(_follow(document, "payload.assetId"))}
    for entry in _entries(document, "payload.values"):
        if not isinstance(held := _follow(entry, "value"), dict):
            raise ValueError('"value" is not an object')
        value = next((v for kind, v in held.items() if kind != "nullValue"), None)
        time_s = to_number(_follow(entry, "timestamp.timeInSeconds"))
        time_s += to_number(entry["timestamp"].get("offsetInNanos", 0)) / 1e9
        yield Record(tag, value, time_s, entry.get("quality"), "s", labels)


def _telegraf(payload: bytes) -> Iterator[Record]:
    """JSON or line protocol. A tag is "measurement.field", and Telegraf's own tags are labels."""
    if not (text := decode_text(payload)).startswith("{"):
        for line in text.split("\n"):
            if line.strip() and not line.lstrip().startswith("#"):
                yield from _line_protocol(line.strip())
        return
    document = decode_object(payload)
    for metric in _entries(document, "metrics") if "metrics" in document else [document]:
        fields, tags = _follow(metric, "fields"), metric.get("tags") or {}
        if not (isinstance(fields, dict) and isinstance(tags, dict)):
            raise ValueError('"fields" and "tags" should be objects')
        labels = {key: str(value) for key, value in tags.items()}
        for name, value in fields.items():
            tag = f"{_follow(metric, 'name')}.{name}"
            yield Record(tag, value, metric.get("timestamp"), labels=labels)


_NAME = r"(?:[^\\,= ]|\\.)++"
_FIELD = rf'({_NAME})=("(?:[^"\\]|\\.)*+"|[^", ]++)'
_LINE = re.compile(
    rf"(?P<name>(?:[^\\, ]|\\.)++)(?P<tags>(?:,{_NAME}={_NAME})*+) +"
    rf"(?P<fields>{_FIELD}(?:,{_FIELD})*+)(?: +(?P<time>\d+))?"
)


def _line_protocol(line: str) -> Iterator[Record]:
    def unescaped(text: str) -> str:
        return re.sub(r"\\([,= ])", r"\1", text)

    if not (found := _LINE.fullmatch(line)):
        raise ValueError(f"{brief(line)} is not line protocol")
    pairs = re.findall(f",({_NAME})=({_NAME})", found["tags"])
    labels = {unescaped(key): unescaped(value) for key, value in pairs}
    for name, text in re.findall(_FIELD, found["fields"]):
        value = {"t": "true", "f": "false"}.get(text.lower(), re.sub(r"(?<=\d)[iu]$", "", text))
        tag = f"{unescaped(found['name'])}.{unescaped(name)}"
        yield Record(tag, value.strip('"'), found["time"], labels=labels)


def _follow(document: Any, path: str) -> Any:
    """A key may itself hold dots, so the whole of the remaining path is tried first."""
    here, rest = document, path.removeprefix("$").lstrip(".")
    while rest:
        if isinstance(here, dict) and rest in here:
            return here[rest]
        key, _, rest = rest.partition(".")
        if isinstance(here, dict) and key in here:
            here = here[key]
        elif isinstance(here, list) and key.isdecimal() and int(key) < len(here):
            here = here[int(key)]
        else:
            raise ValueError(f'the payload has no "{path}"')
    return here


def _entries(document: Any, path: str) -> list[dict[str, Any]]:
    entries = _follow(document, path)
    if not (isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
        raise ValueError(f'"{path}" is not a list of objects')
    return entries


_PRESETS: dict[str, Callable[[bytes], Iterator[Record]]] = {
    "plain": _plain,
    "kepware": _kepware,
    "ignition": _ignition,
    "sitewise": _sitewise,
    "telegraf": _telegraf,
}
