"""Read a site file and check it against its model."""

import hashlib
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import TypeVar

from connectors.errors import InputError, list_some, suggest
from connectors.settings import KeyPath, SettingsFile, Table, toml_key
from connectors.text import read_bytes
from connectors.times import format_duration, to_utc
from scheduler_service.hydraulics.editing.demand import Zone
from scheduler_service.hydraulics.editing.scenario import ModelClock
from scheduler_service.hydraulics.model.network import Network, Tank
from scheduler_service.hydraulics.model.reader import read_network
from scheduler_service.hydraulics.model.units import M_PER_LENGTH_UNIT, parse_quantity
from scheduler_service.site import schema
from scheduler_service.site.equipment import Equipment, ValveOutage, ValveSettings
from scheduler_service.site.meters import Metering
from scheduler_service.site.model import PumpHistory, PumpSettings, Site, TankSettings, Window
from scheduler_service.site.opcua import check_outputs, check_session
from scheduler_service.site.plain_data import SettingsData
from scheduler_service.site.pump_review import pump_notes
from scheduler_service.site.sensors import resolve_sensors
from scheduler_service.site.template import DEFAULT_RESERVE, draft_site

T = TypeVar("T", bound=Table)
_ROUNDING_M = 1e-6
_TYPING_M = 0.01  # how far a level that was typed may lie from the one meant


def load_site(path: str | PathLike[str], *, tariff: str | PathLike[str] | None = None) -> Site:
    """Load a site file, or a bare EPANET model as `init` would set it up.

    `tariff` replaces the site's tariff; a pump with a tariff of its own keeps it.
    Raises InputError.
    """
    path, tariff_path = Path(path), None if tariff is None else Path(tariff)
    if is_model(path):
        return site_of_model(read_network(path), tariff_path)
    file = SettingsFile.read(path)
    if "network" not in file.text:
        raise InputError(
            f'{path}: names no model, so it is not a site file. Add network = "MODEL.inp", or '
            "write one with `pump-scheduler init`."
        )
    return _Resolver(file, tariff_path).site()


def site_of_model(network: Network, tariff: Path | None = None) -> Site:
    """A bare model, as `init` would set it up."""
    draft = draft_site(network, network.inp.path.name)
    site = _Resolver(SettingsFile(network.inp.path, draft.text), tariff, network).site()
    return replace(site, notes=(*draft.notes, *site.notes))


def site_of_data(settings: Mapping[str, object], network: Network | None = None) -> Site:
    """From the site file's keys. `network` stands in for the file that they name."""
    site = _Resolver(SettingsData.of(settings), None, network).site()
    return site if settings.get("name") else replace(site, name=site.network.inp.path.stem)


def load_site_without_prices(path: Path) -> Site:
    """The site with no tariff, meter, carbon file or sensor: enough to find its daemon, not to plan."""
    if is_model(path):
        return load_site(path)
    return _Resolver(SettingsFile.read(path), None, has_prices=False).site()


def _without_prices(given: schema.SiteFile) -> schema.SiteFile:
    pumps = {name: pump.model_copy(update={"tariff": None}) for name, pump in given.pumps.items()}
    # Power sensors name meters, and meters name tariffs.
    return given.model_copy(
        update={"tariff": None, "pumps": pumps, "meters": {}, "carbon": None, "sensors": []}
    )


def with_fresh_prices(site: Site) -> Site:
    """Read the tariff and price files again, but not the site file or the model."""
    return replace(_Resolver(site.settings, None, site.network).site(), notes=site.notes)


def is_model(path: Path) -> bool:
    return path.suffix.lower() in (".inp", ".net")


