"""End-of-horizon targets that stay put. "No lower than now", renewed hourly, lets storage drift."""

from collections.abc import Collection, Iterator
from datetime import datetime, timedelta

import numpy as np
from pydantic import BaseModel

from connectors.times import DAY_S
from scheduler_service.daemon.state.tanks.water_balance import predicted_level_m
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site, TankSettings

_RANGE = (0.25, 0.9)  # of the band: a tank cannot be full at every hour of the day
_MOST_CONCEDED, _REGAINED_A_DAY = 0.2, 0.02  # likewise


class Anchor(BaseModel):
    """A tank's level at the very first plan, less what that plan drew from it by each hour.

    A horizon that ends in the evening peak cannot, and should not, end with the morning's storage.
    """

    start: datetime
    by_hour_m: list[float]
    conceded_m: float = 0.0  # because a plan could not reach the target
    conceded_at: datetime | None = None

    @classmethod
    def of(cls, plan: Plan, tank: str, level_m: float) -> "Anchor":
        moments = (plan.start + timedelta(hours=hour) for hour in range(24))
        start_m = plan.tanks[tank].level_m[0]
        dips_m = (
            start_m - predicted_level_m(plan, tank, at) if at <= plan.expires_at else 0.0
            for at in moments
        )
        return cls(start=plan.start, by_hour_m=[level_m - max(0, dip_m) for dip_m in dips_m])

    def target_m(self, tank: TankSettings, end: datetime) -> float:
        low_m = tank.min_level_m + _RANGE[0] * tank.band_m
        return max(self._wanted_m(tank, end) - self.concession_m(tank, end), low_m)

    def concession_m(self, tank: TankSettings, end: datetime) -> float:
        days = abs(end - (self.conceded_at or end)) / timedelta(days=1)
        return max(0.0, self.conceded_m - _REGAINED_A_DAY * tank.band_m * days)

    def concede(self, tank: TankSettings, end: datetime, reached_m: float) -> None:
        """Straining after a level that is out of reach costs dearly, so ask less for a while."""
        short_m = self._wanted_m(tank, end) - reached_m
        self.conceded_m, self.conceded_at = min(short_m, _MOST_CONCEDED * tank.band_m), end

    def _wanted_m(self, tank: TankSettings, end: datetime) -> float:
        hours = (end - self.start).total_seconds() % DAY_S / 3600
        level_m = float(np.interp(hours, range(24), self.by_hour_m, period=24))
        return min(level_m, tank.min_level_m + _RANGE[1] * tank.band_m)


class EndLevels:
    """The level that each tank should have at the end of a plan, where the site gives none."""

    def __init__(self, writer: Writer) -> None:
        self._first_m: Fact[dict[str, float]] = Fact(writer, "end_levels_m", dict[str, float], {})
        self._anchors: Fact[dict[str, Anchor]] = Fact(writer, "anchors", dict[str, Anchor], {})

    def reconcile(self, site: Site) -> None:
        """Forget tanks that the model no longer has."""
        self._first_m.set({n: m for n, m in self._first_m.value.items() if n in site.tanks})
        self._anchors.set({n: a for n, a in self._anchors.value.items() if n in site.tanks})

    def note_plan(self, site: Site, plan: Plan, lowered: Collection[str]) -> None:
        """`lowered` are the tanks that this plan could not refill."""
        anchors = self._anchors.value
        zones = plan.control_zones.values()
        troubled = {name for zone in zones if zone.mode == "handed_back" for name in zone.tanks}
        for name, tank in plan.tanks.items():
            if name in troubled:  # its level may be a guess
                continue
            level_m = self._first_m.value.setdefault(name, tank.level_m[0])
            if name not in anchors:
                anchors[name] = Anchor.of(plan, name, level_m)
            if name in lowered:
                anchors[name].concede(site.tanks[name], plan.expires_at, tank.end_level_m)
        self._first_m.save()
        self._anchors.save()

    def targets_m(self, site: Site, start: datetime) -> dict[str, float]:
        """For a plan that begins at `start`."""
        return {n: a.target_m(site.tanks[n], end) for n, a, end in self._in_use(site, start)}

    def lowered(self, site: Site, start: datetime) -> list[str]:
        """The tanks whose target is lower than usual, because it lately was out of reach."""
        return [n for n, a, end in self._in_use(site, start) if a.concession_m(site.tanks[n], end)]

    def _in_use(self, site: Site, start: datetime) -> Iterator[tuple[str, Anchor, datetime]]:
        end = start + timedelta(seconds=site.planning.horizon_s)
        for name, anchor in self._anchors.value.items():
            if site.tanks[name].end_level_m is None:
                yield name, anchor, end
