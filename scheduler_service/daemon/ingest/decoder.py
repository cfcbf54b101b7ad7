"""From MQTT messages to the controller's inputs, on the daemon's own topics and the SCADA's."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial

from connectors.errors import list_some
from connectors.formats import Format, JsonPaths, Record
from connectors.mqtt import Message, matches
from connectors.payloads import brief
from connectors.sparkplug.host import Death, Host, Update
from connectors.sparkplug.topics import NAMESPACE
from connectors.topics import topic_level
from scheduler_service.daemon.ingest import own_topics
from scheduler_service.daemon.ingest.inputs import Input, Reading, StillTrue
from scheduler_service.daemon.ingest.quality import judge_record
from scheduler_service.daemon.ingest.records import Described, read_records
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import Kind, Sensor, public_kind

Reader = tuple[Format, JsonPaths]
ByTag = dict[str | None, list[Sensor]]

_MOST_IGNORED_KEYS = 1000  # that are remembered, and so reported


@dataclass
class Decoded:
    """What one message came to. One bad tag does not spoil the others beside it."""

    inputs: list[Input] = field(default_factory=list)
    problems: list[ValueError] = field(default_factory=list)
    unmapped: list[Record] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # each is given only once


class MessageDecoder:
    def __init__(self, site: Site) -> None:
        self.site, self._prefix = site, site.topic_prefix
        self._readers: dict[str, dict[Reader, ByTag]] = defaultdict(dict)
        for sensor in site.sensors:
            kind = public_kind(sensor.kind)
            own_topic = f"{self._prefix}/in/{kind}/{topic_level(sensor.element)}"
            if sensor.source is None and sensor.node is None:
                by_tag = self._readers[sensor.topic or own_topic].setdefault(
                    (sensor.format, sensor.paths), {}
                )
                by_tag.setdefault(sensor.tag, []).append(sensor)
        self._wildcards = [topic for topic in self._readers if set(topic) & set("+#")]
        self._value_keys = {key for s in site.sensors for key in s.paths.value.split(".")}
        self._by_metric = defaultdict(list)
        for sensor in site.sensors:
            if sensor.source is not None:
                self._by_metric[sensor.source, sensor.tag].append(sensor)
        self._host = Host(source for source, _ in self._by_metric)
        # Sensors that report only changes, and when their value that still stands came.
        self._standing: dict[tuple[Kind, str], tuple[Sensor, datetime]] = {}
        self._latest: dict[tuple[Kind, str], datetime] = {}
        self._labels_heard: dict[tuple[Kind, str], Mapping[str, str]] = {}
        self._ignored_keys: set[tuple[str, str]] = set()

    @property
    def topics(self) -> list[str]:
        own = [f"{self._prefix}/in/#", f"{self._prefix}/cmd/#"]
        others = [topic for topic in self._readers if not topic.startswith(f"{self._prefix}/in/")]
        return [*own, *others, *self._host.topics]

    def receive(self, message: Message, now: datetime) -> Decoded:
        decoded, topic = Decoded(), message.topic
        filters = [each for each in self._wildcards if matches(each, topic)]
        filters += [topic] if topic in self._readers else []
        for topic_filter in filters if message.payload and not topic.endswith(".props") else ():
            for reader, by_tag in self._readers[topic_filter].items():
                self._read_records(reader, by_tag, message, now, decoded)
        try:
            if topic.startswith(f"{NAMESPACE}/"):
                self._read_changes(self._host.receive(message, time.monotonic()), now, decoded)
            elif not filters and topic.startswith((f"{self._prefix}/in/", f"{self._prefix}/cmd/")):
                route = topic[len(self._prefix) + 1 :]
                note_ignored = partial(self._note_ignored, topic, decoded)
                given = own_topics.decode(self.site, route, message, now, note_ignored)
                decoded.inputs += [] if given is None else [given]
        except ValueError as problem:
            decoded.problems.append(problem)
        return decoded

    def silence(self, now: datetime) -> Decoded:
        """What follows from nothing having arrived. Call it only while connected."""
        decoded = Decoded()
        self._read_changes(self._host.release_held(time.monotonic()), now, decoded)
        for sensor, since in self._standing.values():
            if sensor.source is not None:
                stands = self._host.is_trusted(sensor.source)
            else:
                stands = (now - since).total_seconds() <= (sensor.max_silence_s or 0)
            if stands:
                decoded.inputs.append(StillTrue(sensor.kind, sensor.element, now))
        return decoded

    def rebirth_requests(self, now: datetime) -> Iterator[Message]:
        return self._host.rebirth_requests(time.monotonic(), round(now.timestamp() * 1000))

    def lose_track(self) -> None:
        """A change may have been missed while the connection was down."""
        self._standing.clear()
        self._latest.clear()
        self._host.lose_track()

    def _read_records(
        self, reader: Reader, by_tag: ByTag, message: Message, now: datetime, decoded: Decoded
    ) -> None:
        try:
            records = read_records(reader[0], message.payload, reader[1])
        except ValueError as problem:
            decoded.problems.append(problem)
            for sensor in (sensor for sensors in by_tag.values() for sensor in sensors):
                self._standing.pop((sensor.kind, sensor.element), None)
            return
        for described in records:
            record = described.record
            candidates = (sensor for tag in {None, record.tag} for sensor in by_tag.get(tag, ()))
            if not (sensors := [sensor for sensor in candidates if sensor.wants(record)]):
                decoded.unmapped.append(record)
            if described.is_lone_fault and not sensors:
                sensors = self._sensors_of_point(by_tag, record)
                described = Described(replace(record, value=None))
            for sensor in sensors:
                self._labels_heard[sensor.kind, sensor.element] = record.labels
                # Another sensor on the topic may be reading a key that this one leaves.
                unread = (key for key in described.ignored_keys if key not in self._value_keys)
                self._note_ignored(message.topic, decoded, unread)
                if reading := self._judge(sensor, described, now, message.retained, decoded):
                    self._deliver(sensor, reading, decoded)

    def _sensors_of_point(self, by_tag: ByTag, record: Record) -> list[Sensor]:
        """Those whose last value came in a Telegraf point with this measurement and these labels."""
        measurement = (record.tag or "").rpartition(".")[0]
        return [
            sensor
            for tag, sensors in by_tag.items()
            for sensor in sensors
            if (tag or "").startswith(f"{measurement}.")
            and self._labels_heard.get((sensor.kind, sensor.element)) == record.labels
        ]

    def _note_ignored(self, topic: str, decoded: Decoded, keys: Iterable[str]) -> None:
        new = []
        for key in map(brief, keys):
            seen = topic[:200], key
            if seen not in self._ignored_keys and len(self._ignored_keys) < _MOST_IGNORED_KEYS:
                self._ignored_keys.add(seen)
                new.append(key)
        if new:
            decoded.notes.append(
                f"Ignored {list_some(new, 20)} on {brief(topic, 200)}. If a reading's time or "
                'quality is there, name it with format = "json" and time_path or quality_path.'
            )

    def _read_changes(
        self, changes: Iterable[Update | Death], now: datetime, decoded: Decoded
    ) -> None:
        for change in changes:
            if isinstance(change, Death):
                fault = "comes from a node that is offline"
                if change.metric is not None:
                    fault = "is no longer listed in its node's birth"
                for sensor in self.site.sensors:
                    if sensor.source == change.source and change.metric in (None, sensor.tag):
                        void = Reading(sensor.kind, sensor.element, None, now, fault)
                        self._deliver(sensor, void, decoded)
                continue
            metric = change.metric
            # A birth states the present value, whenever that last changed.
            is_now = change.is_birth and not metric.is_historical
            labels = {"source": "/".join((NAMESPACE, *change.source))}
            record = Record(
                metric.name,
                metric.value,
                None if is_now else metric.time_ms,
                metric.quality,
                "ms",
                labels,
            )
            if not (sensors := self._by_metric.get((change.source, metric.name), [])):
                decoded.unmapped.append(record)
            for sensor in sensors:
                if (reading := self._judge(sensor, Described(record), now, False, decoded)) is None:
                    continue
                if metric.is_historical:
                    decoded.inputs.append(replace(reading, is_backfill=True))
                    continue
                # The sequence number gives the order, even where the node's clock runs behind.
                time_ = max(
                    reading.time, self._latest.get((sensor.kind, sensor.element), reading.time)
                )
                self._deliver(
                    sensor,
                    replace(
                        reading,
                        time=min(time_, now),
                        is_kept=bool(reading.fault) or not metric.is_transient,
                    ),
                    decoded,
                )

    def _judge(
        self, sensor: Sensor, described: Described, now: datetime, retained: bool, decoded: Decoded
    ) -> Reading | None:
        try:
            return judge_record(self.site, sensor, described, now, retained)
        except ValueError as problem:
            decoded.problems.append(
                ValueError(f"{public_kind(sensor.kind)} {sensor.element}: {problem}")
            )
            self._standing.pop((sensor.kind, sensor.element), None)  # the old value has changed
            return None

    def _deliver(self, sensor: Sensor, reading: Reading, decoded: Decoded) -> None:
        decoded.inputs.append(reading)
        key = sensor.kind, sensor.element
        if sensor.source is None and reading.time < self._latest.get(key, reading.time):
            return
        self._latest[key] = reading.time
        if reading.fault is not None:
            self._standing.pop(key, None)
        elif sensor.source is not None or sensor.max_silence_s is not None:
            self._standing[key] = sensor, reading.time
