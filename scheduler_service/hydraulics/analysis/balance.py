"""The parts of a network whose demand its flow meters and tank gauges reveal."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

from scheduler_service.hydraulics.analysis.topology import number_groups
from scheduler_service.hydraulics.model.network import LinkKind, Network


@dataclass(frozen=True)
class Area:
    """Its demand is what flows in, less what its tanks gain."""

    name: str
    junctions: frozenset[str]
    tanks: tuple[str, ...]
    inflows: tuple[tuple[str, int], ...]  # each metered link; 1 if it points in, -1 if out


def balance_areas(network: Network, metered: Collection[str]) -> list[Area]:
    """Cut the network at the metered links. A part with a source inside has no balance."""
    joined = [
        (link.start, link.end)
        for link in network.links.values()
        if link.id not in metered
        and (link.starts_open or link.kind is LinkKind.PUMP or network.is_switched(link.id))
    ]
    numbers, parts = number_groups(network.nodes, joined), defaultdict(list)
    for node in network.nodes:
        parts[numbers[node]].append(node)
    areas = []
    for number, nodes in parts.items():
        junctions = [network.junctions[node] for node in nodes if node in network.junctions]
        drawing = [junction.id for junction in junctions if junction.has_demand]
        has_well = any(demand.base_m3s < 0 for each in junctions for demand in each.demands)
        if not drawing or has_well or set(nodes) & set(network.reservoirs):
            continue
        links = (network.links[name] for name in sorted(metered) if name in network.links)
        signs = ((n.id, (numbers[n.end] == number) - (numbers[n.start] == number)) for n in links)
        tanks = tuple(node for node in nodes if node in network.tanks)
        inflows = tuple((link, sign) for link, sign in signs if sign)
        if inflows:
            areas.append(
                Area(f"around {(*tanks, *drawing)[0]}", frozenset(drawing), tanks, inflows)
            )
    return areas
