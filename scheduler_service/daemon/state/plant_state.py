"""All that the daemon knows of the plant: it hands each reading to the parts that need it."""

from datetime import datetime, timedelta

from scheduler_service.daemon.ingest.inputs import Reading, StillTrue
from scheduler_service.daemon.state.end_levels import EndLevels
from scheduler_service.daemon.state.forecast_scores import ForecastScores
from scheduler_service.daemon.state.forecasts import Forecasts
from scheduler_service.daemon.state.hourly import HourlyHistory
from scheduler_service.daemon.state.levels import Estimate, Levels
from scheduler_service.daemon.state.outages import Outages
from scheduler_service.daemon.state.peaks import PeakLog
from scheduler_service.daemon.state.prices import Prices
from scheduler_service.daemon.state.pump_faults import PumpFaults
from scheduler_service.daemon.state.pumps import PumpLog
from scheduler_service.daemon.state.telemetry import Telemetry
from scheduler_service.daemon.state.valves import Valves
from scheduler_service.daemon.storage.writer import Writer
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site


class PlantState:
    def __init__(self, site: Site, writer: Writer, now: datetime) -> None:
        self.telemetry = Telemetry()
        self.levels = Levels()
        self.pumps = PumpLog(writer)
        self.pump_faults = PumpFaults()
        self.valves = Valves(writer)
        self.peaks = PeakLog(writer)
        self.hourly = HourlyHistory(writer, now)
        self.outages = Outages(writer)
        self.forecasts = Forecasts(writer)
        self.forecast_scores = ForecastScores(writer)
        self.prices = Prices(writer)
        self.end_levels = EndLevels(writer)
        usable_s = site.service.stale_after_s + site.service.bridge_for_s
        for reading in writer.store.readings(now - timedelta(seconds=usable_s), now, "level"):
            self.telemetry.note(reading)
            self.levels.note(reading)
        self.change_site(site, now)

    def change_site(self, site: Site, now: datetime) -> None:
        """Bring every part into line with this site."""
        self.site = site
        self.telemetry.reconcile(site)
        self.pumps.reconcile(site)
        self.pump_faults.reconcile(site)
        self.valves.reconcile(site)
        self.peaks.reconcile(site, now)
        self.outages.reconcile(site, now)
        self.forecasts.reconcile(site)
        self.prices.reconcile(site, now)
        self.end_levels.reconcile(site)

    def note(self, reading: Reading, plan: Plan | None) -> None:
        self.telemetry.note(reading)
        self._add_to_hours(reading)
        if reading.kind == "level":
            if not (reading.is_replay and self.levels.heard_at(reading.element)):
                self.levels.note(reading)
        elif reading.kind == "pump" and not reading.is_replay:
            self.pumps.note(reading, plan)

    def confirm(self, news: StillTrue) -> None:
        self.telemetry.confirm(news)
        if standing := self.telemetry.latest.get((news.kind, news.element)):
            self._add_to_hours(standing)
        if news.kind == "level":
            self.levels.confirm(news.element, news.time)
        elif news.kind == "pump":
            self.pumps.confirm(news.element, news.time)

    def forget_after(self, now: datetime) -> None:
        """After the clock is set back."""
        self.levels.forget_after(now)
        self.pumps.forget_after(now)

    def estimates(self, now: datetime, has_plan: bool) -> dict[str, Estimate]:
        has_plan &= not self.site.service.shadow  # nobody follows it, so it predicts nothing
        return {
            name: self.levels.estimate(self.site, name, now, has_plan) for name in self.site.tanks
        }

    def measured_state(self, pump: str, now: datetime) -> bool | None:
        return self.pumps.measured(pump, now, self.site.service.stale_after_s)

    def _add_to_hours(self, reading: Reading) -> None:
        self.hourly.note(reading, 2 * self.site.service.stale_after_s)
