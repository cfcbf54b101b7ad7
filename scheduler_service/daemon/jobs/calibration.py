"""One calibration for the daemon: gather the readings, and fit. It runs in a process of its own."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Literal

from scheduler_service.calibration.readings.measurements import Point
from scheduler_service.calibration.result import Calibration
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.jobs.calibration_readings import LEVELS_BEFORE, gather
from scheduler_service.daemon.jobs.model_drift import levels_drift, pressures_drift
from scheduler_service.hydraulics.editing.adjustment import Adjusted
from scheduler_service.site.model import Site

Drift = Literal["pressures", "levels"]

_DRIFTS = {"pressures": pressures_drift, "levels": levels_drift}
_LEAST_HOLD_OUT = 0.1


@dataclass(frozen=True)
class CalibrationRequest:
    source: Site
    in_use: Site
    now: datetime
    given: tuple[Point, ...] = ()  # readings to use in place of the stored pressures and flows
    only_if_drifting: tuple[Drift, ...] = ()  # with none, it fits in any case
    unsaved: tuple[Reading, ...] = ()  # the newest, which the state file does not hold yet


@dataclass(frozen=True)
class CalibrationResult:
    result: Calibration
    model: Adjusted
    drift: Drift | None = None  # that set it off


def run_calibration(request: CalibrationRequest) -> CalibrationResult | None:
    """None if there was no drift to answer. Raises InputError."""
    site, end, watched = request.source, request.now, request.only_if_drifting
    drift = next((d for d in watched if _DRIFTS[d](request.in_use, end, request.unsaved)), None)
    if watched and drift is None:
        return None
    # Imported here, to keep SciPy and the compiler out of the daemon's own process.
    from scheduler_service.calibration.calibrator import calibrate
    from scheduler_service.calibration.fitting.fitter import FitOptions

    start = end - timedelta(seconds=site.calibration.window_s)
    if times := [time for _, _, time, _ in request.given]:
        start, end = min(times) - LEVELS_BEFORE, max(times)
    # Adoption is judged on held-out readings, so the daemon always holds some out.
    hold_out = max(site.calibration.hold_out, _LEAST_HOLD_OUT)
    site = replace(site, calibration=site.calibration.model_copy(update={"hold_out": hold_out}))
    measured = gather(site, start, end, request.given, request.unsaved)
    calibrated = calibrate(site, measured, FitOptions(), request.in_use.network)
    return CalibrationResult(calibrated.result, calibrated.model, drift)
