"""What each tank holds now, and how far that can be trusted."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import datetime

from connectors.times import format_duration
from scheduler_service.daemon.ingest.inputs import Reading
from scheduler_service.daemon.state.tanks.gauge import Disbelief, Gauge
from scheduler_service.daemon.state.tanks.water_balance import Movement, WaterBalance
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.naming import named
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site

_SUSPECT_AFTER_S, _SUSPECT_DESPITE = 1800, 0.02  # unchanged, against this share of the range
_UNSEEN_RISE = 0.25  # of the usual pace: demand can double unseen, but can only fall to nothing


@dataclass(frozen=True)
class Estimate:
    level_m: float | None  # None: nothing can be planned from it
    doubt: str | None = None  # why it is not a trusted reading
    lowest_m: float = -math.inf  # between these the true level should lie
    highest_m: float = math.inf
    trend_m: float = 0.0  # between the last two readings
    doubted_m: float | None = None  # what a disbelieved gauge reads
    is_heard: bool = True  # some level has arrived since the daemon started


class Levels:
    def __init__(self, writer: Writer) -> None:
        self._disbeliefs: Fact[dict[str, Disbelief]] = Fact(
            writer, "disbelieved_gauges", dict[str, Disbelief], {}
        )
        self._gauges: dict[str, Gauge] = {}
        self._site: Site | None = None

    def reconcile(self, site: Site, balance: WaterBalance) -> None:
        """A gauge begins afresh if its tank's size or its sensor's settings have changed."""
        old, gauges = self._site, {}
        for name, tank in site.network.tanks.items():
            gauge = self._gauges.get(name)
            if gauge is None or old is None:
                gauges[name] = Gauge(tank, self._disbeliefs.value.get(name))
            elif _terms(old, name) == _terms(site, name):
                gauges[name] = gauge
            else:
                gauges[name] = Gauge(tank, None)
                if gauge.good and not gauge.disbelief and tank.is_plausible(gauge.good.value or 0):
                    gauges[name].note(gauge.good)
        self._site, self._balance, self._gauges = site, balance, gauges
        self._save()

    def note(self, reading: Reading) -> None:
        gauge = self._gauges.get(reading.element)
        if gauge and not (reading.is_replay and (gauge.heard_at or gauge.pending)):
            gauge.note(reading)

    def restore(self, reading: Reading) -> None:
        """A stored reading, which was judged when it came."""
        gauge = self._gauges.get(reading.element)
        if gauge and (reading.fault or gauge.tank.is_plausible(reading.value or 0)):
            gauge.note(reading)
            gauge.judge(math.inf, math.inf)

    def confirm(self, tank: str, time: datetime) -> None:
        if gauge := self._gauges.get(tank):
            gauge.confirm(time)

    def heard_at(self, tank: str) -> datetime | None:
        return self._gauges[tank].heard_at

    def is_believed(self, tank: str) -> bool:
        return self._gauges[tank].disbelief is None

    def follow(
        self,
        plan: Plan | None,
        movements: Mapping[str, Movement],
        ran_since: Callable[[datetime], Collection[str]],
        now: datetime,
    ) -> list[Reading]:
        """Carry each gauge forward and judge its new reading. Returns the readings believed."""
        assert self._site is not None
        believed: list[Reading] = []
        for name, gauge in self._gauges.items():
            gauge.expect(movements[name])
            if gauge.pending is not None:
                fastest = self._balance.fastest_m_s(plan, name, ran_since(gauge.heard_at or now))
                believed += filter(None, [gauge.judge(*fastest)])
            gauge.check_frozen(now, self._site.service.stale_after_s)
        self._save()
        return believed

    def forget_after(self, now: datetime) -> None:
        """After the clock is set back, readings from its future would never be replaced."""
        for name, gauge in self._gauges.items():
            if gauge.latest and max(gauge.latest.time, gauge.confirmed_at or now) > now:
                self._gauges[name] = Gauge(gauge.tank, None)

    def estimate(self, name: str, plan: Plan | None, now: datetime) -> Estimate:
        """Without a plan, nothing predicts how a silent tank moves."""
        assert self._site is not None
        gauge, service = self._gauges[name], self._site.service
        called = named("tank", name, self._site.node_labels)
        latest, good, tank, heard_at = gauge.latest, gauge.good, gauge.tank, gauge.heard_at
        if latest is None:
            return Estimate(None, f"no level has arrived for {called}", is_heard=False)
        doubt = gauge.disbelief.why if gauge.disbelief else latest.fault
        if good is None or good.value is None or heard_at is None:
            return Estimate(None, f"the level of {called} {doubt}", doubted_m=gauge.doubted_m)
        age_s = (now - heard_at).total_seconds()
        doubt = doubt or ("is stale" if age_s > service.stale_after_s else None)
        if doubt is None:
            return self._trusted(gauge, good.value, plan, now)
        limit_s = service.stale_after_s + (service.bridge_for_s if plan else 0)
        if age_s > limit_s:
            doubt += f", with no usable value for over {format_duration(limit_s)}"
            return Estimate(None, f"the level of {called} {doubt}", doubted_m=gauge.doubted_m)
        level_m = min(max(good.value + gauge.unread_move_m, tank.floor_m), tank.top_m)
        unseen_m = age_s * self._balance.usual_pace_m_s(plan, name)
        source = "the model's estimate" if plan else "its last good value"
        return Estimate(
            level_m,
            f"the level of {called} {doubt}, so {source} stands in",
            level_m - unseen_m,
            level_m + _UNSEEN_RISE * unseen_m,
            doubted_m=gauge.doubted_m,
        )

    def _trusted(self, gauge: Gauge, level_m: float, plan: Plan | None, now: datetime) -> Estimate:
        """A value that has begun to look frozen is still used, but with wider bounds."""
        lowest_m = highest_m = level_m
        unchanged_s, expected_m = gauge.unchanged(now)
        if (
            unchanged_s > _SUSPECT_AFTER_S
            and abs(expected_m) > _SUSPECT_DESPITE * gauge.tank.range_m
        ):
            unseen_m = unchanged_s * self._balance.usual_pace_m_s(plan, gauge.tank.id)
            lowest_m, highest_m = (
                level_m + min(expected_m, 0) - unseen_m / 2,
                level_m + max(expected_m, 0),
            )
        return Estimate(level_m, None, lowest_m, highest_m, gauge.trend_m)

    def _save(self) -> None:
        self._disbeliefs.set({n: g.disbelief for n, g in self._gauges.items() if g.disbelief})


def _terms(site: Site, name: str) -> object:
    tank = site.network.tanks[name]
    sensors = [s for s in site.sensors if (s.kind, s.element) == ("level", name)]
    return tank.floor_m, tank.top_m, sensors
