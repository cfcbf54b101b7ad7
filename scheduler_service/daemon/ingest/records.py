"""A payload's records, each with all that the payload says about it. A bad one raises ValueError."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, islice
from typing import Any

from connectors.formats import Format, JsonPaths, Record, decode_records
from connectors.payloads import Sample, decode_json, decode_text, is_good
from scheduler_service.daemon.ingest.usual_keys import folded, is_unsound, read_keys

# Where a preset's entries lie, and the keys of an entry that the preset reads or knows.
_PRESETS: dict[Format, tuple[str | None, tuple[str, ...]]] = {
    "plain": (None, ("value",)),
    "kepware": ("values", ("id", "v", "t", "q")),
    "ignition": (
        "payload.metrics",
        ("name", "value", "dataType", "timestamp", "quality", "qualityCode", "properties"),
    ),
}
_MOST_SHARED_KEYS = 30
_BAD_OPC_CODES = {str(code) for code in (*range(0, 32, 4), 64, 68, 80, 84, 88, 500)}


@dataclass(frozen=True, slots=True)
class Described:
    record: Record
    unit: str | None = None
    doubt: str | None = None
    ignored_keys: tuple[str, ...] = ()
    is_lone_fault: bool = False  # a bad quality that came in place of the value

    def sample(self, time_unit: str | None = None) -> Sample:
        """Raises ValueError."""
        if self.doubt is not None:
            raise ValueError(self.doubt)
        return self.record.sample(time_unit)


def read_records(name: Format, payload: bytes, paths: JsonPaths) -> list[Described]:
    records = decode_records(name, payload, paths)
    if name == "telegraf":
        # The fields of one point share one mapping of labels.
        points = groupby(records, key=lambda record: id(record.labels))
        return [each for _, fields in points for each in _with_point_quality(list(fields))]
    if name == "sitewise" or (name == "plain" and not decode_text(payload).startswith("{")):
        return [Described(record) for record in records]
    document = decode_json(payload)
    if name == "json":
        place, named = paths.records, (paths.value, paths.time, paths.quality, paths.tag)
        known = tuple(_bare(path) for path in named if path)
    else:
        place, known = _PRESETS[name]
    if name == "ignition" and not isinstance(document.get("payload"), dict):
        place = None
    *around, entries = [[document]] if place is None else _trail(document, place)
    if name == "json" and place is not None:
        # A batch may state its time and quality once, for all of its entries.
        known += (_bare(place),)
        shared = {k: v for part in around if isinstance(part, dict) for k, v in part.items()}
        shared = dict(islice(shared.items(), _MOST_SHARED_KEYS))
        entries = [shared | entry for entry in entries]
    return [
        _describe(record, entry, paths, known)
        for record, entry in zip(records, entries, strict=True)
    ]


def _describe(record: Record, entry: Any, paths: JsonPaths, known: tuple[str, ...]) -> Described:
    """Fill in what the format left open, from the keys beside the value or further out."""
    taken = {part for path in known for part in (path, *path.split("."))}
    beside: dict[str, Any] = {}
    for holder in _trail(entry, paths.value)[:-1]:
        if isinstance(holder, dict):
            beside |= {key: held for key, held in holder.items() if key not in taken}
    stated = read_keys(beside, record.value)
    # A path that the site gives is the only source, and an empty one means that there is none.
    time, quality, doubt = record.time, record.quality, None
    if time is None and paths.time is None:
        time = stated.time
    if paths.quality is None and is_good(quality):
        is_settled = quality is not None or stated.good is not None
        quality, doubt = stated.good, None if is_settled else stated.doubt
    filled = Record(
        record.tag,
        record.value,
        None if paths.time == "" else time,
        None if paths.quality == "" else quality,
        None if record.time is None else record.time_unit,
        record.labels,
    )
    ignored = tuple(key for key in beside if key not in stated.understood)
    return Described(filled, stated.unit, doubt, ignored)


def _with_point_quality(fields: list[Record]) -> Iterator[Described]:
    """Telegraf's OPC UA inputs put a Quality field beside the value, which a processor may make a tag."""
    names = [(record.tag or "").rpartition(".")[2] for record in fields]
    stated = [*zip(names, (r.value for r in fields), strict=True), *fields[0].labels.items()]
    faults = {folded(name) for name, held in stated if _is_fault(folded(name), held)}
    has_value = any(folded(name) not in (*faults, "datatype") for name in names)
    for name, record in zip(names, fields, strict=True):
        own = folded(name)
        if (faults - {own}) & {"quality", "status", "statuscode", f"{own}quality", f"{own}status"}:
            yield Described(Record(record.tag, None, record.time, False, None, record.labels))
        else:
            yield Described(record, is_lone_fault=own in faults and not has_value)


def _is_fault(name: str, held: Any) -> bool:
    if name.endswith(("status", "statuscode")):
        return is_unsound(held)
    if not name.endswith("quality"):
        return False
    try:
        number = float(held)
    except (TypeError, ValueError, OverflowError):
        return not is_good(held)
    # Any other number is a measurement, such as a radio's signal quality.
    return f"{number:g}" in _BAD_OPC_CODES or number >= 2**30


def _bare(path: str) -> str:
    return path.removeprefix("$").lstrip(".")


def _trail(document: Any, path: str) -> list[Any]:
    """The document and each part of it along a dotted path, ending in None if the path breaks off."""
    trail, rest = [document], _bare(path)
    while rest:
        here = trail[-1]
        key, _, rest = (
            (rest, "", "") if isinstance(here, dict) and rest in here else rest.partition(".")
        )
        if isinstance(here, list) and key.isdecimal() and int(key) < len(here):
            trail.append(here[int(key)])
        elif isinstance(here, dict) and key in here:
            trail.append(here[key])
        else:
            return [*trail, None]
    return trail
