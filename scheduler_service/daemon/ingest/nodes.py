"""From the changes of OPC UA nodes to the controller's inputs."""

from collections import defaultdict
from dataclasses import replace
from datetime import datetime, timedelta

from connectors.formats import Record
from connectors.opcua.terms import Change, NodeName
from scheduler_service.daemon.ingest.decoder import Decoded
from scheduler_service.daemon.ingest.inputs import Reading, StillTrue
from scheduler_service.daemon.ingest.quality import judge_record
from scheduler_service.daemon.ingest.records import Described
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import Kind, Sensor, public_kind

_RESTATE_EVERY = timedelta(minutes=5)  # so that the history of a steady value has no gaps


class NodeDecoder:
    """A server reports only changes, so a good value stands for as long as its session lives."""

    def __init__(self, site: Site) -> None:
        self._present: dict[NodeName, Change] = {}
        self._standing: dict[tuple[Kind, str], Reading] = {}
        self._known_until: dict[tuple[Kind, str], datetime] = {}
        self._use(site)

    def receive(self, change: Change, now: datetime) -> Decoded:
        decoded, is_first = Decoded(), change.node not in self._present
        self._present[change.node] = change
        for sensor in self._sensors.get(change.node, ()):
            key, reading = (sensor.kind, sensor.element), self._judge(sensor, change, now, decoded)
            # The first value is the present one, whenever it last changed. Later ones come in
            # order, even where the source's clock runs behind.
            time = now if is_first else max(reading.time, self._known_until.get(key, now))
            decoded.inputs.append(reading := replace(reading, time=min(time, now)))
            self._known_until[key] = reading.time
            if reading.fault is None:
                self._standing[key] = reading
            else:
                self._standing.pop(key, None)
        return decoded

    def silence(self, now: datetime) -> Decoded:
        """What follows from nothing having changed. Call it only while connected."""
        decoded = Decoded()
        for key, reading in self._standing.items():
            self._known_until[key] = until = max(self._known_until[key], now - self._transit)
            if until - reading.time >= _RESTATE_EVERY:
                self._standing[key] = replace(reading, time=until)
                decoded.inputs.append(self._standing[key])
            decoded.inputs.append(StillTrue(*key, until))
        return decoded

    def lose_track(self) -> None:
        self._present, self._standing, self._known_until = {}, {}, {}

    def begin_again(self, site: Site) -> list[Change]:
        """After a reload or a jump of the clock. Returns the present values, to be received anew."""
        present = [replace(change, time=None) for change in self._present.values()]
        self.lose_track()
        self._use(site)
        return present

    def _use(self, site: Site) -> None:
        self._site = site
        self._transit = timedelta(seconds=site.opcua.transit_s if site.opcua else 0)
        self._sensors: dict[NodeName, list[Sensor]] = defaultdict(list)
        for sensor in site.sensors:
            if sensor.node is not None:
                self._sensors[sensor.node].append(sensor)

    def _judge(self, sensor: Sensor, change: Change, now: datetime, decoded: Decoded) -> Reading:
        void = Reading(sensor.kind, sensor.element, None, now)
        if change.bad_status is not None:
            return replace(void, fault=f"has bad quality ({change.bad_status})")
        try:
            if not isinstance(change.value, int | float | str | None):
                raise ValueError(f"its value is a {type(change.value).__name__}, not one number")
            time = change.time and change.time.isoformat()
            described = Described(Record(None, change.value, time))
            return judge_record(self._site, sensor, described, now, retained=False)
        except ValueError as problem:
            name = f"{public_kind(sensor.kind)} {sensor.element}"
            decoded.problems.append(ValueError(f"{name}: {problem}"))
            return replace(void, fault="cannot be read from its node")  # the old value has changed
