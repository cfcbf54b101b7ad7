"""Control zones: the tanks and pumps that depend on each other closely."""

from collections import defaultdict
from dataclasses import dataclass

from scheduler_service.hydraulics.analysis.supply import Supply, trace_supply
from scheduler_service.hydraulics.analysis.topology import (
    group_by,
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


def study_layout(network: Network) -> Layout:
    supply = trace_supply(network)
    return Layout(supply, _zones(network, supply), _inlet_valves(network, supply))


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
        zones.append(ControlZone(name, tuple(its_tanks), tuple(its_pumps), junctions))
    return tuple(zones)


def _inlet_valves(network: Network, supply: Supply) -> dict[str, tuple[str, float]]:
    found = {}
    controls = [w for w in network.inp.rows("CONTROLS") if w[-1].upper() != "DISABLED"]
    by_level = [w for w in controls if w[3].upper() == "IF" and w[5] in network.tanks]
    shutting = {(w[1], w[5]) for w in by_level if (w[2] + w[6]).upper() == "CLOSEDABOVE"}
    for _, link, setting, _, _, tank, side, level, *_ in by_level:
        opens = side.upper() == "BELOW" and setting.upper() != "CLOSED"
        is_inlet = opens and (link, tank) in shutting and link not in network.pumps
        if is_inlet and supply.feeders(tank) and not trace_supply(network, [link]).feeders(tank):
            found[tank] = link, float(level) * network.units.m_per_length
    return found
