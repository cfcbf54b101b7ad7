"""What is known at planning time, beyond the site file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from connectors.errors import InputError, suggest
from scheduler_service.hydraulics.editing.demand import DemandSeries, Zone
from scheduler_service.planning.formulation.billing import BillingNews
from scheduler_service.planning.formulation.requests import LevelRequest, PowerCap
from scheduler_service.planning.plan import Plan
from scheduler_service.site.equipment import SourceUse, ValveHistory, ValveOutage
from scheduler_service.site.model import PumpHistory, Site, Window


@dataclass(frozen=True)
class Forecast:
    """Demand in equal steps from `start`, for one zone or (None) the whole system."""

    zone: str | None
    start: datetime
    step_s: float
    values: tuple[float, ...]
    is_flow: bool  # total m³/s; otherwise a multiplier on the model's own demand

    @property
    def end(self) -> datetime:
        return self.start + timedelta(seconds=self.step_s * len(self.values))

    def on_clock(self, zones: Mapping[str, Zone], time_zero: datetime) -> DemandSeries:
        if self.zone is not None and self.zone not in zones:
            raise InputError(f"There is no zone {self.zone!r}. {suggest(self.zone, zones)}")
        zone = None if self.zone is None else zones[self.zone]
        start_s = (self.start - time_zero).total_seconds()
        return DemandSeries(zone, start_s, self.step_s, self.values, self.is_flow)


@dataclass(frozen=True)
class Conditions:
    """Whatever is left out here comes from the site."""

    start: datetime
    levels_m: Mapping[str, float] = field(default_factory=dict)
    end_levels_m: Mapping[str, float] = field(default_factory=dict)
    histories: Mapping[str, PumpHistory] = field(default_factory=dict)
    link_states: Mapping[str, str] = field(default_factory=dict)
    outages: Mapping[str, Sequence[Window]] = field(default_factory=dict)
    forced_runs: Mapping[str, Sequence[Window]] = field(default_factory=dict)
    valve_histories: Mapping[str, ValveHistory] = field(default_factory=dict)
    valve_outages: Mapping[str, Sequence[ValveOutage]] = field(default_factory=dict)
    source_use: Mapping[str, SourceUse] = field(default_factory=dict)  # up to the start
    source_heads_m: Mapping[str, float] = field(default_factory=dict)  # of any reservoir
    level_requests: Mapping[str, LevelRequest] = field(default_factory=dict)  # by tank
    power_caps: Mapping[str, PowerCap] = field(default_factory=dict)  # by a name for each
    forecasts: Sequence[Forecast] = ()
    demand_factor: float = 1.0  # on top of the forecasts
    extra_outflows_m3s: Mapping[str, float] = field(default_factory=dict)  # by tank, throughout
    early_margin: float = 0.0  # on demand, where it exceeds the site's, until a replan can react
    early_margin_s: int = 0
    reserve: float = 0.0  # of each tank's range, kept off its floor; a margin may use half of it
    billing: BillingNews = field(default_factory=BillingNews)
    previous: Plan | None = None  # the search starts from it
    spares_starts: bool = False  # make no start for a trifle, since a later plan may need it
    warnings: Sequence[str] = ()

    def holds(self, site: Site, link: str) -> bool:
        """Whether an outage or a forced run lies ahead, of which its own controls know nothing."""
        windows: list[Window | ValveOutage] = [
            *self.outages.get(link, ()),
            *self.forced_runs.get(link, ()),
        ]
        windows += self.valve_outages.get(link, ())
        windows += (site.pumps[link] if link in site.pumps else site.valves[link]).outages
        return any(window.end > self.start for window in windows)
