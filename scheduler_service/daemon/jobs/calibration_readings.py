"""Gather the readings that a calibration or a check for drift goes by."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import chain

from connectors.errors import InputError, list_some
from connectors.times import HOUR_S
from scheduler_service.calibration.readings.measurements import Measurements, Point, TooLittleData
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.jobs.advised_settings import with_advised_settings
from scheduler_service.daemon.storage.history import read_history
from scheduler_service.daemon.storage.reader import stored_readings
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import KINDS, Kind

LEVELS_BEFORE = timedelta(minutes=15)
_THIN_TO_S = 60


def gather(
    site: Site, start: datetime, end: datetime, given: tuple[Point, ...], unsaved: Sequence[Reading]
) -> Measurements:
    """`given` readings take the place of the stored pressures and flows. Raises TooLittleData."""
    kinds = [k for k in KINDS if not (given and k in ("pressure", "flow"))]
    sources: list[Iterable[Reading]] = [
        stored_readings(site.state_dir, start, end, kind) for kind in kinds
    ]
    fresh = (r for r in unsaved if r.kind in kinds and start <= r.time <= end)
    sources.append(sorted(fresh, key=lambda reading: reading.time))
    if site.influxdb is not None:
        with suppress(InputError):  # the store has the recent past, and status tells of the outage
            sources.append(
                reading for reading in read_history(site, start, end) if reading.kind in kinds
            )
    carried = list(_carried(site, start, "pump", site.pumps))
    for kind in ("speed", "valve"):
        if quiet := [s.element for s in site.sensors if s.kind == kind and s.max_silence_s]:
            carried += (r for r in _carried(site, start, kind, quiet) if r.element in quiet)
    measured = Measurements.of(chain(*map(_thinned, (carried, *sources)), given))
    known = {(series.kind, series.element) for series in measured.series}
    known |= {("pump", series.element) for series in measured.of_kind("speed")}
    # The model's own controls say nothing of a network that follows plans.
    needed = [
        *(("pump", name) for name in site.scheduled_pumps),
        *(("level", name) for name in site.tanks),
    ]
    could_be_fitted = measured.of_kind("pressure", "flow") or level_span_s(measured) >= HOUR_S
    if could_be_fitted and (lacking := [":".join(key) for key in needed if key not in known]):
        raise TooLittleData(
            f"There are no readings of {list_some(lacking)} for that time. Calibration needs "
            "every tank's level and every scheduled pump's state."
        )
    return with_advised_settings(site, measured)


def level_span_s(measured: Measurements) -> float:
    """From the first reading to the last, of the tank that has the longest."""
    return max((s.time_s[-1] - s.time_s[0] for s in measured.of_kind("level")), default=0.0)


def _carried(site: Site, start: datetime, kind: Kind, wanted: Collection[str]) -> Iterator[Reading]:
    """The last readings before `start`. A sensor that reports only changes may long be silent."""
    for back in (LEVELS_BEFORE, timedelta(seconds=site.service.keep_history_s)):
        earlier = {r.element: r for r in stored_readings(site.state_dir, start - back, start, kind)}
        if earlier.keys() >= set(wanted):
            break
    return (replace(reading, time=start) for reading in earlier.values())


def _thinned(readings: Iterable[Reading]) -> Iterator[Point]:
    """One usable reading a minute from each sensor, and every move of a pump or valve."""
    last: dict[tuple[str, str], tuple[float, float]] = {}
    for reading in readings:
        if reading.fault is None and reading.value is not None:
            minute = 0 if reading.kind == "pump" else reading.time.timestamp() // _THIN_TO_S
            mark = minute, round(reading.value, 2) * (reading.kind in ("pump", "speed", "valve"))
            if last.get(key := (reading.kind, reading.element)) != mark:
                last[key] = mark
                yield reading.kind, reading.element, reading.time, reading.value
