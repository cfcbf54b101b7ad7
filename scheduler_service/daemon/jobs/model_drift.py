"""Whether the model in use has drifted from the plant, in its pressures or in its tank levels.

The engine is imported late, to keep SciPy and the compiler out of the daemon's own process.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import chain

from connectors.times import DAY_S
from scheduler_service.calibration.readings.measurements import TooLittleData
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.jobs.calibration_readings import gather, level_span_s
from scheduler_service.daemon.storage.reader import stored_readings
from scheduler_service.site.model import Site

_PRESSURE_WINDOW = timedelta(hours=6)
_NEARLY_A_DAY = timedelta(hours=20)
_LEAST_LEVELS_S = 46 * 3600  # a day to fit on, and nearly a day to test the fit on
_OF_SHORT_WINDOW = 0.9


def pressures_drift(site: Site, now: datetime, unsaved: Sequence[Reading]) -> bool:
    if not _has_a_day_of_pressures(site, now, unsaved):
        return False
    from scheduler_service.calibration.fitting.study import Study

    try:
        measured = gather(site, now - _PRESSURE_WINDOW, now, (), unsaved)
        error_m = Study(site, measured).pressure_error_m()
    except TooLittleData:
        return False
    return error_m is not None and error_m > site.drift_m


def levels_drift(site: Site, now: datetime, unsaved: Sequence[Reading]) -> bool:
    """Whether the model, given what the pumps did in the last day, misses some tank's level."""
    from scheduler_service.calibration.judging.level_forecast import level_errors_m

    window_s = site.calibration.window_s
    try:
        measured = gather(site, now - timedelta(seconds=window_s), now, (), unsaved)
    except TooLittleData:
        return False
    if level_span_s(measured) < min(_LEAST_LEVELS_S, _OF_SHORT_WINDOW * window_s):
        return False
    levels = measured.of_kind("level")
    from_s = max(max(s.time_s[-1] for s in levels) - DAY_S, *(s.time_s[0] for s in levels))
    return any(
        error_m > site.calibration.level_drift * site.network.tanks[name].range_m
        for name, error_m in level_errors_m(site, site.network, measured, from_s).items()
    )


def _has_a_day_of_pressures(site: Site, now: datetime, unsaved: Sequence[Reading]) -> bool:
    """A fit to a few hours bends roughness around whatever the demand then was."""
    window = timedelta(seconds=site.calibration.window_s)
    start, end = now - window, now - min(_NEARLY_A_DAY, window / 2)
    older = chain(
        (r for r in unsaved if r.kind == "pressure" and start <= r.time <= end),
        stored_readings(site.state_dir, start, end, "pressure"),
    )
    return site.influxdb is not None or next(older, None) is not None
