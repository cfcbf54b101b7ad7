"""Work out each pump's advice from the plan and the guard, publish it, and renew it in time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from scheduler_service.daemon.control.advising.drift import still_holds
from scheduler_service.daemon.control.advising.guard import PumpView, Verdict, guard
from scheduler_service.daemon.control.advising.guard_rules import (
    has_room_for_a_try,
    override_caps,
    pump_view,
    station_caps,
    tank_rules,
)
from scheduler_service.daemon.control.advising.valve_adviser import ValveAdviser
from scheduler_service.daemon.control.reporting.advice import Advice, no_advice
from scheduler_service.daemon.control.reporting.publisher import Publisher
from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.daemon.state.tanks.levels import Estimate
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.hydraulics.analysis.control_zones import ControlZone
from scheduler_service.planning.plan import Mode, Plan
from scheduler_service.site.model import PumpHistory

_NEVER = datetime.min.replace(tzinfo=UTC)


@dataclass(frozen=True)
class ZoneMode:
    mode: Mode
    reason: str | None = None


class Adviser:
    def __init__(self, state: PlantState, writer: Writer, publisher: Publisher) -> None:
        self._state, self._publisher = state, publisher
        self.verdict = Verdict()
        self.valves = ValveAdviser(state, writer, publisher)
        self.modes: dict[str, ZoneMode] = {}  # by zone
        self._advised_at: datetime | None = None
        self._given: dict[str, Advice] = {}
        self._confirmed_at: dict[str, datetime] = {}  # by zone: the last evidence for its advice
        # Advice that was once given is taken back, even after a restart into shadow mode.
        self._ever_advised: Fact[list[str]] = Fact(writer, "advised_pumps", list[str], [])
        self._ever_ranged: Fact[list[str]] = Fact(writer, "advised_drives", list[str], [])
        self.change_site()

    def change_site(self) -> None:
        self.tank_rules = tank_rules(self._state.site, self._state.layout)

    def state(self, pump: str) -> bool | None:
        return self._given[pump].running if pump in self._given else None

    def speeds(self) -> dict[str, float]:
        """Of the pumps that are advised to run."""
        return {pump: given.speed for pump, given in self._given.items() if given.running}

    def repeat_all(self, now: datetime) -> None:
        self.valves.repeat_all()
        self._given = {pump: replace(given, sequence=-1) for pump, given in self._given.items()}
        self._confirmed_at = {zone: min(at, now) for zone, at in self._confirmed_at.items()}

    def advise(
        self, plan: Plan | None, sequence: int, estimates: Mapping[str, Estimate], now: datetime
    ) -> None:
        state, site, zones = self._state, self._state.site, self._state.layout.zones
        unmeasured = [p for p in site.scheduled_pumps if state.measured_state(p, now) is None]
        for pump in unmeasured:
            if plan and plan.pumps[pump].scheduled and pump not in self.verdict.held:
                state.pumps.assume_plan(pump, plan, self._advised_at or plan.start, now)
        self._advised_at = now
        modes = {zone.name: self._mode(zone, plan, estimates, now) for zone in zones}
        views = self._views(plan, modes, estimates, now)
        caps = [*station_caps(site, state.layout, plan), *override_caps(state, plan, now)]
        self.verdict = verdict = guard(zones, self.tank_rules, estimates, views, caps, self.verdict)
        self.modes = modes | {
            z: ZoneMode("handed_back", why) for z, why in verdict.handed_back.items()
        }
        for pump in unmeasured:
            running = views[pump].planned if site.service.shadow else verdict.advice[pump]
            if running is not None and not views[pump].is_dead:
                state.pumps.assume(pump, running, plan, now)
        for pump in dict.fromkeys([*site.scheduled_pumps, *self._ever_advised.value]):
            advice = no_advice(sequence, now)
            if pump in site.scheduled_pumps and not site.service.shadow:
                advice = self._advice(pump, views[pump], plan, sequence, now)
            advice = self._with_speed(pump, advice, plan, now)
            if pump not in self._given or self._given[pump].needs_renewing(advice, now):
                self._give(pump, advice)
        expiries = {z.name: self._expiry(z) for z in zones if modes[z.name].mode != "handed_back"}
        valves = self.valves.advise(plan, expiries, views, verdict, sequence, now)
        self.verdict = replace(verdict, valves=valves)

    def _mode(
        self, zone: ControlZone, plan: Plan | None, estimates: Mapping[str, Estimate], now: datetime
    ) -> ZoneMode:
        site = self._state.site
        if plan is None:
            return ZoneMode("handed_back", "no plan is in force")
        links = set(zone.links).intersection(site.scheduled_links)
        if links and links <= self._state.overrides.suspended(now):
            return ZoneMode("handed_back", "an operator has suspended the advice")
        planned = plan.control_zones.get(zone.name)
        if planned is not None and planned.mode == "handed_back":
            return ZoneMode(planned.mode, planned.reason)
        # What the guard does to a tank outside its band rests on the level alone.
        is_guarded = (self.verdict.raising | self.verdict.lowering).intersection(zone.tanks)
        if is_guarded or all(still_holds(site, plan, t, estimates[t], now) for t in zone.tanks):
            self._confirmed_at[zone.name] = now
        if now >= self._expiry(zone):
            return ZoneMode(
                "handed_back", "its levels have left the plan, and no new plan has come"
            )
        return ZoneMode(planned.mode, planned.reason) if planned else ZoneMode("planned")

    def _expiry(self, zone: ControlZone) -> datetime:
        lasts = timedelta(seconds=self._state.site.service.advice_lasts_s)
        confirmed_at = self._confirmed_at.get(zone.name)
        return confirmed_at + lasts if confirmed_at else _NEVER

    def _views(
        self,
        plan: Plan | None,
        modes: Mapping[str, ZoneMode],
        estimates: Mapping[str, Estimate],
        now: datetime,
    ) -> dict[str, PumpView]:
        state, site, views = self._state, self._state.site, {}
        suspended = state.overrides.suspended(now)
        histories = state.pumps.histories(now + timedelta(microseconds=1))
        for zone in state.layout.zones:
            mode = modes[zone.name].mode
            has_room = all(has_room_for_a_try(site, t, estimates[t].level_m) for t in zone.tanks)
            is_needed = plan is not None and _runs_short(plan, zone, state)
            for name in zone.pumps:
                planned = None
                if (
                    plan
                    and mode != "handed_back"
                    and site.pumps[name].scheduled
                    and name not in suspended
                ):
                    planned = (
                        plan.pumps[name].is_running(now) if plan.pumps[name].scheduled else None
                    )
                may_try = has_room and (
                    is_needed or state.pump_faults.is_due_a_try(site, name, now)
                )
                history = histories.get(name, PumpHistory())
                views[name] = pump_view(state, name, history, planned, plan, may_try, now)
        return views

    def _advice(
        self, pump: str, view: PumpView, plan: Plan | None, sequence: int, now: datetime
    ) -> Advice:
        """It lapses soon, so that it cannot outlive a daemon that has stopped."""
        state, speed = self._state, self._state.site.pumps[pump].speed
        lasts = timedelta(seconds=state.site.service.advice_lasts_s)
        if (running := self.verdict.advice[pump]) is None:
            return no_advice(sequence, now)
        is_forced = view.forced is not None and not view.is_out
        if plan is None or is_forced or (view.is_out and view.planned is not False):
            return Advice(running, speed, None, sequence, now + lasts)
        expires_at = min(plan.expires_at, self._expiry(state.layout.zone_of_pump(pump)))
        next_switch = None
        if pump not in self.verdict.held:
            edges = (edge for run in plan.pumps[pump].runs for edge in (run.start, run.end))
            next_switch = next((edge for edge in edges if now < edge < plan.expires_at), None)
        # A PLC may switch by itself at that time, which must not take it into an outage.
        if running:
            outage_at = state.outages.next_start(pump, now, plan.expires_at)
            next_switch = min(filter(None, (next_switch, outage_at)), default=None)
        elif next_switch and state.outages.is_out(pump, next_switch):
            next_switch = None
        forced_then = next_switch and state.overrides.on("pump", pump, next_switch)
        if (
            forced_then
            and (forced_then.value == "on") == running
            and not state.outages.is_out(pump, next_switch or now)
        ):
            next_switch = None
        return Advice(
            running, speed, next_switch, sequence, now + lasts if view.is_out else expires_at
        )

    def _with_speed(self, pump: str, advice: Advice, plan: Plan | None, now: datetime) -> Advice:
        """A pump that once had a range keeps its set points, or a PLC would be left the last ones."""
        if pump not in self._state.drives.pumps:
            return replace(advice, has_range=True) if pump in self._ever_ranged.value else advice
        if pump not in self._ever_ranged.value:
            self._ever_ranged.set([*self._ever_ranged.value, pump])
        if not advice.running or plan is None:
            return replace(advice, speed=advice.speed if advice.running else 0.0, has_range=True)
        speed, planned = self.verdict.speeds[pump], plan.pumps[pump]
        advice, step = replace(advice, speed=speed, has_range=True), plan.step_at(now)
        # Where the guard has set the speed, the nearest step at that speed says what to expect.
        alike = [n for n, each in enumerate(planned.speeds or ()) if each == speed]
        if not (alike and planned.flow_lps and planned.discharge_pressure_m):
            return advice
        nearest = min(alike, key=lambda n: abs(n - step))
        return replace(
            advice,
            flow_lps=planned.flow_lps[nearest],
            discharge_pressure_m=planned.discharge_pressure_m[nearest],
        )

    def _give(self, pump: str, advice: Advice) -> None:
        self._given[pump] = advice
        if pump not in self._ever_advised.value:
            if advice.running is None:
                return
            self._ever_advised.set([*self._ever_advised.value, pump])
        self._publisher.advice(pump, advice)


def _runs_short(plan: Plan, zone: ControlZone, state: PlantState) -> bool:
    """Whether the plan expects one of the zone's tanks to fall below its band."""
    return any(
        each.limit in ("empty", "min_level")
        and each.asset in zone.tanks
        and (each.limit == "empty" or each.asset not in state.layout.inlet_valves)
        for each in plan.violations
    )
