"""When an automatic calibration is due, or a check for drift."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from connectors.times import DAY_S, HOUR_S
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.jobs.calibration import Drift
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.site.model import Site
from scheduler_service.site.sensors import Kind

_CHECK_EVERY = timedelta(hours=1)
_CHECK_LEVELS_EVERY = timedelta(hours=3)  # it reads days of history, and a day's error moves slowly
# The pause after an attempt is at least the time over which that drift is measured.
_PRESSURE_PAUSE_S, _LEVEL_PAUSE_S, _LONGEST_PAUSE_S = 6 * HOUR_S, DAY_S, 4 * DAY_S
_CALM_FOR = timedelta(days=1)  # a drift that comes and goes is still one drift


@dataclass(frozen=True)
class Due:
    reason: str
    only_if_drifting: tuple[Drift, ...] = ()


class CalibrationTiming:
    def __init__(self, writer: Writer, now: datetime) -> None:
        self._checked_at = self._levels_checked_at = now
        self._tried_at = Fact(writer, "calibrated_at", datetime, now)
        self._tried_at.save()
        self._pause_s = Fact(writer, "calibration_pause_s", int, 0)
        self._calm_since: datetime | None = None
        self._heard: set[Kind] = set()  # since the last check
        self._has_pump_states = False  # these may come only when a pump switches
        self.is_owed = False  # for a new model file

    def note(self, reading: Reading) -> None:
        self._heard.add(reading.kind)
        self._has_pump_states |= reading.kind in ("pump", "speed")

    def take_due(self, site: Site, trusts_levels: bool, now: datetime) -> Due | None:
        if not site.calibration.automatic or abs(now - self._checked_at) < _CHECK_EVERY:
            return None
        kinds = self._heard | {sensor.kind for sensor in site.sensors if sensor.history}
        has_levels = "level" in kinds and (self._has_pump_states or bool(kinds & {"pump", "speed"}))
        if not (has_levels or "pressure" in kinds):
            return None
        self._checked_at, self._heard = now, set()
        since_s = abs(now - self._tried_at.value).total_seconds()
        if self.is_owed:
            return Due("a new model file")
        if since_s >= site.calibration.every_s:
            return Due("the schedule")
        if since_s < self._pause_s.value:
            return None
        watched: list[Drift] = ["pressures"] if "pressure" in kinds else []
        is_time = abs(now - self._levels_checked_at) >= _CHECK_LEVELS_EVERY
        if has_levels and trusts_levels and is_time and since_s >= _LEVEL_PAUSE_S:
            self._levels_checked_at = now
            watched.append("levels")
        return Due("drift", tuple(watched)) if watched else None

    def note_calm(self, now: datetime) -> None:
        """A check found no drift."""
        self._calm_since = self._calm_since or now
        if abs(now - self._calm_since) >= _CALM_FOR:
            self._pause_s.set(0)

    def note_attempt(self, now: datetime, drift: Drift | None = None) -> None:
        """A drift that no fit cures is tried ever less often."""
        least_s = _LEVEL_PAUSE_S if drift == "levels" else _PRESSURE_PAUSE_S
        if drift is not None:
            least_s = max(least_s, 2 * self._pause_s.value)
        self._pause_s.set(min(max(least_s, self._pause_s.value), _LONGEST_PAUSE_S))
        self._tried_at.set(now)
        self._calm_since = None
