"""The control logic. It has no thread, socket or clock of its own: feed it, then tick it."""

from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Literal

from connectors.errors import list_some
from connectors.times import format_duration
from scheduler_service.daemon.control.advising.adviser import Adviser
from scheduler_service.daemon.control.advising.drift import drifting_tanks
from scheduler_service.daemon.control.advising.guard import Verdict
from scheduler_service.daemon.control.alarm_rules import (
    input_alarms,
    level_alarms,
    pump_alarms,
    setting_alarms,
    source_alarms,
    zone_alarms,
)
from scheduler_service.daemon.control.metering import meter_loads_kw
from scheduler_service.daemon.control.orders.desk import Desk
from scheduler_service.daemon.control.orders.override_review import Review
from scheduler_service.daemon.control.replanning.replanner import Replanner
from scheduler_service.daemon.control.replanning.triggers import Cause
from scheduler_service.daemon.control.reporting.alarms import Alarm, Alarms
from scheduler_service.daemon.control.reporting.events import EventLog
from scheduler_service.daemon.control.reporting.health import Health, assess
from scheduler_service.daemon.control.reporting.publisher import Broadcast
from scheduler_service.daemon.control.reporting.source_status import source_status
from scheduler_service.daemon.control.reporting.status import StatusReporter
from scheduler_service.daemon.ingest.counts import MessageCounts
from scheduler_service.daemon.ingest.inputs import (
    ControlInput,
    Order,
    PlanCommand,
    Reading,
    StillTrue,
)
from scheduler_service.daemon.jobs.runner import Planner
from scheduler_service.daemon.state.plans import Plans
from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.daemon.state.tanks.levels import Estimate
from scheduler_service.daemon.storage.writer import Fact, Writer
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.planning.plan import Plan, ValveState
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.site.model import Site

Clock = Callable[[], datetime]
Trouble = Literal[
    "broker_failed",
    "opcua_failed",
    "prices_failed",
    "reload_failed",
    "store_failed",
    "webhook_failed",
]

_DRIFT_PAUSE = timedelta(minutes=10)
_SOURCES_EVERY = timedelta(minutes=5)
_READINGS_EVERY = timedelta(seconds=1)  # each batch for InfluxDB waits for the disk


