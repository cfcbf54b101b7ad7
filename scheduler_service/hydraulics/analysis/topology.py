"""How pumps sit in the network: pressure zones, stations and interchangeable pumps."""

from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable

from scheduler_service.hydraulics.model.network import Link, LinkKind, Network

_STATION_PIPEWORK_M = 200.0  # pumps whose ends lie this close along pipes share a station
_MOST_LINKS_IN_BYPASS = 5  # a valve, its two pipes, and the pump's own two


def pressure_zones(network: Network) -> dict[str, int]:
    """Number each node by the part of the network that it reaches without passing a pump."""
    return _components(network, lambda link: True)


def hydraulic_islands(network: Network) -> dict[str, int]:
    """Number each pump by its island: pumps in different islands meet only through stored water."""
    fixed_heads = {*network.tanks, *network.reservoirs}
    links = network.links.values()
    joined = [
        (link.id, ("node", n))
        for link in links
        for n in (link.start, link.end)
        if n not in fixed_heads
    ]
    numbers = number_groups(network.pumps, joined)
    return {pump: numbers[pump] for pump in network.pumps}


def stations(network: Network, pumps: Iterable[str]) -> list[list[str]]:
    """Group pumps that stand in parallel."""
    yards = _components(
        network, lambda link: link.length_m <= _STATION_PIPEWORK_M, through_storage=False
    )
    zones = pressure_zones(network)
    ends = _Pipework(network)
    pumps = list(pumps)
    joined: list[tuple[Hashable, Hashable]] = []
    for pump in pumps:
        link, (suction, _, discharge, _) = network.links[pump], ends.trace(pump)
        joined.append((pump, (suction, discharge, "ends")))
        joined.append((pump, (yards[link.end], zones[link.start], "yard")))
    numbers = number_groups(pumps, joined)
    return group_by(pumps, numbers.__getitem__)


def stations_in_series(network: Network, pumps: Iterable[str]) -> list[list[str]]:
    """Stations, joined where they meet in a zone without storage and so depend on each other."""
    zones, pumps = pressure_zones(network), list(pumps)
    stored = {zones[node] for node in (*network.tanks, *network.reservoirs)}
    ends = [
        (p, zones[node]) for p in pumps for node in (network.links[p].start, network.links[p].end)
    ]
    joined: list[tuple[Hashable, Hashable]] = [end for end in ends if end[1] not in stored]
    joined += [(pump, station[0]) for station in stations(network, pumps) for pump in station]
    return group_by(pumps, number_groups(pumps, joined).__getitem__)


def pipework_signatures(network: Network) -> dict[str, Hashable]:
    """Equal for pumps that join the same two nodes through pipes of the same sizes."""
    pipework = _Pipework(network)
    return {pump: pipework.trace(pump) for pump in network.pumps}


def nearest(network: Network, nodes: Iterable[str]) -> dict[str, str]:
    """For each node, which of `nodes` is the fewest links away. One that reaches none is left out."""
    neighbours = defaultdict(list)
    for link in network.links.values():
        neighbours[link.start].append(link.end)
        neighbours[link.end].append(link.start)
    found = {node: node for node in nodes}
    waiting = deque(found)
    while waiting:
        for other in neighbours[here := waiting.popleft()]:
            if other not in found:
                found[other] = found[here]
                waiting.append(other)
    return found


def group_by(names: Iterable[str], key: Callable[[str], Hashable]) -> list[list[str]]:
    groups = defaultdict(list)
    for name in names:
        groups[key(name)].append(name)
    return list(groups.values())


class _Pipework:
    """Follows a pump's own suction and discharge pipes to where they meet others."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._links_at = defaultdict(list)
        for link in network.links.values():
            self._links_at[link.start].append(link)
            self._links_at[link.end].append(link)

    def trace(self, pump: str) -> tuple[str, Hashable, str, Hashable]:
        link = self._network.links[pump]
        return (*self._follow(link, link.start), *self._follow(link, link.end))

    def _follow(self, link: Link, node: str) -> tuple[str, Hashable]:
        sizes: list[Hashable] = []
        while self._only_passes_on(node):
            onward = next(other for other in self._links_at[node] if other is not link)
            if onward.kind is LinkKind.PUMP:
                break
            link = onward
            is_plain = link.kind is LinkKind.PIPE and not self._network.is_switched(link.id)
            size = (link.length_m, link.diameter_m, link.roughness, link.minor_loss)
            sizes.append((size, link.starts_open) if is_plain else link.id)
            node = link.end if link.start == node else link.start
        return node, tuple(sizes)

    def _only_passes_on(self, node: str) -> bool:
        junction = self._network.junctions.get(node)
        if junction is None or any(demand.base_m3s for demand in junction.demands):
            return False
        return len(self._links_at[node]) == 2


def _components(
    network: Network, joins: Callable[[Link], bool], through_storage: bool = True
) -> dict[str, int]:
    joined = [
        (link.start, link.end)
        for link in network.links.values()
        if link.kind is not LinkKind.PUMP
        and (link.starts_open or network.is_switched(link.id))
        and (through_storage or {link.start, link.end} <= network.junctions.keys())
        and joins(link)
    ]
    numbers = number_groups(network.nodes, joined)
    return {node: numbers[node] for node in network.nodes}


def number_groups(
    members: Iterable[Hashable], joined: Iterable[tuple[Hashable, Hashable]]
) -> dict[Hashable, int]:
    neighbours = defaultdict(list)
    for one, other in joined:
        neighbours[one].append(other)
        neighbours[other].append(one)
    numbers: dict[Hashable, int] = {}
    count = 0
    for member in members:
        waiting = [] if member in numbers else [member]
        count += len(waiting)
        while waiting:
            if (here := waiting.pop()) not in numbers:
                numbers[here] = count - 1
                waiting += neighbours[here]
    return numbers


def bypass_links(network: Network, pump: str) -> list[str]:
    """The links of each short way round a pump, from its suction to its discharge."""
    links_at = defaultdict(list)
    for link in network.links.values():
        if link.kind is not LinkKind.PUMP:
            links_at[link.start].append(link)
            links_at[link.end].append(link)
    found: list[str] = []
    ways: list[tuple[str, list[str]]] = [(network.links[pump].start, [])]
    for _ in range(_MOST_LINKS_IN_BYPASS):
        ways = [
            (link.end if link.start == node else link.start, [*way, link.id])
            for node, way in ways
            for link in links_at[node]
            if link.id not in way and node not in network.tanks
        ]
        found += [name for node, way in ways if node == network.links[pump].end for name in way]
    return list(dict.fromkeys(found))
