"""Which tanks each pump or valve feeds and draws from, going by the ways that water can flow."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

from scheduler_service.hydraulics.analysis.topology import number_groups
from scheduler_service.hydraulics.model.network import Link, LinkKind, Network

_ONE_WAY_VALVES = ("PRV", "PSV")

Graph = Mapping[Hashable, set[Hashable]]


@dataclass(frozen=True)
class Supply:
    feeds: dict[str, tuple[str, ...]]  # tanks by pump, through any pumps in series with it
    draws: dict[str, tuple[str, ...]]
    serves: dict[str, frozenset[str]]  # junctions by pump or tank, as far as the next of either
    tank_serves: dict[str, frozenset[str]]
    only_pumped: frozenset[str]  # the tanks that no reservoir, well or other tank can fill

    def feeders(self, tank: str) -> tuple[str, ...]:
        return tuple(pump for pump, tanks in self.feeds.items() if tank in tanks)

    def drawers(self, tank: str) -> tuple[str, ...]:
        return tuple(pump for pump, tanks in self.draws.items() if tank in tanks)


def trace_supply(network: Network, shut: Collection[str] = ()) -> Supply:
    """A link that some control can open counts as open, unless it is among `shut`."""
    ways = _Ways(network, shut)
    ends = {pump: network.links[pump] for pump in network.pumps}
    ahead = {pump: ways.downstream(link.end) for pump, link in ends.items()}
    behind = {pump: ways.upstream(link.start) for pump, link in ends.items()}
    reached = {pump: ways.tanks_in(parts) for pump, parts in ahead.items()}
    beside = {pump: ways.downstream(link.start) for pump, link in ends.items()}
    for _ in network.pumps:  # one with no storage behind it draws on that of the pump before it
        for pump in [pump for pump in network.pumps if not ways.holds_storage(behind[pump])]:
            for earlier in [p for p, link in ends.items() if ways.part[link.end] in behind[pump]]:
                behind[pump] |= behind[earlier]
                beside[pump] |= beside[earlier]
    feeds, draws = {}, {}
    for pump in network.pumps:
        # Round a bypass or a pressure valve, a pump can also reach the tank that it draws on.
        sources, own = ways.tanks_in(behind[pump]), ways.tanks_in(behind[pump] & beside[pump])
        feeds[pump] = tuple(t for t in reached[pump] if t not in own) or reached[pump]
        draws[pump] = tuple(t for t in sources if t not in feeds[pump])
        if not reached[pump]:  # what it feeds is found below
            draws[pump] = own or sources
    for _ in network.pumps:  # one with no tank of its own fills those of the next in the series
        for pump in (pump for pump in network.pumps if not reached[pump]):
            onward = (feeds[p] for p, link in ends.items() if ways.part[link.start] in ahead[pump])
            feeds[pump] = tuple(dict.fromkeys(tank for tanks in onward for tank in tanks))
    wells = [n for n, j in network.junctions.items() if any(d.base_m3s < 0 for d in j.demands)]
    filled = {
        tank
        for source in (*network.reservoirs, *network.tanks, *wells)
        for tank in ways.tanks_in(ways.downstream(source, leaves_storage=True))
        if tank != source
    }
    return Supply(
        feeds=feeds,
        draws=draws,
        serves={pump: ways.junctions_in(parts) for pump, parts in ahead.items()},
        tank_serves={
            tank: ways.junctions_in(ways.downstream(tank, leaves_storage=True))
            for tank in network.tanks
        },
        only_pumped=frozenset(network.tanks.keys() - filled),
    )


@dataclass(frozen=True)
class ValveReach:
    """What depends on one valve, while the others are open."""

    fills: tuple[str, ...]  # the tanks that it lets water towards
    shuts_off: tuple[str, ...]  # those for which it can be shut with no customer left dry
    only_way_of: tuple[str, ...]  # the pumps that fill no tank, or have no suction, without it


def trace_valve(network: Network, supply: Supply, valve: str) -> ValveReach:
    ways, link = _Ways(network, [valve]), network.links[valve]
    without = trace_supply(network, [valve])
    heads_m = {n: t.elevation_m + (t.floor_m + t.top_m) / 2 for n, t in network.tanks.items()}
    heads_m |= {name: max(reservoir_heads_m(network, name)) for name in network.reservoirs}
    pumps = [network.links[pump] for pump in network.pumps]
    direct: list[str] = []
    pumped: list[str] = []
    sides = (link.start, link.end), (link.end, link.start)
    for near, far in sides[: 1 + (valve not in ways.one_way)]:
        behind, ahead = ways.upstream(near), ways.downstream(far)
        stores = {name: m for name, m in heads_m.items() if ways.part[name] in behind}
        is_pumped = any(ways.part[pump.end] in behind for pump in pumps)
        for tank in ways.tanks_in(ahead):
            if tank not in stores and (
                is_pumped or any(m > heads_m[tank] for m in stores.values())
            ):
                direct.append(tank)
        if stores or is_pumped:
            onward = (pump.id for pump in pumps if ways.part[pump.start] in ahead - behind)
            pumped += (t for pump in onward for t in supply.feeds[pump] if t not in stores)
    customers = {n for n, j in network.junctions.items() if any(d.base_m3s > 0 for d in j.demands)}
    all_open = _Ways(network, ())
    leaves_dry = customers & (all_open.under_storage() - ways.under_storage())

    def has_suction(each: _Ways, pump: Link) -> bool:
        behind = each.upstream(pump.start)
        return each.holds_storage(behind) or any(each.part[p.end] in behind for p in pumps)

    return ValveReach(
        fills=tuple(dict.fromkeys([*direct, *pumped])),
        shuts_off=() if leaves_dry else tuple(dict.fromkeys(direct)),
        only_way_of=tuple(
            pump.id
            for pump in pumps
            if (supply.feeds[pump.id] and not without.feeds[pump.id])
            or (has_suction(all_open, pump) and not has_suction(ways, pump))
        ),
    )


def pumps_drawing_on(network: Network, reservoir: str) -> tuple[str, ...]:
    """The first pumps that its water meets."""
    ways = _Ways(network, ())
    reached = ways.downstream(reservoir, leaves_storage=True)
    others = {ways.part[n] for n in (*network.tanks, *network.reservoirs) if n != reservoir}
    return tuple(p for p in network.pumps if ways.part[network.links[p].start] in reached - others)


def reservoir_heads_m(network: Network, reservoir: str) -> list[float]:
    """Every head that the model gives it."""
    words = next(w for w in network.inp.rows("RESERVOIRS") if w[0] == reservoir)
    factors = network.patterns.get(words[2], (1.0,)) if len(words) > 2 else (1.0,)
    return [float(words[1]) * network.units.m_per_length * factor for factor in factors]


class _Ways:
    """The network without its pumps. Junctions that two-way links join count as one part."""

    def __init__(self, network: Network, shut: Collection[str]) -> None:
        self._network = network
        valves = network.inp.rows("VALVES")
        self.one_way = {w[0] for w in valves if w[4].upper() in _ONE_WAY_VALVES}

        def is_two_way(link: Link) -> bool:
            return link.kind is not LinkKind.CHECK_VALVE and link.id not in self.one_way

        links = [
            link
            for link in network.links.values()
            if link.kind is not LinkKind.PUMP
            and link.id not in shut
            and (link.starts_open or network.is_switched(link.id))
        ]
        inner = [n for n in links if is_two_way(n) and {n.start, n.end} <= network.junctions.keys()]
        self.part = number_groups(network.nodes, ((link.start, link.end) for link in inner))
        self._storage = {self.part[node] for node in (*network.tanks, *network.reservoirs)}
        self._next: dict[Hashable, set[Hashable]] = defaultdict(set)
        self._previous: dict[Hashable, set[Hashable]] = defaultdict(set)
        for link in links:
            start, end = self.part[link.start], self.part[link.end]
            for one, other in ((start, end), (end, start))[: 1 + is_two_way(link)]:
                self._next[one].add(other)
                self._previous[other].add(one)
        self._junctions = defaultdict(list)
        for junction in network.junctions:
            self._junctions[self.part[junction]].append(junction)

    def downstream(self, node: str, leaves_storage: bool = False) -> set[Hashable]:
        return self._reach(self._next, node, leaves_storage)

    def upstream(self, node: str) -> set[Hashable]:
        return self._reach(self._previous, node, leaves_storage=False)

    def holds_storage(self, parts: set[Hashable]) -> bool:
        return not self._storage.isdisjoint(parts)

    def under_storage(self) -> frozenset[str]:
        """The junctions that a tank or reservoir reaches with every pump stopped."""
        stores = (*self._network.tanks, *self._network.reservoirs)
        reached = (self.downstream(store, leaves_storage=True) for store in stores)
        return self.junctions_in(set[Hashable]().union(*reached))

    def tanks_in(self, parts: Collection[Hashable]) -> tuple[str, ...]:
        return tuple(tank for tank in self._network.tanks if self.part[tank] in parts)

    def junctions_in(self, parts: Collection[Hashable]) -> frozenset[str]:
        return frozenset(j for part, each in self._junctions.items() if part in parts for j in each)

    def _reach(self, graph: Graph, node: str, leaves_storage: bool) -> set[Hashable]:
        """Water stops at a tank or reservoir, other than the one that it may set out from."""
        first = self.part[node]
        found: set[Hashable] = {first}
        waiting: list[Hashable] = [first] if leaves_storage or first not in self._storage else []
        while waiting:
            for part in graph[waiting.pop()] - found:
                found.add(part)
                if part not in self._storage:
                    waiting.append(part)
        return found
