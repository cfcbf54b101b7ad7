"""A connection to an MQTT broker that mends itself and says plainly what is wrong."""

import logging
import math
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from connectors.errors import list_some

log = logging.getLogger(__name__)

_ANSWER_WITHIN_S = 5.0
_RETRY_S = (0.25, 5.0)
_UNTRIED = "has not answered yet"
_KEEPALIVE_S = 30
_MAX_PACKET_BYTES = 16 * 2**20
_MOST_QUEUED, _MOST_IN_FLIGHT = 5000, 20
_FILTERS_PER_SUBSCRIBE = 8  # AWS IoT Core hangs up on more
# MQTT's largest window. Unasked, Mosquitto sends 20 ahead, queues 1,000 and drops the rest.
_MOST_UNACKNOWLEDGED = 2**16 - 1
_HEADER_BYTES = 10  # at most, around a topic and its payload


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class Message:
    topic: str
    payload: bytes
    retained: bool = False


class _Refused(Exception):
    def __init__(self, text: str, may_be_version: bool = False) -> None:
        super().__init__(text)
        self.may_be_version = may_be_version


class MqttLink:
    """Each connection gets a new client, so nothing queued on an old one is ever sent late."""

    def __init__(
        self,
        broker: Broker,
        client_id: str = "",
        topics: Sequence[str] = (),
        on_message: Callable[[Message], None] = lambda message: None,
        on_connect: Callable[[], None] = lambda: None,
        make_will: Callable[[], Message | None] = lambda: None,
    ) -> None:
        self._broker, self._client_id, self._topics = broker, client_id, topics
        self._on_message, self._on_connect, self._make_will = on_message, on_connect, make_will
        self._will: Message | None = None
        self.problem: str | None = _UNTRIED  # follows "the broker at host:port"
        self.denied_topics: set[str] = set()
        self.oversized_topics: set[str] = set()
        # paho heeds neither of these limits, and a broker hangs up on whoever passes them.
        self._most_bytes, self._most_in_flight = math.inf, _MOST_IN_FLIGHT
        self._client: paho.Client | None = None
        self._in_flight: dict[int, str | ReasonCode] = {}  # a topic, or an answer that outran it
        self._flight_lock = threading.Lock()
        self._lost = threading.Event()
        self._closing = threading.Event()
        self._supervisor = threading.Thread(target=self._supervise, name="mqtt", daemon=True)

    @property
    def connected(self) -> bool:
        return self._client is not None and not self._lost.is_set()

    @property
    def has_failed(self) -> bool:
        return self.problem not in (None, _UNTRIED)

    def start(self) -> None:
        self._supervisor.start()

    def publish(self, topic: str, payload: bytes | str, retain: bool = False, qos: int = 1) -> bool:
        """False if there is no connection: the message is then dropped, not kept for later."""
        if (client := self._client) is None or self._lost.is_set():
            return False
        payload = payload.encode() if isinstance(payload, str) else payload
        if self._is_oversized(topic, payload):
            if not retain:
                return True
            payload = b""  # or an older value would stand in its place
        sent = client.publish(topic, payload, qos, retain)
        if sent.rc == paho.MQTT_ERR_SUCCESS:
            self._match(sent.mid, topic)
        return sent.rc == paho.MQTT_ERR_SUCCESS

    def reconnect(self) -> None:
        self._lost.set()

    def close(self, send_will: bool = True) -> None:
        """A clean disconnect sends no will, so it is published here."""
        if self._will and send_will:
            self.publish(self._will.topic, self._will.payload, self._will.retained)
        deadline = time.monotonic() + 2
        while self._in_flight and self.connected and time.monotonic() < deadline:
            time.sleep(0.01)
        self._closing.set()
        self._lost.set()
        if self._supervisor.is_alive():
            self._supervisor.join(2)

    def try_once(self) -> str | None:
        """Connect, subscribe and leave again. Returns what went wrong."""
        try:
            _hang_up(self._connect())
        except _Refused as refusal:
            return str(refusal)
        if self.denied_topics:
            return f"denies a subscription to {list_some(sorted(self.denied_topics))}"
        return None

    def _is_oversized(self, topic: str, payload: bytes) -> bool:
        size = len(topic.encode()) + len(payload) + _HEADER_BYTES
        if size <= self._most_bytes:
            self.oversized_topics = self.oversized_topics - {topic}
            return False
        log.error("%r needs %d bytes, and the broker takes %d.", topic, size, self._most_bytes)
        self.oversized_topics = self.oversized_topics | {topic}
        return True

    def _supervise(self) -> None:
        pause_s = _RETRY_S[0]
        while not self._closing.is_set():
            began = time.monotonic()
            try:
                client = self._connect()
            except _Refused as refusal:
                self._report(str(refusal))
            else:
                self._client, self.problem = client, None
                log.info("Connected to the broker at %s", self._broker)
                self._on_connect()
                while not (self._lost.wait(1) or self._closing.is_set()):
                    pass
                self._client = None
                _hang_up(client)
                if not self._closing.is_set():
                    self._report("dropped the connection")
            held = time.monotonic() - began > _RETRY_S[1]
            pause_s = _RETRY_S[0] if held else min(2 * pause_s, _RETRY_S[1])
            self._closing.wait(pause_s)

    def _report(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("The broker at %s %s. Trying again.", self._broker, problem)
        self.problem = problem

    def _connect(self) -> paho.Client:
        self._will = self._make_will()
        try:
            return self._connect_with(paho.MQTTv5)
        except _Refused as refusal:
            if not refusal.may_be_version:
                raise
        return self._connect_with(paho.MQTTv311)

    def _connect_with(self, protocol: MQTTProtocolVersion) -> paho.Client:
        ready = threading.Event()
        answers: list[ReasonCode] = []
        self._lost = lost = threading.Event()
        self._in_flight = {}
        unanswered: dict[int | None, Sequence[str]] = {}  # the filters of each SUBSCRIBE
        denied: set[str] = set()

        def on_connect(client: paho.Client, _: Any, __: Any, code: ReasonCode, terms: Any) -> None:
            self._most_bytes = getattr(terms, "MaximumPacketSize", math.inf)
            self._most_in_flight = min(
                self._most_in_flight, getattr(terms, "ReceiveMaximum", 2**16)
            )
            answers.append(code)
            if code.is_failure or not self._topics:
                ready.set()
                return
            for first in range(0, len(self._topics), _FILTERS_PER_SUBSCRIBE):
                filters = self._topics[first : first + _FILTERS_PER_SUBSCRIBE]
                unanswered[client.subscribe([(topic, 1) for topic in filters])[1]] = filters

        def on_subscribe(_: Any, __: Any, mid: int, codes: list[ReasonCode], *___: Any) -> None:
            filters = unanswered.pop(mid, ())
            denied.update(t for t, code in zip(filters, codes, strict=False) if code.is_failure)
            if not unanswered:
                self.denied_topics = denied
                ready.set()

        def on_disconnect(*_: Any) -> None:
            lost.set()
            ready.set()

        client = self._new_client(protocol)
        client.on_connect, client.on_subscribe = on_connect, on_subscribe
        client.on_disconnect = on_disconnect
        try:
            # A blocking connect is the only way to learn why TLS failed.
            limits = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            limits.MaximumPacketSize = _MAX_PACKET_BYTES
            limits.ReceiveMaximum = _MOST_UNACKNOWLEDGED
            asked = limits if protocol == paho.MQTTv5 else None
            client.connect(self._broker.host, self._broker.port, _KEEPALIVE_S, properties=asked)
        except ssl.SSLCertVerificationError as error:
            raise _Refused(
                f"has a certificate that fails the check ({error.verify_message})"
            ) from None
        except (OSError, ValueError) as error:
            raise _Refused(f"cannot be reached ({error})") from None
        client.loop_start()
        if ready.wait(_ANSWER_WITHIN_S) and answers and not (answers[0].is_failure or unanswered):
            if client.max_inflight_messages == self._most_in_flight:
                return client
            _hang_up(client)  # that limit can only be set before connecting
            return self._connect_with(protocol)
        _hang_up(client)
        if not answers:
            hint = "a client certificate" if self._broker.tls else "TLS"
            raise _Refused(f"gave no answer to the login (it may want {hint})", may_be_version=True)
        if not answers[0].is_failure:
            waiting = list_some(topic for filters in unanswered.values() for topic in filters)
            raise _Refused(f"accepts the login, but not a subscription to {waiting}")
        raise _Refused(f"refused the login ({answers[0]})", "protocol" in str(answers[0]).lower())

    def _new_client(self, protocol: MQTTProtocolVersion) -> paho.Client:
        client = paho.Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            protocol=protocol,
            reconnect_on_failure=False,
        )
        # An exception in a callback would end the network thread while it still looks connected.
        client.suppress_exceptions = True
        client.connect_timeout = _ANSWER_WITHIN_S
        client.max_queued_messages_set(_MOST_QUEUED)
        client.max_inflight_messages = self._most_in_flight
        client.on_message = self._deliver
        client.on_publish = lambda _, __, mid, code, ___: self._match(mid, code)
        if self._broker.username is not None:
            client.username_pw_set(self._broker.username, self._broker.password)
        if self._broker.tls is not None:
            client.tls_set_context(self._broker.tls)
        if self._will is not None:
            client.will_set(self._will.topic, self._will.payload, 1, self._will.retained)
        return client

    def _deliver(self, _: Any, __: Any, message: paho.MQTTMessage) -> None:
        try:
            self._on_message(Message(message.topic, bytes(message.payload), bool(message.retain)))
        except Exception:
            log.exception("A message could not be handled")

    def _match(self, message_id: int, half: str | ReasonCode) -> None:
        """Pair a topic with the broker's answer, whichever comes first. Only MQTT 5 ever says no."""
        with self._flight_lock:
            if (other := self._in_flight.pop(message_id, None)) is None:
                self._in_flight[message_id] = half
                return
        topic, code = (half, other) if isinstance(half, str) else (other, half)
        if not (isinstance(topic, str) and isinstance(code, ReasonCode)):
            return
        if code.is_failure and topic not in self.denied_topics:
            log.error("The broker denied a publish to %r (%s). Check its ACL.", topic, code)
            self.denied_topics = self.denied_topics | {topic}
        elif not code.is_failure and topic in self.denied_topics:
            self.denied_topics = self.denied_topics - {topic}


def matches(topic_filter: str, topic: str) -> bool:
    return bool(paho.topic_matches_sub(topic_filter, topic))


def _hang_up(client: paho.Client) -> None:
    client.disconnect()
    client.loop_stop()
