"""Past readings, from the site's historian, from InfluxDB, or from the daemon's own store."""

from collections.abc import Iterator
from contextlib import closing
from datetime import datetime

from connectors.errors import InputError
from connectors.influx import Influx, InfluxError, tag_value
from connectors.payloads import make_sample
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.ingest.quality import judge
from scheduler_service.daemon.storage.reader import stored_readings
from scheduler_service.site.access import influx_of
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import KINDS, Sensor, elements


def read_history(site: Site, start: datetime, end: datetime) -> list[Reading]:
    """The usable readings in SI units, in order of time. Raises InputError."""
    if (influx := influx_of(site)) is None:
        found = [
            reading
            for kind in KINDS
            for reading in stored_readings(site.state_dir, start, end, kind)
        ]
    else:
        try:
            with closing(influx):
                found = list(_from_influx(site, influx, start, end))
        except InfluxError as error:
            raise InputError(f"{site.path}: InfluxDB {error}. Check [influxdb].") from None
    return sorted((reading for reading in found if reading.fault is None), key=lambda r: r.time)


def _from_influx(site: Site, influx: Influx, start: datetime, end: datetime) -> Iterator[Reading]:
    series = {
        (s.kind, s.element): (s, s.history.measurement, s.history.field, s.history.tags)
        for s in site.sensors
        if s.history is not None
    }
    recorded = set(influx.tag_values("reading", "element", start, end))
    for kind in KINDS:
        for name in (
            name
            for name in elements(site.network, kind, site.meters)[1]
            if tag_value(name) in recorded
        ):
            tags = {"site": tag_value(site.name), "kind": kind, "element": tag_value(name)}
            series.setdefault((kind, name), (Sensor(kind, name), "reading", "value", tags))
    for sensor, measurement, field, tags in series.values():
        for time, value in influx.values(measurement, field, tags, start, end):
            try:
                sample = make_sample(value, time.isoformat(), None)
                yield judge(
                    site, sensor, sample, end, retained=False, is_converted=sensor.history is None
                )
            except ValueError:  # a historian also keeps what was never a value
                continue
