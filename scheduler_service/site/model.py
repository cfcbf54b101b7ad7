"""A site as the rest of the service sees it: checked, in SI units and UTC."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import UTC, datetime, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from connectors.opcua.terms import NodeName
from connectors.settings import SettingsFile
from connectors.tables.dates import DateOrder
from scheduler_service.hydraulics.editing.demand import Zone
from scheduler_service.hydraulics.editing.scenario import ModelClock
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.site import link_schema, schema
from scheduler_service.site.equipment import FlowWindow, SourceSettings, SpeedRange, ValveSettings
from scheduler_service.site.meters import Carbon, Meter
from scheduler_service.site.opcua import OpcUa
from scheduler_service.site.sensors import Sensor
from tariffs.coverage import Fallback
from tariffs.price_list import PriceList
from tariffs.tariff import Tariff


@dataclass(frozen=True)
class Window:
    start: datetime
    end: datetime


@dataclass(frozen=True)
class PumpHistory:
    """What a pump did before a plan's start."""

    running: bool = False
    unchanged_for_s: float = math.inf
    started_ago_s: tuple[float, ...] = ()
    speed: float | None = None  # of a running pump with a range, where it is known
    speed_changed_ago_s: tuple[float, ...] = ()


@dataclass(frozen=True)
class PumpSettings:
    scheduled: bool
    speed: float  # with a range, the top of it
    tariff: Tariff
    max_starts: int | None  # in any 24 hours
    min_run_s: int
    min_rest_s: int
    start_cost: float
    outages: tuple[Window, ...]
    forced_runs: tuple[Window, ...]
    history: PumpHistory | None
    speed_range: SpeedRange | None = None
    flow_window: FlowWindow | None = None


@dataclass(frozen=True)
class TankSettings:
    initial_level_m: float
    min_level_m: float
    max_level_m: float
    end_level_m: float | None
    may_fill: bool
    min_turnover: float = 0.0  # the share of its volume that must flow out in each 24 hours

    @property
    def band_m(self) -> float:
        return self.max_level_m - self.min_level_m


