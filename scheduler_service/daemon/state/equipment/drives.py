"""The speed of each pump with a range: as measured, or else as advised."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta

from scheduler_service.daemon.state.equipment.change_log import ChangeLog
from scheduler_service.daemon.storage.writer import Writer
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import PumpHistory, Site

SPEED_NOISE = 0.03  # a motor's slip, which lies between a drive's frequency and its shaft's speed
_SETTLES_IN = timedelta(minutes=2)  # longer than a drive's ramp


class Drives:
    def __init__(self, writer: Writer) -> None:
        self.log = ChangeLog(writer, "speeds")  # 0 while a pump is stopped
        self.not_following: set[str] = set()
        self._steady_since: dict[str, tuple[float, datetime]] = {}
        self._differing_since: dict[str, datetime] = {}

    def reconcile(self, site: Site) -> None:
        self._site = site
        self.pumps = [name for name, pump in site.pumps.items() if pump.speed_range]
        self.log.keep_only(self.pumps)
        self.not_following &= {*self.pumps}

    def speed(self, pump: str) -> float | None:
        """None while it is stopped, or has no range."""
        speed = self.log.latest(pump)
        return speed if isinstance(speed, float) and speed else None

    def follow(
        self,
        pump: str,
        is_running: bool,
        advised: float | None,
        measured: float | None,
        plan: Plan | None,
        now: datetime,
    ) -> None:
        """`advised` is None unless the pump is advised to run."""
        differs = False
        if not is_running:
            self.log.note(pump, 0.0, now, plan)
        elif advised is not None and (measured is None or abs(measured - advised) <= SPEED_NOISE):
            self.log.note(pump, advised, now, plan)
        elif measured is not None:
            self._note_if_settled(pump, measured, plan, now)
            differs = advised is not None
        if not differs:
            self._differing_since.pop(pump, None)
            self.not_following.discard(pump)
            return
        differed = now - self._differing_since.setdefault(pump, now)
        if differed.total_seconds() >= self._site.service.follow_within_s:
            self.not_following.add(pump)

    def with_speeds(
        self, histories: Mapping[str, PumpHistory], moment: datetime
    ) -> dict[str, PumpHistory]:
        """A start or a stop is no change of speed."""
        found = dict(histories)
        for pump in found.keys() & self.pumps:
            speed, changes = self.log.before(pump, moment), self.log.last_day(pump, moment)
            found[pump] = replace(
                found[pump],
                speed=float(speed) if speed and found[pump].running else None,
                speed_changed_ago_s=tuple(ago_s for ago_s, old, to in changes if old and to),
            )
        return found

    def forget_after(self, now: datetime) -> None:
        self.log.forget_after(now)
        self._steady_since.clear()
        self._differing_since.clear()

    def _note_if_settled(
        self, pump: str, measured: float, plan: Plan | None, now: datetime
    ) -> None:
        steady, since = self._steady_since.get(pump, (None, now))
        if steady is None or abs(measured - steady) > SPEED_NOISE:
            self._steady_since[pump] = measured, now
        elif now - since >= _SETTLES_IN and abs(measured - (self.speed(pump) or 0)) > SPEED_NOISE:
            self.log.note(pump, round(measured, 3), now, plan)