class Controller:
    def __init__(
        self,
        site: Site,
        writer: Writer,
        planner: Planner,
        publisher: Broadcast,
        clock: Clock,
        search_options: SearchOptions,
    ) -> None:
        self._writer, self._publisher, self._clock = writer, publisher, clock
        now = clock()
        self.events, self.counts = EventLog(writer, publisher, clock), MessageCounts(now)
        self.state, self.plans = PlantState(site, writer, now), Plans(writer, now)
        self.health, self.status = Health(), StatusReporter(publisher, now)
        self.is_connected = True  # to the broker, where there is one
        self._replanner = Replanner(
            self.state, self.plans, planner, search_options, writer, publisher, now
        )
        self._triggers = self._replanner.triggers
        self._adviser = Adviser(self.state, writer, publisher)
        self.alarms = Alarms(self.events, writer, publisher)
        self.desk = Desk(
            self.state, self._replanner, self.alarms, self.events, writer, publisher, now
        )
        self.estimates: dict[str, Estimate] = {}
        self._troubles: dict[Trouble, Alarm] = {}
        self._new_readings: list[Reading] = []
        self._readings_sent_at = self._sources_sent_at = now
        self._drift_noted_at: datetime | None = None
        # A plan that ran out while the daemon was away is still to be taken down.
        self._announced = None if self.in_force() else self.plan
        self._site_digest = Fact(writer, "site_digest", str, "")
        if self._site_digest.value not in ("", site.digest):
            self._triggers.add(Cause.SITE)
        self._site_digest.set(site.digest)
        self._report_lost_state()
        self._report_orphans()

    @property
    def site(self) -> Site:
        return self.state.site

    @property
    def plan(self) -> Plan | None:
        """The latest, whether or not it is in force."""
        return self.plans.latest

    @property
    def is_planning(self) -> bool:
        return self._replanner.is_busy

    def in_force(self) -> Plan | None:
        return self.plans.in_force(self.site, self._clock())

    def following(self) -> Plan | None:
        return self.plans.followed(self.site, self._clock())

    @property
    def verdict(self) -> Verdict:
        return self._adviser.verdict

    def review(self) -> Review:
        return Review(self.state, self._adviser, self.following(), self._clock())

    def advised_state(self, pump: str) -> bool | None:
        return self._adviser.state(pump)

    def advised_speed(self, pump: str) -> float | None:
        return self._adviser.speeds().get(pump)

    def advised_valve(self, valve: str) -> ValveState | None:
        return self._adviser.valves.state(valve)

    def handle(self, given: ControlInput) -> None:
        now, state = self._clock(), self.state
        if isinstance(given, Reading):
            if given.is_kept:
                self.counts.readings += 1
                self._writer.add_reading(given)
                self._new_readings.append(given)
            if not given.is_backfill:
                state.note(given, self.plan)
        elif isinstance(given, StillTrue):
            state.confirm(given)
        elif isinstance(given, PlanCommand):
            self._triggers.add(Cause.REQUEST)
            self._triggers.waiting.commands.append(given.id)
            self.desk.note(given, now)
        elif isinstance(given, Order):
            self.desk.handle(given, now)
        elif isinstance(given, Forecast):
            if state.forecasts.add(self.site, given, state.metered_demand(now), now):
                self._triggers.add(Cause.FORECAST)
        elif state.prices.add(self.site, given, now):
            self._triggers.add(Cause.PRICES)

    def tick(self) -> None:
        now, state, site, adviser = self._clock(), self.state, self.site, self._adviser
        state.advance(self.plans.followed(site, now), now)
        self.desk.tick(now)
        self._replanner.collect(now)
        plan, before = self.plans.followed(site, now), adviser.verdict
        self.estimates = estimates = state.estimates(plan, now)
        state.valves.note_levels(estimates, now)
        self._announce_plan(now)
        adviser.advise(plan, self.plans.sequence, estimates, now)
        state.note_advice({pump: adviser.state(pump) for pump in site.pumps}, now)
        state.note_settings(adviser.speeds(), adviser.verdict.valves, plan, now)
        state.count_sources(self.plan, plan, now)
        self._replanner.answer_requests()
        self.desk.answer(lambda: self.review().to_json())
        self._watch_pumps(now)
        self._watch_valves(now)
        if plan is not None and (moved := state.source_levels.take_moved(now)):
            self._triggers.add(Cause.SOURCE_LEVEL, list_some(moved))
        self._watch_levels(plan, before, now)
        self._replanner.start_if_wanted(estimates, adviser.verdict, now)
        is_followed = plan is not None and not site.service.shadow
        state.peaks.follow(site, meter_loads_kw(state, self.plan, is_followed, now), now)
        self._record(now)
        self._report(plan, now)

    def change_site(self, site: Site, cause: Cause = Cause.SITE) -> None:
        self.state.change_site(site, self._clock())
        self._adviser.change_site()
        self._site_digest.set(site.digest)
        if cause is Cause.SITE:
            self._report_orphans()
        self._replanner.reset(cause, self._clock())

    def set_trouble(self, source: Trouble, reason: str | None) -> None:
        """Set or clear a reason for which the service is degraded."""
        if reason is None:
            self._troubles.pop(source, None)
        else:
            self._troubles[source] = Alarm(source, "warning", reason, has_own_event=True)

    def send_readings(self) -> None:
        """Pass on the readings that have come since the last call."""
        self._publisher.readings(self._new_readings, self.following())
        self._new_readings, self._readings_sent_at = [], self._clock()

    def announce_again(self) -> None:
        """For publishers that have only just been attached."""
        self._announced = None
        self.status.repeat()
        self._adviser.repeat_all(self._clock())

    def note_clock_jump(self, jump_s: float) -> None:
        now, way = self._clock(), "forward" if jump_s > 0 else "back"
        self.events.add("clock_jump", f"The clock jumped {way} by {format_duration(abs(jump_s))}.")
        self.state.forget_after(now)
        self._drift_noted_at = None
        self._adviser.repeat_all(self._clock())
        self._replanner.reset(Cause.CLOCK_JUMP, now)

    def _report_lost_state(self) -> None:
        if (set_aside := self._writer.store.set_aside) is not None:
            self.events.add(
                "state_damaged",
                f"The state file was damaged and is kept as {set_aside.name}. "
                "Outages and start counts are lost; enter outages again.",
            )
        if lost := self._writer.unreadable_facts:
            self.events.add(
                "state_damaged",
                f"The stored {list_some(lost)} could not be read, and begin afresh.",
            )

    def _report_orphans(self) -> None:
        if pumps := self.state.outages.orphans:
            self.events.add(
                "outage",
                f"There is an outage for {list_some(pumps)}, which the model no longer has. "
                "If the pump was renamed, enter the outage again under its new name.",
            )
        if valves := self.state.valve_outages.orphans:
            self.events.add(
                "outage",
                f"There is an outage for {list_some(valves)}, which the site no longer schedules. "
                "If the valve was renamed, enter the outage again under its new name.",
            )

    def _announce_plan(self, now: datetime) -> None:
        if (in_force := self.plans.in_force(self.site, now)) is not self._announced:
            if in_force is None:
                self.events.add("plan_expired", "No plan is in force; the PLCs' controls decide.")
                self._triggers.add(Cause.EXPIRY)
            self._publisher.plan(in_force)
            self._announced = in_force

    def _watch_pumps(self, now: datetime) -> None:
        faults = self.state.pump_faults
        for pump in self.site.scheduled_pumps:
            advised, measured = self.advised_state(pump), self.state.measured_state(pump, now)
            if faults.watch(self.site, pump, advised, measured, now):
                cause = Cause.PUMP_FAULT if pump in faults.by_pump else Cause.PUMP_BACK
                self._triggers.add(cause, pump)

    def _watch_valves(self, now: datetime) -> None:
        valves = self.state.scheduled_valves
        for valve in self.state.valve_reach:
            advised, measured = self.advised_valve(valve), self.state.measured_valve(valve, now)
            if valves.watch(valve, advised, measured, now):
                cause = Cause.VALVE_FAULT if valve in valves.stuck else Cause.VALVE_BACK
                self._triggers.add(cause, valve)

    def _watch_levels(self, plan: Plan | None, before: Verdict, now: datetime) -> None:
        verdict, zones = self._adviser.verdict, self.state.layout.zones
        if plan is None:
            return
        # A zone whose level returns needs a new plan only if the one in force has handed it back.
        left = {name for name, zone in plan.control_zones.items() if zone.mode == "handed_back"}
        is_being_left = self.is_planning and before.blind - verdict.blind
        if is_being_left or (verdict.blind ^ before.blind) & (verdict.blind ^ left):
            self._triggers.add(Cause.LEVELS)
        advised = [t for z in zones if z.name not in verdict.blind | left for t in z.tanks]
        outside = (verdict.raising - before.raising) | (verdict.lowering - before.lowering)
        if tanks := [tank for tank in advised if tank in outside]:
            self._triggers.add(Cause.GUARD, list_some(tanks))
        paused = self._drift_noted_at is not None and now - self._drift_noted_at < _DRIFT_PAUSE
        if paused or self.is_planning:
            return
        if tanks := drifting_tanks(self.site, plan, advised, self.estimates, now):
            self._drift_noted_at = now
            self._triggers.add(Cause.DRIFT, list_some(tanks))

    def _report(self, plan: Plan | None, now: datetime) -> None:
        state, site, adviser, listed = self.state, self.site, self._adviser, self.alarms
        has_begun = self.plan is not None or self._replanner.problem is not None
        alarms = [
            *level_alarms(state, adviser, self.estimates, listed, has_begun),
            *pump_alarms(state, now),
            *setting_alarms(state, now),
            *source_alarms(state, now),
            *(zone_alarms(state, adviser, plan, listed, now) if plan else ()),
            *input_alarms(state, now),
            *self.review().alarms(),
            *self._replanner.alarms(),
            *self._troubles.values(),
        ]
        if plan is None and self.plan is not None:
            text = "there is no advice; the PLCs' own controls decide"
            alarms.append(Alarm("plan_expired", "warning", text, has_own_event=True))
        listed.update(alarms, now)
        awaited = [e.doubt for e in self.estimates.values() if e.doubt]
        awaited += ["the first plan awaits approval"] if self.plans.proposed else []
        awaited += ["the first plan is being made"] if self.is_planning else []
        is_advised = any(each.mode != "handed_back" for each in adviser.modes.values())
        self.health = assess(
            site,
            listed.active,
            self.estimates,
            plan if is_advised else None,
            None if has_begun else awaited,
            self.is_connected,
            now,
        )
        zones = {
            zone.name: {
                "tanks": zone.tanks,
                "pumps": zone.pumps,
                **({"valves": zone.valves} if zone.valves else {}),
                **vars(adviser.modes[zone.name]),
            }
            for zone in state.layout.zones
        }
        in_force, malformed = self.plans.in_force(site, now), self.counts.malformed
        parts = {"alarms": listed.to_json(), "zones": zones, "overrides": self.review().to_json()}
        self.status.report(site, in_force, self.health, parts, self.plans.proposed, malformed, now)

    def _record(self, now: datetime) -> None:
        if self._new_readings and abs(now - self._readings_sent_at) >= _READINGS_EVERY:
            self.send_readings()
        if abs(now - self._sources_sent_at) >= _SOURCES_EVERY:
            self._sources_sent_at = now
            for source, counts in source_status(self.state, now).items():
                self._publisher.source_use(source, counts)
        self._writer.tick(now, self.site.service.keep_history_s)
        if (problem := self._writer.problem) and "store_failed" not in self._troubles:
            self.events.add("store_failed", f"{problem}. No new plan is published until it can be.")
        self.set_trouble("store_failed", problem)