@dataclass(frozen=True)
class Site:
    """A network with its tariff and limits. Make one with `load_site`."""

    name: str
    settings: SettingsFile
    price_files: tuple[Path, ...]
    digest: str  # of every file that was read
    network: Network
    clock: ModelClock
    date_order: DateOrder | None
    fallback_price: Fallback
    meters: dict[str, Meter]
    carbon: Carbon | None
    planning: schema.Planning
    pumps: dict[str, PumpSettings]
    tanks: dict[str, TankSettings]
    valves: dict[str, ValveSettings]
    sources: dict[str, SourceSettings]
    link_labels: dict[str, str]  # of those pumps and valves that have one
    node_labels: dict[str, str]  # of tanks and sources
    stations: dict[str, schema.Station]
    zones: dict[str, Zone]
    min_pressure_m: dict[str, float]
    max_pressure_m: dict[str, float]
    sensors: tuple[Sensor, ...]
    mqtt: link_schema.Mqtt
    sparkplug: link_schema.Sparkplug | None
    influxdb: link_schema.InfluxDb | None
    service: schema.Service
    calibration: schema.Calibration
    forecast: schema.Forecasting
    named_zones: tuple[str, ...]  # those that the site file defines
    drift_m: float  # the pressure error that sets off a calibration
    model_version: int = 0  # the calibration in `network`; 0 is the user's own file
    notes: tuple[str, ...] = ()  # choices made for the user, repeated in every plan
    opcua: OpcUa | None = None
    has_broker: bool = True  # not with [opcua] and no [mqtt]

    @property
    def path(self) -> Path:
        return self.settings.path

    @property
    def is_bare_model(self) -> bool:
        """There is no site file, so every limit is one that `init` would have chosen."""
        return self.path == self.network.inp.path

    @property
    def files(self) -> tuple[Path, ...]:
        return (self.path, self.network.inp.path, *self.price_files)

    @property
    def currency(self) -> str | None:
        return next(filter(None, (pump.tariff.currency for pump in self.pumps.values())), None)

    @property
    def zone(self) -> ZoneInfo:
        return self.clock.zone

    @property
    def scheduled_pumps(self) -> list[str]:
        return [name for name, pump in self.pumps.items() if pump.scheduled]

    @property
    def scheduled_valves(self) -> list[str]:
        """A bypass is scheduled only while its pumps are."""
        return [
            name
            for name, valve in self.valves.items()
            if valve.scheduled and all(self.pumps[pump].scheduled for pump in valve.bypass_of)
        ]

    @property
    def scheduled_links(self) -> list[str]:
        return [*self.scheduled_pumps, *self.scheduled_valves]

    @property
    def run_effort_s(self) -> float:
        """The nominal time of one simulation over the horizon."""
        return self.network.solve_effort_s * self.planning.horizon_s / self.hydraulic_step_s

    @property
    def hydraulic_step_s(self) -> int:
        """The longest step within `verify_step` on which every switch falls."""
        return math.gcd(self.planning.step_s, self.planning.verify_step_s)

    @property
    def topic_prefix(self) -> str:
        plain = "".join("_" if c in "#+/" or not c.isprintable() else c for c in self.name)
        return self.mqtt.prefix or f"pump-scheduler/{plain}"

    @property
    def sensor_nodes(self) -> list[NodeName]:
        return list(dict.fromkeys(s.node for s in self.sensors if s.node is not None))

    @property
    def state_dir(self) -> Path:
        return self.path.parent / self.service.state_dir

    def link_label(self, link: str) -> str:
        return self.link_labels.get(link, link)

    def node_label(self, node: str) -> str:
        return self.node_labels.get(node, node)

    def leaving(self, links: Collection[str]) -> "Site":
        """With these pumps and valves on the model's own controls."""
        pumps = {n: replace(p, scheduled=False) for n, p in self.pumps.items() if n in links}
        valves = {n: replace(v, scheduled=False) for n, v in self.valves.items() if n in links}
        return replace(self, pumps=self.pumps | pumps, valves=self.valves | valves)

    def with_reserve(self, name: str, reserve: float) -> TankSettings:
        """A tank's band, kept that share of its range off the floor, and half of it off the top."""
        tank, band = self.network.tanks[name], self.tanks[name]
        reserve_m = reserve * tank.range_m
        low_m, high_m = max(band.min_level_m, tank.floor_m + reserve_m), band.max_level_m
        if not band.may_fill:
            high_m = max(min(high_m, tank.top_m - reserve_m / 2), band.end_level_m or 0)
        return replace(band, min_level_m=low_m, max_level_m=high_m) if low_m < high_m else band

    def default_start(self, now: datetime) -> datetime:
        """The site's own start, or else the model's start clock time.

        That falls on the model's start day of this week, or on the first day of a price list. A list
        that would then end too soon is planned from its own start.
        """
        if self.planning.start is not None:
            return self.planning.start
        sources = (s for p in self.pumps.values() for s in (p.tariff.energy, *p.tariff.layers))
        lists = [source.entries for source in sources if isinstance(source, PriceList)]
        firsts = [entries[0].start for entries in lists if entries]
        local = max(firsts, default=now).astimezone(self.zone)
        start = datetime.combine(local.date(), time(), self.zone)
        start += timedelta(seconds=self.clock.start_clock_s)
        if firsts:
            start = (start if start >= local else start + timedelta(days=1)).astimezone(UTC)
            last = min(entries[-1].end for entries in lists if entries)
            fits = start + timedelta(seconds=self.planning.horizon_s) <= last
            return start if fits else max(firsts)
        days_back = (local.weekday() - self.clock.start_weekday) % 7
        return (start - timedelta(days=days_back)).astimezone(UTC)
