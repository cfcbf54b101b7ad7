"""What each tank holds now, and how far that can be trusted."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from connectors.times import format_duration
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site

_FROZEN_AFTER_S = 1800
_FROZEN_DESPITE = 0.1  # of the tank's range: the movement that the plan expected meanwhile


@dataclass(frozen=True)
class Estimate:
    level_m: float | None  # None: nothing can be planned from it
    doubt: str | None = None


@dataclass
class _Gauge:
    latest: Reading | None = None
    good: Reading | None = None
    confirmed_at: datetime | None = None
    unchanged_since: datetime | None = None
    expected_move_m: float = 0.0  # since the value last changed, summed over the plans in force
    unread_move_m: float = 0.0  # since the last good reading


class Levels:
    def __init__(self) -> None:
        self._gauges: dict[str, _Gauge] = {}
        self._followed_to: datetime | None = None

    def note(self, reading: Reading) -> None:
        """A reading older than the latest is history, and changes nothing here."""
        gauge = self._gauges.setdefault(reading.element, _Gauge())
        if gauge.latest is not None and reading.time < gauge.latest.time:
            # A fault has no time of its own to speak of, so it must not hide a good reading.
            if reading.fault or gauge.latest.fault is None:
                return
            if gauge.good is not None and reading.time <= gauge.good.time:
                return
        else:
            gauge.latest = reading
        if reading.fault is None:
            if gauge.good is None or gauge.good.value != reading.value:
                gauge.unchanged_since, gauge.expected_move_m = reading.time, 0.0
            gauge.good, gauge.unread_move_m = reading, 0.0

    def confirm(self, tank: str, time: datetime) -> None:
        if (gauge := self._gauges.get(tank)) and gauge.latest and gauge.latest.fault is None:
            gauge.confirmed_at, gauge.unread_move_m = time, 0.0

    def heard_at(self, tank: str) -> datetime | None:
        """When the tank's level was last known for sure."""
        gauge = self._gauges.get(tank, _Gauge())
        if gauge.good is None:
            return None
        return max(gauge.good.time, gauge.confirmed_at or gauge.good.time)

    def follow(self, plan: Plan | None, now: datetime) -> None:
        """Carry each gauge forward by what the plan expects, in case it falls silent."""
        since, self._followed_to = self._followed_to, now
        for name, gauge in self._gauges.items():
            if plan is not None and name in plan.tanks and gauge.good is not None:
                start = max(since or gauge.good.time, gauge.good.time)
                level_m = predicted_level_m(plan, name, now)
                gauge.unread_move_m += level_m - predicted_level_m(plan, name, start)
                gauge.expected_move_m += level_m - predicted_level_m(plan, name, since or start)

    def forget_after(self, now: datetime) -> None:
        """After the clock is set back, readings from its future would never be replaced."""
        gauges = self._gauges.items()
        self._gauges = {
            name: g
            for name, g in gauges
            if g.latest and max(g.latest.time, g.confirmed_at or now) <= now
        }

    def estimate(self, site: Site, name: str, now: datetime, has_plan: bool) -> Estimate:
        gauge, service = self._gauges.get(name, _Gauge()), site.service
        latest, good, tank = gauge.latest, gauge.good, site.network.tanks[name]
        if latest is None:
            return Estimate(None, f"no level has arrived for tank {name}")
        if good is None or good.value is None or gauge.unchanged_since is None:
            return Estimate(None, f"the level of tank {name} {latest.fault}")
        age_s, move_m = (
            (now - (self.heard_at(name) or good.time)).total_seconds(),
            gauge.unread_move_m,
        )
        unchanged_s = (now - gauge.unchanged_since).total_seconds()
        at_wall = not tank.floor_m + 0.01 < good.value < tank.top_m - 0.01
        has_moved = abs(gauge.expected_move_m) > _FROZEN_DESPITE * tank.range_m
        if latest.fault is not None:
            doubt = latest.fault
        elif age_s > service.stale_after_s:
            doubt = "is stale"
        elif unchanged_s > _FROZEN_AFTER_S and has_moved and not at_wall:
            doubt, age_s, move_m = "looks frozen", unchanged_s, gauge.expected_move_m
        else:
            return Estimate(good.value)
        limit_s = service.stale_after_s + (service.bridge_for_s if has_plan else 0)
        if age_s > limit_s:
            gap = f"over {format_duration(limit_s)}"
            return Estimate(
                None, f"the level of tank {name} {doubt}, with no usable value for {gap}"
            )
        source = "the model's estimate" if has_plan else "its last good value"
        level_m = min(max(good.value + move_m, tank.floor_m), tank.top_m)
        return Estimate(level_m, f"the level of tank {name} {doubt}, so {source} stands in")


def predicted_level_m(plan: Plan, tank: str, moment: datetime) -> float:
    levels_m = plan.tanks[tank].level_m
    steps = (moment - plan.start).total_seconds() / plan.step_s
    return float(np.interp(steps, np.arange(len(levels_m)), levels_m))
