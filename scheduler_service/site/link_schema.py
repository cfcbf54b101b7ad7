"""The keys of the site file that say how to reach the outside world."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from connectors.formats import Format
from connectors.settings import Seconds, Table
from connectors.times import HOUR_S
from connectors.topics import check_filter
from scheduler_service.site.opcua import Node


def _topic_prefix(text: str) -> str:
    if not text.strip("/") or re.search(r"[#+\x00-\x1f]|^\$", text):
        raise ValueError('should be a topic without # or +, like "pump-scheduler/north"')
    return text.rstrip("/")


def _address(text: str) -> str:
    found = re.fullmatch(r"(\[[0-9a-fA-F:]+\]|[\w.-]+):(\d{1,5})", text)
    if not found or int(found[2]) > 65535:
        raise ValueError('should be a host and port, like "127.0.0.1:8080"')
    return text


def _host(text: str) -> str:
    if not re.fullmatch(r"[\w.-]+|[0-9a-fA-F]*:[0-9a-fA-F]*:[\w:.%]*", text):
        raise ValueError(
            "should be a name or an address alone. port and tls have keys of their own"
        )
    return text


def _url(text: str) -> str:
    if not re.fullmatch(r"https?://(\[[0-9a-fA-F:]+\]|[\w.-]+)(:\d{1,5})?(/[\w./-]*)?", text):
        raise ValueError('should be like "http://127.0.0.1:8086", without a password in it')
    return text.rstrip("/")


Address = Annotated[str, AfterValidator(_address)]
SparkplugId = Annotated[str, Field(pattern=r"^[^/+#{}\x00]+$")]


class Mqtt(Table):
    host: Annotated[str, AfterValidator(_host)] = "127.0.0.1"
    port: int | None = Field(None, ge=1, le=65535)
    prefix: Annotated[str, AfterValidator(_topic_prefix)] | None = None
    username: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    tls: bool = False
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None


class Sparkplug(Table):
    group: SparkplugId
    node: SparkplugId


class InfluxDb(Table):
    url: Annotated[str, AfterValidator(_url)] = "http://127.0.0.1:8086"
    database: str = Field(min_length=1)
    username: str | None = None
    password_env: str | None = None
    password_file: str | None = None
    token_env: str | None = None
    token_file: str | None = None
    ca_file: str | None = None
    outbox_points: int = Field(1_000_000, ge=1)


class Historian(Table):
    """Where the site's own historian keeps a sensor's raw values."""

    measurement: str
    field: str = "value"
    tags: dict[str, str] = Field(default_factory=dict)


class Sensor(Table):
    level: str | None = None
    pressure: str | None = None
    flow: str | None = None
    pump: str | None = None
    power: str | None = None
    speed: str | None = None
    valve: str | None = None
    node: Node | None = None
    topic: Annotated[str, AfterValidator(check_filter)] | None = None
    format: Format = "plain"
    tag: str | None = None
    labels: dict[str, str] = Field(default_factory=dict)
    value_path: str | None = None
    time_path: str | None = None
    quality_path: str | None = None
    tag_path: str | None = None
    records_path: str | None = None
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    unit: str | None = None
    scale: float = 1.0
    offset: float = 0.0
    is_elevation: bool = Field(False, alias="elevation")
    on_change: bool = False
    max_silence_s: Seconds = Field(12 * HOUR_S, alias="max_silence")
    trust_retained: bool | None = None
    history: Historian | None = None
