"""All that the daemon knows of the plant, and the planning conditions that follow from it."""

from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from connectors.errors import list_some, sentence
from scheduler_service.daemon.control.timetable import grid_floor
from scheduler_service.daemon.ingest.inputs import Reading, StillTrue
from scheduler_service.daemon.jobs.valve_states import Recent
from scheduler_service.daemon.state.end_levels import Anchor
from scheduler_service.daemon.state.forecasts import Outlook
from scheduler_service.daemon.state.levels import Estimate, Levels, predicted_level_m
from scheduler_service.daemon.state.peaks import PeakLog
from scheduler_service.daemon.state.pumps import PumpLog
from scheduler_service.daemon.storage.store import Store
from scheduler_service.planning.formulation.billing import BillingNews
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site, Window
from scheduler_service.site.sensors import Kind

_TRAIL_EVERY, _RECENT = timedelta(minutes=5), timedelta(minutes=45)
_BAND_SLACK = 0.02  # of a tank's range
_AS_GOOD_AS_NOW = timedelta(minutes=3)
_RETRY_STUCK_AFTER = timedelta(hours=2)


@dataclass(frozen=True)
class Stuck:
    """A pump that ignored its advice. It is planned as it is, for a while."""

    running: bool
    window: Window


class Situation:
    def __init__(self, site: Site, store: Store, now: datetime) -> None:
        self.site = site
        self.levels = Levels()
        self.pumps = PumpLog(store.fact("switches", {}))
        self.outlook = Outlook.model_validate(store.fact("outlook", {}))
        self.peaks = PeakLog(store.fact("peaks", {}))
        self.latest: dict[tuple[Kind, str], Reading] = {}
        self._trail: deque[tuple[datetime, dict[str, float]]] = deque(maxlen=12)
        self.stuck: dict[str, Stuck] = {}
        self._differing_since: dict[str, datetime] = {}
        usable_s = site.service.stale_after_s + site.service.bridge_for_s
        for reading in store.readings(now - timedelta(seconds=usable_s), now, "level"):
            self.note(reading, None)

    def note(self, reading: Reading, plan: Plan | None) -> None:
        # A replayed value of unknown age explains why nothing is known, and says nothing else.
        is_replay = reading.fault is not None and not reading.is_kept
        key = reading.kind, reading.element
        if key not in self.latest or (not is_replay and reading.time >= self.latest[key].time):
            self.latest[key] = reading
        if reading.kind == "level" and not (is_replay and self.levels.heard_at(reading.element)):
            self.levels.note(reading)
        elif reading.kind == "pump" and not is_replay:
            self.pumps.note(reading, plan)

    def confirm(self, news: StillTrue) -> None:
        if (key := (news.kind, news.element)) in self.latest and not self.latest[key].fault:
            self.latest[key] = replace(self.latest[key], time=news.time)
        if news.kind == "level":
            self.levels.confirm(news.element, news.time)
        elif news.kind == "pump":
            self.pumps.confirm(news.element, news.time)

    def estimates(self, now: datetime, has_plan: bool) -> dict[str, Estimate]:
        has_plan &= not self.site.service.shadow  # nobody follows it, so it predicts nothing
        return {
            name: self.levels.estimate(self.site, name, now, has_plan) for name in self.site.tanks
        }

    def measured_state(self, pump: str, now: datetime) -> bool | None:
        return self.pumps.measured(pump, now, self.site.service.stale_after_s)

    def fresh_value(self, kind: Kind, element: str, now: datetime) -> float | None:
        reading = self.latest.get((kind, element))
        if reading is None or reading.fault:
            return None
        is_fresh = abs((now - reading.time).total_seconds()) <= self.site.service.stale_after_s
        return reading.value if is_fresh else None

    def loads_kw(self, plan: Plan | None, is_followed: bool, now: datetime) -> dict[str, float]:
        """What each meter with a demand charge draws: as measured, or else as modelled."""

        def pump_kw(name: str) -> float:
            planned = plan.pumps.get(name) if plan else None
            if (running := self.measured_state(name, now)) is None:
                running = is_followed and planned is not None and planned.is_running(now)
            if not running or plan is None or planned is None:
                return 0.0
            step = int((now - plan.start).total_seconds() // plan.step_s)
            if planned.scheduled and planned.is_running(now) and step < len(planned.power_kw):
                return planned.power_kw[step]
            hours = sum((run.end - run.start).total_seconds() for run in planned.runs) / 3600
            return planned.energy_kwh / hours if hours else self.site.network.pumps[name].typical_kw

        loads_kw = {}
        for name, meter in self.site.meters.items():
            if meter.tariff.demand_charges:
                if (kw := self.fresh_value("power", name, now)) is None:
                    kw = meter.other_load_kw.at(now) + sum(map(pump_kw, meter.pumps))
                loads_kw[name] = kw
        return loads_kw

    def watch_pump(self, pump: str, advised: bool | None, now: datetime) -> bool:
        """True at the moment that a pump is judged not to follow its advice."""
        measured = self.measured_state(pump, now)
        stuck = self.stuck.get(pump)
        if stuck and (now >= stuck.window.end or measured == (not stuck.running)):
            del self.stuck[pump]
        if measured is None or advised is None or measured == advised or pump in self.stuck:
            self._differing_since.pop(pump, None)
            return False
        since = self._differing_since.setdefault(pump, now)
        if (now - since).total_seconds() < self.site.service.follow_within_s:
            return False
        # One that runs unbidden is most often the level backstop, which soon lets go.
        lasts = timedelta(seconds=self.site.planning.step_s / 2) if measured else _RETRY_STUCK_AFTER
        self.stuck[pump] = Stuck(measured, Window(now, now + lasts))
        return True

    def drifting_tanks(
        self, plan: Plan, estimates: dict[str, Estimate], now: datetime
    ) -> list[str]:
        """Those far from their predicted level, or off it and heading for a limit."""
        service = self.site.service
        soon = [now + n * timedelta(seconds=service.replan_every_s / 4) for n in range(5)]

        def drifts(name: str, level_m: float | None) -> bool:
            if level_m is None:
                return False
            range_m, band = self.site.network.tanks[name].range_m, plan.tanks[name]
            predicted_m = [predicted_level_m(plan, name, moment) for moment in soon]
            gap_m, slack_m = level_m - predicted_m[0], _BAND_SLACK * range_m
            too_low = gap_m < -slack_m and min(predicted_m) + gap_m < band.min_level_m - slack_m
            too_high = gap_m > slack_m and max(predicted_m) + gap_m > band.max_level_m + slack_m
            spills = too_high and not self.site.tanks[name].may_fill
            return abs(gap_m) > service.replan_drift * range_m or too_low or spills

        return [name for name, estimate in estimates.items() if drifts(name, estimate.level_m)]

    def anchor_end_levels(self, plan: Plan, lowered: Collection[str]) -> None:
        """`lowered` are the tanks that this plan could not refill."""
        for name, tank in plan.tanks.items():
            level_m = self.outlook.end_levels_m.setdefault(name, tank.level_m[0])
            if name not in self.outlook.anchors:
                self.outlook.anchors[name] = Anchor.of(plan, name, level_m)
            if name in lowered:
                self.outlook.anchors[name].concede(
                    self.site.tanks[name], plan.expires_at, tank.end_level_m
                )

    def from_now(
        self, estimates: dict[str, Estimate], previous: Plan | None, now: datetime
    ) -> Conditions:
        start = now.replace(second=0, microsecond=0)
        forecasts = self.outlook.current_forecasts(self.site, now)
        doubts = [estimate.doubt for estimate in estimates.values() if estimate.doubt]
        warnings = [sentence(doubt) for doubt in doubts]
        if lowered := [
            n for n, a, end in self._anchors(start) if a.concession_m(self.site.tanks[n], end)
        ]:
            warnings.append(
                f"The end level of {list_some(lowered)} is lowered, since it lately was out of reach."
            )
        outages = {pump: list(windows) for pump, windows in self.outlook.outages.items()}
        forced_runs = {}
        for pump, stuck in self.stuck.items():
            state = "running" if stuck.running else "stopped"
            warnings.append(
                f"Pump {pump} did not follow its advice, and is planned as {state} for now."
            )
            if not stuck.running:
                outages.setdefault(pump, []).append(stuck.window)
            elif not self.outlook.is_out(pump, now):
                forced_runs[pump] = [stuck.window]
        return Conditions(
            start=start,
            levels_m={name: e.level_m for name, e in estimates.items() if e.level_m is not None},
            end_levels_m=self._end_levels_m(start),
            link_states=self.outlook.link_states,
            histories=self.pumps.histories(now + timedelta(microseconds=1)),
            outages=outages,
            forced_runs=forced_runs,
            forecasts=forecasts,
            billing=BillingNews(
                self.outlook.prices, self.outlook.earlier_prices, dict(self.peaks.peaks_kw)
            ),
            previous=previous,
            spares_starts=True,
            warnings=warnings,
        )

    def on_grid(self, from_now: Conditions, plan: Plan, now: datetime) -> Conditions | None:
        """The same, taken back to the start of the running step. None if that step cannot stand."""
        site, step = self.site, timedelta(seconds=plan.step_s)
        if site.service.shadow or plan.step_s != site.planning.step_s:
            return None
        start = grid_floor(site, now)
        if start < plan.start:
            start = plan.start + (now - plan.start) // step * step
        for pump in site.scheduled_pumps:
            running = plan.pumps[pump].is_running(now)
            contrary = (from_now.outages if running else from_now.forced_runs).get(pump, ())
            if any(window.start < start + step and window.end > start for window in contrary):
                return None
        levels_m = dict(from_now.levels_m)
        if now - start > _AS_GOOD_AS_NOW:
            for name in levels_m:
                levels_m[name] -= predicted_level_m(plan, name, now) - predicted_level_m(
                    plan, name, start
                )
        return replace(
            from_now,
            start=start,
            levels_m=levels_m,
            end_levels_m=self._end_levels_m(start),
            histories=self.pumps.histories(start),
        )

    def note_levels(self, estimates: dict[str, Estimate], now: datetime) -> None:
        is_due = not self._trail or abs(now - self._trail[-1][0]) >= _TRAIL_EVERY
        if is_due and not any(estimate.doubt for estimate in estimates.values()):
            self._trail.append((now, {name: e.level_m or 0.0 for name, e in estimates.items()}))

    def recent(self, now: datetime) -> Recent | None:
        trail = [
            (time, levels_m)
            for time, levels_m in self._trail
            if timedelta() <= now - time <= _RECENT and levels_m.keys() == self.site.tanks.keys()
        ]
        if len(trail) < 3:
            return None
        (start, then_m), (end, now_m) = trail[0], trail[-1]
        length_s = round((end - start).total_seconds())
        runs = {pump: self.pumps.runs(pump, start, length_s) for pump in self.site.scheduled_pumps}
        return Recent(start.replace(microsecond=0), length_s, then_m, now_m, runs)

    def _anchors(self, start: datetime) -> Iterator[tuple[str, Anchor, datetime]]:
        end = start + timedelta(seconds=self.site.planning.horizon_s)
        for name, tank in self.site.tanks.items():
            if tank.end_level_m is None and name in self.outlook.anchors:
                yield name, self.outlook.anchors[name], end

    def _end_levels_m(self, start: datetime) -> dict[str, float]:
        return {n: a.target_m(self.site.tanks[n], end) for n, a, end in self._anchors(start)}
