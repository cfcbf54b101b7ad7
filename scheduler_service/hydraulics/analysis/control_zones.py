"""Control zones: the tanks and pumps that depend on each other closely."""

from collections import defaultdict
from dataclasses import dataclass, replace

from scheduler_service.hydraulics.analysis.supply import Supply, trace_supply
from scheduler_service.hydraulics.analysis.topology import (
    group_by,
    nearest,
    number_groups,
    pressure_zones,
    stations,
)
from scheduler_service.hydraulics.model.network import Network


@dataclass(frozen=True)
class ControlZone:
    name: str  # that of its first tank, or of its first pump where it has no tank
    tanks: tuple[str, ...]
    pumps: tuple[str, ...]  # those that feed them, scheduled or not
    junctions: frozenset[str]  # whose pressure they set; some lie in two zones
    valves: tuple[str, ...] = ()  # those that the site schedules
    sources: tuple[str, ...] = ()  # the reservoirs that its pumps or tanks draw on

    @property
    def links(self) -> tuple[str, ...]:
        return (*self.pumps, *self.valves)


@dataclass(frozen=True)
class Layout:
    supply: Supply
    zones: tuple[ControlZone, ...]
    # For a tank that only a level-controlled valve can fill: that valve, and where it opens.
    inlet_valves: dict[str, tuple[str, float]]

    def zone_of_tank(self, tank: str) -> ControlZone:
        return next(zone for zone in self.zones if tank in zone.tanks)

    def zone_of_pump(self, pump: str) -> ControlZone:
        return next(zone for zone in self.zones if pump in zone.pumps)

    def zone_of_valve(self, valve: str) -> ControlZone:
        return next(zone for zone in self.zones if valve in zone.valves)


def study_layout(network: Network) -> Layout:
    supply = trace_supply(network)
    zones = _with_valves(network, _zones(network, supply))
    return Layout(supply, zones, _inlet_valves(network, supply))


def _with_valves(network: Network, zones: tuple[ControlZone, ...]) -> tuple[ControlZone, ...]:
    """A valve belongs with the tank that its own control watches, or the nearest tank or pump."""
    if not (network.scheduled_valves and zones):
        return zones
    homes = {network.links[pump].end: zone for zone in zones for pump in zone.pumps}
    homes |= {tank: zone for zone in zones for tank in zone.tanks}
    closest = nearest(network, homes)

    def home(valve: str) -> ControlZone:
        node = min(network.watched_tanks.get(valve, ()), default=network.links[valve].end)
        return homes[closest[node]] if node in closest else zones[0]

    return tuple(
        replace(zone, valves=tuple(v for v in network.scheduled_valves if home(v) is zone))
        for zone in zones
    )


def _zones(network: Network, supply: Supply) -> tuple[ControlZone, ...]:
    # A pump and a tank may have the same id.
    members = [*(("tank", t) for t in network.tanks), *(("pump", p) for p in network.pumps)]
    joined = [(("pump", p), ("tank", t)) for p, tanks in supply.feeds.items() for t in tanks]
    joined += [(("pump", p), ("pump", s[0])) for s in stations(network, network.pumps) for p in s]
    numbers = number_groups(members, joined)
    tanks = group_by(network.tanks, lambda tank: numbers["tank", tank])
    pumps = group_by(network.pumps, lambda pump: numbers["pump", pump])
    groups: dict[int, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for each in tanks:
        groups[numbers["tank", each[0]]][0].extend(each)
    for each in pumps:
        groups[numbers["pump", each[0]]][1].extend(each)
    served = frozenset[str]().union(*supply.serves.values(), *supply.tank_serves.values())
    pressure_zone, zones = pressure_zones(network), []
    for its_tanks, its_pumps in groups.values():
        suctions = {pressure_zone[network.links[pump].start] for pump in its_pumps}
        junctions = frozenset[str]().union(
            *(supply.serves[pump] for pump in its_pumps),
            *(supply.tank_serves[tank] for tank in its_tanks),
            (j for j in network.junctions.keys() - served if pressure_zone[j] in suctions),
        )
        name = its_tanks[0] if its_tanks else f"pump {its_pumps[0]}"
        reach = suctions | {pressure_zone[tank] for tank in its_tanks}
        sources = tuple(each for each in network.reservoirs if pressure_zone[each] in reach)
        zones.append(ControlZone(name, tuple(its_tanks), tuple(its_pumps), junctions, (), sources))
    return tuple(zones)


def _inlet_valves(network: Network, supply: Supply) -> dict[str, tuple[str, float]]:
    found = {}
    controls = [w for w in network.inp.rows("CONTROLS") if w[-1].upper() != "DISABLED"]
    by_level = [w for w in controls if w[3].upper() == "IF" and w[5] in network.tanks]
    shutting = {(w[1], w[5]) for w in by_level if (w[2] + w[6]).upper() == "CLOSEDABOVE"}
    for _, link, setting, _, _, tank, side, level, *_ in by_level:
        opens = side.upper() == "BELOW" and setting.upper() != "CLOSED"
        is_inlet = opens and (link, tank) in shutting and link not in network.pumps
        is_inlet &= link not in network.scheduled_valves
        if is_inlet and supply.feeders(tank) and not trace_supply(network, [link]).feeders(tank):
            found[tank] = link, float(level) * network.units.m_per_length
    return found
