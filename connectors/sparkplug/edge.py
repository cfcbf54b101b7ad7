"""An edge node, through which a SCADA host sees values as tags."""

import threading
import time
from contextlib import suppress
from typing import Any

from connectors.mqtt import Broker, Message, MqttLink
from connectors.sparkplug.payload import (
    BIRTH_SEQUENCE,
    REBIRTH,
    DataType,
    Metric,
    Payload,
    decode,
    encode,
)
from connectors.sparkplug.topics import NAMESPACE

_BIRTH_EVERY_S = 1.0


class EdgeNode:
    """It needs a connection of its own, because its death certificate is that connection's will."""

    def __init__(self, broker: Broker, client_id: str, group: str, node: str) -> None:
        self._topic = f"{NAMESPACE}/{group}/{{}}/{node}".format
        self._tags: dict[str, Metric] = {}
        self._changed: dict[str, Metric] = {}
        self._birth_number, self._sequence = -1, 0
        self._born_at = -_BIRTH_EVERY_S
        self._needs_birth = threading.Event()
        self.link = MqttLink(
            broker,
            client_id,
            [self._topic("NCMD")],
            self._hear,
            self._needs_birth.set,
            self._next_will,
        )

    def set(self, name: str, datatype: DataType, value: Any) -> None:
        if name not in self._tags:
            self._needs_birth.set()  # a host knows only the tags of the last birth
        if (metric := Metric(name, value, datatype)) != self._tags.get(name):
            self._tags[name] = self._changed[name] = metric

    def flush(self) -> None:
        """Publish what changed as one message, so that a value and its expiry arrive together."""
        if not self.link.connected:
            return
        if self._needs_birth.is_set():
            if time.monotonic() - self._born_at >= _BIRTH_EVERY_S:
                self._needs_birth.clear()
                self._born_at, self._sequence = time.monotonic(), 0
                rebirth = Metric(REBIRTH, False, DataType.BOOLEAN)
                self._publish("NBIRTH", (self._birth_metric(), rebirth, *self._tags.values()))
        elif self._changed:
            self._publish("NDATA", tuple(self._changed.values()))

    def _publish(self, kind: str, metrics: tuple[Metric, ...]) -> None:
        payload = Payload(round(time.time() * 1000), self._sequence, metrics)
        self.link.publish(self._topic(kind), encode(payload), qos=0)
        self._sequence, self._changed = (self._sequence + 1) % 256, {}

    def _birth_metric(self) -> Metric:
        return Metric(BIRTH_SEQUENCE, self._birth_number, DataType.INT64)

    def _next_will(self) -> Message:
        self._birth_number = (self._birth_number + 1) % 256
        self._needs_birth.set()
        payload = Payload(round(time.time() * 1000), None, (self._birth_metric(),))
        return Message(self._topic("NDEATH"), encode(payload))

    def _hear(self, message: Message) -> None:
        with suppress(ValueError):
            if any(m.name == REBIRTH and m.value for m in decode(message.payload).metrics):
                self._needs_birth.set()
