"""One calibration for the daemon: gather the readings, and fit. It runs in a process of its own."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import chain

from connectors.errors import InputError, list_some
from scheduler_service.calibration.readings.measurements import Measurements, Point, TooLittleData
from scheduler_service.calibration.result import Calibration
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.jobs.advised_settings import with_advised_settings
from scheduler_service.daemon.storage.history import read_history
from scheduler_service.daemon.storage.reader import stored_readings
from scheduler_service.hydraulics.editing.adjustment import Adjusted
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import HYDRAULIC_KINDS, Kind

_DRIFT_WINDOW = timedelta(hours=6)
_NEARLY_A_DAY = timedelta(hours=20)
_LEVELS_BEFORE = timedelta(minutes=15)
_THIN_TO_S = 60
_LEAST_HOLD_OUT = 0.1


@dataclass(frozen=True)
class CalibrationRequest:
    source: Site
    in_use: Site
    now: datetime
    given: tuple[Point, ...] = ()  # readings to use in place of the stored pressures and flows
    only_if_drifting: bool = False
    unsaved: tuple[Reading, ...] = ()  # the newest, which the state file does not hold yet


@dataclass(frozen=True)
class CalibrationResult:
    result: Calibration
    model: Adjusted


def run_calibration(request: CalibrationRequest) -> CalibrationResult | None:
    """None if there was no drift to answer. Raises InputError."""
    # Imported here, to keep SciPy and the compiler out of the daemon's own process.
    from scheduler_service.calibration.calibrator import calibrate
    from scheduler_service.calibration.fitting.fitter import FitOptions

    site, end = request.source, request.now
    if request.only_if_drifting and not (
        _has_a_day(site, end, request.unsaved)
        and _is_drifting(request.in_use, end, request.unsaved)
    ):
        return None
    start = end - timedelta(seconds=site.calibration.window_s)
    if times := [time for _, _, time, _ in request.given]:
        start, end = min(times) - _LEVELS_BEFORE, max(times)
    # Adoption is judged on held-out readings, so the daemon always holds some out.
    hold_out = max(site.calibration.hold_out, _LEAST_HOLD_OUT)
    site = replace(site, calibration=site.calibration.model_copy(update={"hold_out": hold_out}))
    measured = _gather(site, start, end, request.given, request.unsaved)
    calibrated = calibrate(site, measured, FitOptions(), request.in_use.network)
    return CalibrationResult(calibrated.result, calibrated.model)


def _has_a_day(site: Site, now: datetime, unsaved: Sequence[Reading]) -> bool:
    """A fit to a few hours bends roughness around whatever the demand then was."""
    window = timedelta(seconds=site.calibration.window_s)
    start, end = now - window, now - min(_NEARLY_A_DAY, window / 2)
    older = chain(
        (r for r in unsaved if r.kind == "pressure" and start <= r.time <= end),
        stored_readings(site.state_dir, start, end, "pressure"),
    )
    return site.influxdb is not None or next(older, None) is not None


def _is_drifting(site: Site, now: datetime, unsaved: Sequence[Reading]) -> bool:
    from scheduler_service.calibration.fitting.study import Study

    try:
        error_m = Study(
            site, _gather(site, now - _DRIFT_WINDOW, now, (), unsaved)
        ).pressure_error_m()
    except TooLittleData:
        return False
    return error_m is not None and error_m > site.drift_m


def _gather(
    site: Site, start: datetime, end: datetime, given: tuple[Point, ...], unsaved: Sequence[Reading]
) -> Measurements:
    kinds = [k for k in HYDRAULIC_KINDS if not (given and k in ("pressure", "flow"))]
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
    if measured.of_kind("pressure", "flow") and (
        lacking := [":".join(key) for key in needed if key not in known]
    ):
        raise TooLittleData(
            f"There are no readings of {list_some(lacking)} for that time. Calibration needs "
            "every tank's level and every scheduled pump's state."
        )
    return with_advised_settings(site, measured)


def _carried(site: Site, start: datetime, kind: Kind, wanted: Collection[str]) -> Iterator[Reading]:
    """The last readings before `start`. A sensor that reports only changes may long be silent."""
    for back in (_LEVELS_BEFORE, timedelta(seconds=site.service.keep_history_s)):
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
