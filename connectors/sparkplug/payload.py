"""The part of the Sparkplug B payload that carries plain values, from the specification's numbers."""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from connectors.payloads import MAX_NESTING, MAX_PAYLOAD_BYTES

BIRTH_SEQUENCE = "bdSeq"
REBIRTH = "Node Control/Rebirth"


class DataType(IntEnum):
    INT8 = 1
    INT16 = 2
    INT32 = 3
    INT64 = 4
    FLOAT = 9
    DOUBLE = 10
    BOOLEAN = 11
    STRING = 12
    DATETIME = 13


_SIGNED_BITS: dict[int | None, int] = {1: 8, 2: 16, 3: 32, 4: 64}
_VALUES = {
    "int": "uint32",
    "long": "uint64",
    "float": "float",
    "double": "double",
    "boolean": "bool",
    "string": "string",
}
_HOLDERS = {
    DataType.INT32: "int", DataType.INT64: "long", DataType.DATETIME: "long", DataType.FLOAT: "float",
    DataType.DOUBLE: "double", DataType.BOOLEAN: "boolean", DataType.STRING: "string",
}  # fmt: skip
# Fields by number: a name and a type, which is a list for a repeated field.
_SCHEMA: dict[str, dict[int, tuple[str, str | list[str]]]] = {
    "Payload": {
        1: ("timestamp", "uint64"), 2: ("metrics", ["Metric"]), 3: ("seq", "uint64"),
        4: ("uuid", "string"), 5: ("body", "bytes"),
    },
    "Metric": {
        1: ("name", "string"), 2: ("alias", "uint64"), 3: ("timestamp", "uint64"),
        4: ("datatype", "uint32"), 5: ("is_historical", "bool"), 6: ("is_transient", "bool"),
        7: ("is_null", "bool"), 9: ("properties", "PropertySet"), 18: ("template", "Template"),
        **dict(enumerate(_VALUES.items(), start=10)),
    },
    "Template": {2: ("metrics", ["Metric"]), 5: ("is_definition", "bool")},
    "PropertySet": {1: ("keys", ["string"]), 2: ("values", ["PropertyValue"])},
    "PropertyValue": {1: ("type", "uint32"), **dict(enumerate(_VALUES.items(), start=3))},
}  # fmt: skip


def _build_payload_class() -> Any:
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", syntax="proto2")
    for message_name, fields in _SCHEMA.items():
        message = file.message_type.add(name=message_name)
        for number, (name, kind) in fields.items():
            label = "LABEL_OPTIONAL" if isinstance(kind, str) else "LABEL_REPEATED"
            kind = kind if isinstance(kind, str) else kind[0]
            typing = {"type": f"TYPE_{kind.upper()}"}
            if kind in _SCHEMA:
                typing = {"type": "TYPE_MESSAGE", "type_name": f".{kind}"}
            message.field.add(name=name, number=number, label=label, **typing)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


_Payload = _build_payload_class()


@dataclass(frozen=True)
class Metric:
    name: str | None
    value: Any = None  # None is null; an integer is as on the wire, see `signed`
    datatype: int | None = None
    alias: int | None = None
    time_ms: int | None = None
    quality: Any = None
    is_historical: bool = False
    is_transient: bool = False
    members: tuple["Metric", ...] | None = None  # of a template instance


@dataclass(frozen=True)
class Payload:
    time_ms: int | None
    sequence: int | None
    metrics: tuple[Metric, ...]


def decode(data: bytes) -> Payload:
    """Raises ValueError."""
    message = _parse(data)
    if message.uuid == "SPBV1.0_COMPRESSED":
        try:  # with this window size zlib tells GZIP from DEFLATE by itself
            message = _parse(zlib.decompressobj(47).decompress(message.body, MAX_PAYLOAD_BYTES + 1))
        except zlib.error:
            raise ValueError("the compressed body is damaged") from None
    metrics = tuple(_read_metrics(message.metrics, 0))
    return Payload(_optional(message, "timestamp"), _optional(message, "seq"), metrics)


def encode(payload: Payload) -> bytes:
    message = _Payload(timestamp=payload.time_ms, seq=payload.sequence)
    for metric in payload.metrics:
        written = message.metrics.add(
            name=metric.name, alias=metric.alias, datatype=metric.datatype
        )
        written.timestamp = metric.time_ms or payload.time_ms or 0
        if metric.is_historical:
            written.is_historical = True
        if metric.quality is not None:
            written.properties.keys.append("Quality")
            written.properties.values.add(type=DataType.INT32, int=metric.quality)
        if metric.value is None:
            written.is_null = True
        else:
            setattr(written, _HOLDERS[DataType(metric.datatype or DataType.DOUBLE)], metric.value)
    return bytes(message.SerializeToString())


def signed(value: Any, datatype: int | None) -> Any:
    """Senders pad a negative Int8 or Int16 to different widths, so only its own bits count."""
    if (bits := _SIGNED_BITS.get(datatype)) is None or type(value) is not int:
        return value
    value &= (1 << bits) - 1
    return value - (1 << bits) * (value >> bits - 1)


def _parse(data: bytes) -> Any:
    if len(data) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"the payload is over the limit of {MAX_PAYLOAD_BYTES} bytes")
    try:
        return _Payload.FromString(data)
    except DecodeError:
        raise ValueError("the payload is not Sparkplug B") from None


def _optional(message: Any, name: str) -> Any:
    """Zero is a real alias and a real sequence number, so presence is what counts."""
    return getattr(message, name) if message.HasField(name) else None


def _value(message: Any) -> Any:
    return next((getattr(message, name) for name in _VALUES if message.HasField(name)), None)


def _read_metrics(metrics: Iterable[Any], depth: int) -> Iterator[Metric]:
    if depth > MAX_NESTING:
        raise ValueError(f"templates are nested deeper than the limit of {MAX_NESTING}")
    for metric in metrics:
        if metric.template.is_definition:
            continue
        properties = dict(zip(metric.properties.keys, metric.properties.values, strict=False))
        has_members = metric.HasField("template")
        yield Metric(
            name=_optional(metric, "name") or None,
            value=None if metric.is_null else _value(metric),
            datatype=_optional(metric, "datatype"),
            alias=_optional(metric, "alias"),
            time_ms=_optional(metric, "timestamp"),
            quality=_value(properties["Quality"]) or 0 if "Quality" in properties else None,
            is_historical=metric.is_historical,
            is_transient=metric.is_transient,
            members=tuple(_read_metrics(metric.template.metrics, depth + 1))
            if has_members
            else None,
        )