class _Resolver:
    def __init__(
        self,
        file: SettingsFile,
        tariff: Path | None,
        network: Network | None = None,
        has_prices: bool = True,
    ):
        self.file = file
        self.notes: list[str] = []
        given = file.parse(schema.SiteFile)
        self.given = given = given if has_prices else _without_prices(given)
        self.network = network or read_network(
            file.existing(("network",), given.network), given.encoding
        )
        self.clock = ModelClock(
            given.timezone, given.model_start_day, self.network.times.start_clock_s
        )
        self.metering = Metering(file, given, self.network, self.clock, tariff)
        self.equipment = Equipment(file, self.network)

    def site(self) -> Site:
        given, network = self.given, self.network
        self._check_table("pumps", given.pumps, network.pumps, "pump")
        self._check_table("tanks", given.tanks, network.tanks, "tank")
        self._check_table("valves", given.valves, network.links, "valve or pipe")
        self._check_table("sources", given.sources, network.reservoirs, "reservoir")
        for name, station in given.stations.items():
            self._check_ids(("stations", name, "pumps"), station.pumps, network.pumps, "pump")
        for name, meter in given.meters.items():
            self._check_ids(("meters", name, "pumps"), meter.pumps, network.pumps, "pump")
        pipes, units = network.pipes, network.units
        for name, members in given.calibration.groups.items():
            self._check_ids(("calibration", "groups", name), members, pipes, "pipe")
        pumps = {name: self._pump(name) for name in network.pumps}
        valves = {name: self._valve(name, pumps) for name in given.valves if name != "*"}
        if "*" in given.valves and not valves:
            self.notes.append(
                '[valves."*"] does nothing, since it only gives defaults to valves that are named. '
                "Add a [valves.ID] table for each valve to schedule."
            )
        sources = {
            name: self.equipment.source(
                *_with_defaults("sources", given.sources, name, schema.Source)
            )
            for name in network.reservoirs
            if name in given.sources or "*" in given.sources
        }
        network = replace(
            network,
            scheduled_valves=tuple(name for name, valve in valves.items() if valve.scheduled),
            drive_efficiencies=self._drive_efficiencies(),
        )
        self.notes += pump_notes(network, given.pumps, pumps)
        self.notes += self._idle_defaults()
        has_broker = given.opcua is None or "mqtt" in given.model_fields_set
        self._check_links(has_broker, pumps, valves)
        meters = self.metering.meters({name: pump.tariff for name, pump in pumps.items()})
        carbon = self.metering.carbon()
        texts = (self.file.text.encode(), network.inp.text.encode())
        contents = b"".join([*texts, *map(read_bytes, self.metering.files)])
        return Site(
            name=given.name or self.file.path.stem,
            settings=self.file,
            price_files=self.metering.files,
            digest=hashlib.sha256(contents).hexdigest(),
            network=network,
            clock=self.clock,
            date_order=given.date_order,
            fallback_price=given.fallback_price,
            meters=meters,
            carbon=carbon,
            planning=self._planning(),
            pumps=pumps,
            tanks={name: self._tank(tank) for name, tank in network.tanks.items()},
            valves=valves,
            sources=sources,
            link_labels=self._labels("pumps", "valves"),
            node_labels=self._labels("tanks", "sources"),
            stations=given.stations,
            zones=self._zones(),
            min_pressure_m=self._pressures("min_pressure", given.min_pressure),
            max_pressure_m=self._pressures("max_pressure", given.max_pressure),
            sensors=resolve_sensors(self.file, given.sensors, network, meters),
            mqtt=given.mqtt,
            has_broker=has_broker,
            opcua=given.opcua,
            sparkplug=given.sparkplug,
            influxdb=given.influxdb,
            service=given.service,
            calibration=given.calibration,
            forecast=given.forecast,
            named_zones=tuple(given.zones),
            notes=tuple(dict.fromkeys(self.notes)),
            drift_m=self._metres(
                ("calibration", "drift"),
                given.calibration.drift,
                units.m_per_pressure,
                units.m_per_pressure_unit,
            ),
        )

    def _check_links(
        self,
        has_broker: bool,
        pumps: Mapping[str, PumpSettings],
        valves: Mapping[str, ValveSettings],
    ) -> None:
        given, file = self.given, self.file
        for number, sensor in enumerate(given.sensors):
            if sensor.node is not None and given.opcua is None:
                raise file.error(("sensors", number, "node"), "needs a server. Add [opcua]")
            if sensor.node is None and not has_broker:
                problem = "names no node, and the site has no broker. Add node, or [mqtt]"
                raise file.error(("sensors", number), problem)
        if given.sparkplug is not None and not has_broker:
            raise file.error(("sparkplug",), "needs a broker. Add [mqtt]")
        if given.opcua is not None:
            check_session(file, given.opcua, given.service.stale_after_s)
            check_outputs(
                file,
                given.opcua,
                {name: pump.speed_range is not None for name, pump in pumps.items()},
                {name: not {*valve.states} <= {"open", "closed"} for name, valve in valves.items()},
                [sensor.node for sensor in given.sensors],
            )

    def _idle_defaults(self) -> Iterator[str]:
        """A default under "*" that every element overrides, or a reserve that some undercut."""
        given, network = self.given, self.network
        for table, entries, names in (
            ("pumps", given.pumps, network.pumps),
            ("tanks", given.tanks, network.tanks),
        ):
            if (default := entries.get("*")) is None or not names:
                continue
            for field in sorted(default.model_fields_set):
                own = [n for n in names if n in entries and field in entries[n].model_fields_set]
                others = [n for n in own if getattr(entries[n], field) != getattr(default, field)]
                key, value = (
                    type(default).model_fields[field].alias or field,
                    getattr(default, field),
                )
                is_inits = (key, value) in (
                    ("min_level", f"{DEFAULT_RESERVE:.0%}"),
                    ("may_fill", False),
                )
                if others and not is_inits and (len(own) == len(names) or key == "min_level"):
                    reach = (
                        f"applies to no {table[:-1]}"
                        if len(own) == len(names)
                        else f"does not reach {list_some(others)}"
                    )
                    yield (
                        f'[{table}."*"] {key} {reach}, because [{table}.{toml_key(others[0])}] sets its '
                        "own. Remove that line to use the default."
                    )

    def _check_table(
        self, table: str, entries: Collection[str], known: Collection[str], kind: str
    ) -> None:
        for name in entries:
            self._check_ids((table, name), [] if name == "*" else [name], known, kind)

    def _check_ids(
        self, keys: KeyPath, names: Collection[str], known: Collection[str], kind: str
    ) -> None:
        for name in names:
            if name not in known:
                problem = f"the model has no {kind} {name!r}. {suggest(name, known)}"
                raise self.file.error(keys, problem)

    def _utc(self, keys: KeyPath, moment: datetime) -> datetime:
        try:
            return to_utc(moment, self.given.timezone).replace(microsecond=0)
        except ValueError as error:
            raise self.file.error(keys, str(error)) from None

    def _planning(self) -> schema.Planning:
        planning = self.given.planning
        step = format_duration(planning.step_s)
        if planning.horizon_s % planning.step_s:
            problem = f"is not a whole number of steps of {step}. Change one of them"
            raise self.file.error(("planning", "horizon"), problem)
        if math.gcd(planning.step_s, planning.verify_step_s) < 30:
            problem = f"shares no useful grid with the step of {step}. Choose a divisor of it"
            raise self.file.error(("planning", "verify_step"), problem)
        start = planning.start and self._utc(("planning", "start"), planning.start)
        return planning.model_copy(update={"start": start})

    def _pump(self, name: str) -> PumpSettings:
        pump, keys = _with_defaults("pumps", self.given.pumps, name, schema.Pump)
        outages = self._windows(keys("outages"), pump.outages)
        forced_runs = self._windows(keys("forced_runs"), pump.forced_runs)
        if any(a.start < b.end and b.start < a.end for a in outages for b in forced_runs):
            raise self.file.error(keys("forced_runs"), "overlaps an outage. Shorten one of them")
        if not pump.scheduled and (outages or forced_runs):
            problem = "a pump on its own controls cannot have outages or forced runs. Schedule it"
            raise self.file.error(keys("scheduled"), problem)
        if pump.running_for_s is not None and pump.resting_for_s is not None:
            raise self.file.error(keys("resting_for"), "contradicts running_for. Keep one")
        speed_range = self.equipment.speed_range(pump, keys)
        return PumpSettings(
            scheduled=pump.scheduled,
            speed=speed_range.most if speed_range else pump.speed or self.network.pumps[name].speed,
            speed_range=speed_range,
            flow_window=self.equipment.flow_window(self.network.pumps[name], pump, keys),
            tariff=self.metering.tariff_of(name, keys("tariff"), pump.tariff),
            max_starts=pump.max_starts,
            min_run_s=pump.min_run_s,
            min_rest_s=pump.min_rest_s,
            start_cost=pump.start_cost,
            outages=outages,
            forced_runs=forced_runs,
            history=_history(pump),
        )

    def _valve(self, name: str, pumps: Mapping[str, PumpSettings]) -> ValveSettings:
        given, keys = _with_defaults("valves", self.given.valves, name, schema.Valve)
        windows = zip(self._windows(keys("outages"), given.outages), given.outages, strict=True)
        outages = tuple(ValveOutage(w.start, w.end, each.state) for w, each in windows)
        valve = self.equipment.valve(name, given, keys, outages)
        if left := [pump for pump in valve.bypass_of if not pumps[pump].scheduled]:
            problem = f"pump {left[0]} is not scheduled, so no plan can follow it. Schedule it"
            raise self.file.error(keys("bypass_of"), problem)
        return valve

    def _drive_efficiencies(self) -> dict[str, float]:
        shares = {
            name: _with_defaults("pumps", self.given.pumps, name, schema.Pump)[0].drive_efficiency
            for name in self.network.pumps
        }
        return {name: share for name, share in shares.items() if share < 1}

    def _labels(self, *tables: str) -> dict[str, str]:
        labels = {}
        for table in tables:
            for name, entry in getattr(self.given, table).items():
                if entry.label is not None and name == "*":
                    problem = "would give them all one name. Move it to one of them"
                    raise self.file.error((table, name, "label"), problem)
                if entry.label is not None:
                    labels[name] = entry.label
        return labels

    def _windows(self, keys: KeyPath, given: Sequence[schema.Window]) -> tuple[Window, ...]:
        windows = tuple(Window(self._utc(keys, w.start), self._utc(keys, w.end)) for w in given)
        if any(window.end <= window.start for window in windows):
            raise self.file.error(keys, "a window does not end after its start. Correct it")
        return windows

    def _tank(self, tank: Tank) -> TankSettings:
        given, keys = _with_defaults("tanks", self.given.tanks, tank.id, schema.Tank)
        units = self.network.units

        def level_m(key: str, default_m: float) -> float:
            if (value := getattr(given, key)) is None:
                return default_m
            scales = M_PER_LENGTH_UNIT | {"%": tank.range_m / 100}
            metres = self._metres(keys(key), value, units.m_per_length, scales)
            metres += tank.floor_m if str(value).strip().endswith("%") else 0
            # A band that reaches past the model's own limits only says less than they do.
            too_low = metres < tank.floor_m - _ROUNDING_M and key in ("initial_level", "max_level")
            if too_low or (metres > tank.top_m + _ROUNDING_M and key != "max_level"):
                span = f"{units.show_length(tank.floor_m)} to {units.show_length(tank.top_m)}"
                problem = f"is outside tank {tank.id}'s range, {span}. Give a depth in that range"
                raise self.file.error(keys(key), problem)
            if metres > tank.top_m + _TYPING_M:
                is_elevation = tank.floor_m <= metres - tank.elevation_m <= tank.top_m + _TYPING_M
                self.notes.append(
                    f"Tank {tank.id} is full at {units.show_length(tank.top_m)}, so its {key} of "
                    f"{units.show_length(metres)} limits nothing. Give a depth of water"
                    + (
                        ", not an elevation."
                        if is_elevation or metres > 2 * tank.top_m
                        else " below that."
                    )
                )
            if metres != 0 and metres < tank.floor_m - _TYPING_M:
                self.notes.append(
                    f"Tank {tank.id} is empty at {units.show_length(tank.floor_m)}, so its {key} "
                    "keeps no water. Give a level above that, or a percentage."
                )
            return min(max(metres, tank.floor_m), tank.top_m)

        lowest_m, highest_m = level_m("min_level", tank.floor_m), level_m("max_level", tank.top_m)
        if lowest_m >= highest_m and tank.range_m > 0:
            problem = f"is not below tank {tank.id}'s max_level. Widen the band"
            raise self.file.error(keys("min_level"), problem)
        end_m = None if given.end_level is None else level_m("end_level", 0)
        if end_m is not None and end_m > highest_m:
            raise self.file.error(
                keys("end_level"), f"is above tank {tank.id}'s max_level. Lower it"
            )
        initial_m = level_m("initial_level", tank.initial_level_m)
        return TankSettings(
            initial_m, lowest_m, highest_m, end_m, given.may_fill, given.min_turnover
        )

    def _pressures(self, table: str, given: Mapping[str, float | str]) -> dict[str, float]:
        junctions, units = self.network.junctions, self.network.units
        self._check_table(table, given, junctions, "junction")
        heads_m = {
            name: self._metres((table, name), v, units.m_per_pressure, units.m_per_pressure_unit)
            for name, v in given.items()
        }
        if (everywhere_m := heads_m.pop("*", None)) is None:
            return heads_m
        return {name: everywhere_m for name, j in junctions.items() if j.has_demand} | heads_m

    def _metres(
        self, keys: KeyPath, value: float | str, m_per_bare: float, m_per_unit: Mapping[str, float]
    ) -> float:
        if not isinstance(value, str):
            return value * m_per_bare
        try:
            return parse_quantity(value, m_per_bare, m_per_unit)
        except ValueError as error:
            raise self.file.error(keys, str(error)) from None

    def _zones(self) -> dict[str, Zone]:
        """The site's zones, and one for each demand pattern under the pattern's id."""
        network = self.network
        demands = [(name, d) for name, j in network.junctions.items() for d in j.demands]
        demands = [(name, demand) for name, demand in demands if demand.base_m3s > 0]
        zones = {}
        for name, given in self.given.zones.items():
            keys = ("zones", name)
            self._check_ids((*keys, "junctions"), given.junctions, network.junctions, "junction")
            self._check_ids((*keys, "patterns"), given.patterns, network.patterns, "pattern")
            zones[name] = zone = Zone(frozenset(given.junctions), frozenset(given.patterns))
            if not any(zone.holds(*demand) for demand in demands):
                raise self.file.error(keys, "holds no demand. List its junctions or its patterns")
        for _, demand in demands:
            if demand.pattern is not None and demand.pattern not in zones:
                zones[demand.pattern] = Zone(patterns=frozenset([demand.pattern]))
        return zones


def _with_defaults(
    table: str, entries: Mapping[str, T], name: str, kind: type[T]
) -> tuple[T, Callable[[str], KeyPath]]:
    """The entry laid over "*", and a way to find which of the two gave a key."""
    empty = kind.model_validate({})
    own = entries.get(name, empty)
    stated = {field: getattr(own, field) for field in own.model_fields_set}
    spelt = {kind.model_fields[field].alias or field for field in stated}
    merged = entries.get("*", empty).model_copy(update=stated)
    return merged, lambda key: (table, name if key in spelt or "*" not in entries else "*", key)


def _history(pump: schema.Pump) -> PumpHistory | None:
    starts_s = set(pump.started_ago_s)
    if pump.running_for_s is not None:
        return PumpHistory(True, pump.running_for_s, tuple(starts_s | {pump.running_for_s}))
    if pump.resting_for_s is not None:
        return PumpHistory(False, pump.resting_for_s, tuple(starts_s))
    return PumpHistory(started_ago_s=tuple(starts_s)) if starts_s else None
