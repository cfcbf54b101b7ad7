"""All that the daemon knows of the plant: it hands each reading to the parts that need it."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from functools import partial

from scheduler_service.daemon.ingest.inputs import Reading, StillTrue
from scheduler_service.daemon.state.equipment.drives import SPEED_NOISE, Drives
from scheduler_service.daemon.state.equipment.outages import Outages
from scheduler_service.daemon.state.equipment.pump_faults import PumpFaults
from scheduler_service.daemon.state.equipment.pumps import PumpLog
from scheduler_service.daemon.state.equipment.scheduled_valves import ScheduledValves, is_alike
from scheduler_service.daemon.state.equipment.valve_outages import ValveOutages
from scheduler_service.daemon.state.equipment.valves import Valves
from scheduler_service.daemon.state.outlook.forecast_scores import ForecastScores
from scheduler_service.daemon.state.outlook.forecasts import Forecasts
from scheduler_service.daemon.state.outlook.hourly import HourlyHistory
from scheduler_service.daemon.state.outlook.metered_demand import MeteredDemand, metered_demand
from scheduler_service.daemon.state.outlook.prices import Prices
from scheduler_service.daemon.state.overrides import Overrides
from scheduler_service.daemon.state.peaks import PeakLog
from scheduler_service.daemon.state.sources.source_counts import SourceCounts
from scheduler_service.daemon.state.sources.source_flows import SourceFlows
from scheduler_service.daemon.state.sources.source_levels import SourceLevels
from scheduler_service.daemon.state.tanks.end_levels import EndLevels
from scheduler_service.daemon.state.tanks.levels import Estimate, Levels
from scheduler_service.daemon.state.tanks.outflow_errors import OutflowErrors
from scheduler_service.daemon.state.tanks.water_balance import WaterBalance
from scheduler_service.daemon.state.telemetry import Telemetry
from scheduler_service.daemon.storage.writer import Writer
from scheduler_service.hydraulics.analysis.control_zones import study_layout
from scheduler_service.hydraulics.analysis.supply import trace_valve
from scheduler_service.hydraulics.solving.simulation import valve_state_of
from scheduler_service.planning.plan import Plan, ValveState
from scheduler_service.site.model import PumpHistory, Site
from scheduler_service.site.sensors import Kind

_REPORTING_LAG = timedelta(
    minutes=15
)  # a level may show a run after the pump has reported its stop


class PlantState:
    def __init__(self, site: Site, writer: Writer, now: datetime) -> None:
        self.telemetry = Telemetry()
        self.levels = Levels(writer)
        self.outflow_errors = OutflowErrors(writer)
        self.pumps = PumpLog(writer)
        self.pump_faults = PumpFaults(writer)
        self.valves = Valves(writer)
        self.drives = Drives(writer)
        self.scheduled_valves = ScheduledValves(writer)
        self.valve_outages = ValveOutages(writer)
        self.source_levels = SourceLevels(writer, self.telemetry)
        self.source_counts = SourceCounts(writer)
        self.metered_sources: set[str] = set()
        self.peaks = PeakLog(writer)
        self.hourly = HourlyHistory(writer, now)
        self.outages = Outages(writer)
        self.overrides = Overrides(writer)
        self.forecasts = Forecasts(writer)
        self.forecast_scores = ForecastScores(writer)
        self.prices = Prices(writer)
        self.end_levels = EndLevels(writer)
        self._followed_to = now
        self._running: dict[str, bool | None] = {}
        self.change_site(site, now)
        usable_s = site.service.stale_after_s + site.service.bridge_for_s
        for reading in writer.store.readings(now - timedelta(seconds=usable_s), now, "level"):
            if reading.element in site.tanks:
                self.telemetry.note(reading)
                self.levels.restore(reading)
                self._followed_to = reading.time
        fresh_since = now - timedelta(seconds=site.service.stale_after_s)
        for reading in writer.store.readings(fresh_since, now, "source_level"):
            if reading.element in site.network.reservoirs:
                self.telemetry.note(reading)

    def change_site(self, site: Site, now: datetime) -> None:
        """Bring every part into line with this site."""
        self.site, self.layout = site, study_layout(site.network)
        self._balance = WaterBalance(site, self.layout)
        self._source_flows = SourceFlows(site)
        self.valve_reach = {
            valve: trace_valve(site.network, self.layout.supply, valve)
            for valve in site.scheduled_valves
        }
        self._running = {pump: self._running.get(pump) for pump in site.pumps}
        self.telemetry.reconcile(site)
        self.levels.reconcile(site, self._balance)
        self.outflow_errors.reconcile(site)
        self.pumps.reconcile(site)
        self.pump_faults.reconcile(site)
        self.valves.reconcile(site)
        self.drives.reconcile(site)
        self.scheduled_valves.reconcile(site)
        self.valve_outages.reconcile(site, now)
        self.source_levels.reconcile(site)
        self.source_counts.reconcile(site, now)
        self.peaks.reconcile(site, now)
        self.outages.reconcile(site, now)
        self.overrides.reconcile(site)
        self.forecasts.reconcile(site, lambda: self.metered_demand(now), now)
        self.prices.reconcile(site, now)
        self.end_levels.reconcile(site)

    def note(self, reading: Reading, plan: Plan | None) -> None:
        self.telemetry.note(reading)
        if reading.kind == "level":
            self.levels.note(reading)
        elif reading.kind == "flow":
            self._add_to_hours(reading)
        elif reading.kind == "pump" and not reading.is_replay:
            self.pumps.note(reading, plan)

    def confirm(self, news: StillTrue) -> None:
        self.telemetry.confirm(news)
        standing = self.telemetry.latest.get((news.kind, news.element))
        if standing and (news.kind != "level" or self.levels.is_believed(news.element)):
            self._add_to_hours(standing)
        if news.kind == "level":
            self.levels.confirm(news.element, news.time)
        elif news.kind == "pump":
            self.pumps.confirm(news.element, news.time)

    def advance(self, plan: Plan | None, now: datetime) -> None:
        """Judge the new levels by how the tanks should have moved since the last call."""
        since, self._followed_to = min(self._followed_to, now), now
        plan = self._predicting(plan)
        upset = self._upset_tanks(plan, since + (now - since) / 2) if plan else ()
        movements = self._balance.movements(plan, self._running, since, now, upset)
        self.outflow_errors.expect(plan, movements, (now - since).total_seconds())

        def may_have_run(moment: datetime) -> set[str]:
            unseen = {pump for pump in self.site.pumps if self.measured_state(pump, now) is None}
            asked = {pump for pump, is_on in self._running.items() if is_on is not False}
            return unseen | asked | self.pumps.ran_since(moment - _REPORTING_LAG)

        for reading in self.levels.follow(plan, movements, may_have_run, now):
            self._add_to_hours(reading)
            self.outflow_errors.note(self.site, reading)

    def note_advice(self, advice: Mapping[str, bool | None], now: datetime) -> None:
        """Until the next tick, a pump is taken to be as measured, or else as advised."""
        for pump in self.site.pumps:
            measured = self.measured_state(pump, now)
            self._running[pump] = advice.get(pump) if measured is None else measured

    def note_settings(
        self,
        speeds: Mapping[str, float],
        valves: Mapping[str, ValveState | None],
        plan: Plan | None,
        now: datetime,
    ) -> None:
        """Likewise for the speeds and the valves' states that are advised."""
        running = self.pumps.ran_since(now) if self.drives.pumps else set()
        for pump in self.drives.pumps:
            measured = self.measured_speed(pump, now)
            self.drives.follow(pump, pump in running, speeds.get(pump), measured, plan, now)
        for valve in self.valve_reach:
            found = self.measured_valve(valve, now)
            self.scheduled_valves.follow(valve, valves.get(valve), found, plan, now)

    def count_sources(self, latest: Plan | None, followed: Plan | None, now: datetime) -> None:
        """Call once the pumps and valves are noted for this tick."""
        site, flows = self.site, self._source_flows
        if not site.sources:
            return
        speeds: dict[str, float | None] = {
            pump: is_on and (self.drives.speed(pump) or site.pumps[pump].speed)
            for pump, is_on in self._running.items()
            if is_on is not None or site.pumps[pump].scheduled
        }
        step = None
        if (plan := self._predicting(followed)) and not self._valves_off_plan(plan, now):
            step = plan.step_at(now)
        meters = partial(self._fresh, "flow", now=now)
        self.metered_sources = set()
        for name in site.sources:
            if (flow_m3s := flows.metered_m3s(name, meters)) is None:
                flow_m3s = flows.estimated_m3s(name, latest, step, speeds, meters)
            else:
                self.metered_sources.add(name)
            self.source_counts.follow(name, flow_m3s, partial(flows.most_m3s, name, latest), now)

    def forget_after(self, now: datetime) -> None:
        """After the clock is set back."""
        self.levels.forget_after(now)
        self.outflow_errors.forget_after(now)
        self.pumps.forget_after(now)
        self.pump_faults.forget_after(now)
        self.drives.forget_after(now)
        self.scheduled_valves.forget_after(now)

    def estimates(self, plan: Plan | None, now: datetime) -> dict[str, Estimate]:
        plan = self._predicting(plan)
        return {name: self.levels.estimate(name, plan, now) for name in self.site.tanks}

    def measured_state(self, pump: str, now: datetime) -> bool | None:
        return self.pumps.measured(pump, now, self.site.service.stale_after_s)

    def measured_speed(self, pump: str, now: datetime) -> float | None:
        return self._fresh("speed", pump, now)

    def measured_valve(self, valve: str, now: datetime) -> ValveState | None:
        number = self._fresh("valve", valve, now)
        return None if number is None else valve_state_of(number)

    def pump_histories(self, moment: datetime) -> dict[str, PumpHistory]:
        return self.drives.with_speeds(self.pumps.histories(moment), moment)

    def metered_demand(self, now: datetime) -> MeteredDemand:
        return metered_demand(self.site.network, self.hourly, now)

    def _fresh(self, kind: Kind, element: str, now: datetime) -> float | None:
        return self.telemetry.fresh_value(kind, element, now, self.site.service.stale_after_s)

    def _valves_off_plan(self, plan: Plan, moment: datetime) -> list[str]:
        """Those that stand otherwise than planned, or may since they were handed back."""
        known, step = self.scheduled_valves.known, plan.step_at(moment)
        return [
            valve
            for valve in self.valve_reach.keys() & plan.valves.keys()
            if valve not in known or not is_alike(known[valve], plan.valves[valve].states[step])
        ]

    def _upset_tanks(self, plan: Plan, moment: datetime) -> set[str]:
        tanks, supply = set[str](), self.layout.supply
        for valve in self._valves_off_plan(plan, moment):
            tanks.update(self.valve_reach[valve].fills)
            tanks.update(*(zone.tanks for zone in self.layout.zones if valve in zone.valves))
        for pump in self.drives.pumps:
            speed, planned = self.drives.speed(pump), plan.speed_at(pump, moment)
            if speed and planned and abs(speed - planned) > SPEED_NOISE:
                tanks.update(supply.feeds[pump], supply.draws[pump])
        return tanks

    def _predicting(self, plan: Plan | None) -> Plan | None:
        return None if self.site.service.shadow else plan  # nobody follows it in shadow mode

    def _add_to_hours(self, reading: Reading) -> None:
        self.hourly.note(reading, 2 * self.site.service.stale_after_s)
