"""Turn the advice into the values of the OPC UA nodes that the site names."""

from collections.abc import Iterator
from datetime import datetime

from connectors.opcua.terms import NodeName, Order, Value
from scheduler_service.daemon.control.reporting.advice import Advice, ValveAdvice
from scheduler_service.daemon.control.reporting.publisher import Publisher
from scheduler_service.site.model import Site
from scheduler_service.site.opcua import OpcUa, PumpNodes, ValveNodes


class OpcUaPublisher(Publisher):
    """Keeps only the newest advice, so an old one cannot be written late."""

    def __init__(self) -> None:
        self._pumps: dict[str, Advice] = {}
        self._valves: dict[str, ValveAdvice] = {}

    def advice(self, pump: str, advice: Advice) -> None:
        self._pumps[pump] = advice

    def valve_advice(self, valve: str, advice: ValveAdvice) -> None:
        self._valves[valve] = advice

    def orders(self, given: OpcUa, is_shadow: bool, now: datetime) -> list[Order]:
        """Shadow mode touches a node only to take back advice that was once given."""
        if is_shadow:
            return [
                *(Order(n.valid) for pump, n in given.pumps.items() if pump in self._pumps),
                *(Order(n.valid) for valve, n in given.valves.items() if valve in self._valves),
            ]
        return [
            *(_pump_order(n, self._pumps.get(pump), now) for pump, n in given.pumps.items()),
            *(_valve_order(n, self._valves.get(valve), now) for valve, n in given.valves.items()),
        ]


def trial_values(site: Site, given: OpcUa, now: datetime) -> Iterator[tuple[NodeName, Value]]:
    """Values such as each node will have to take."""
    later, orders = now.replace(year=now.year + 1, day=1), []
    for name, nodes in given.pumps.items():
        speeds = [(pump := site.pumps[name]).speed]
        if pump.speed_range is not None:
            speeds += [pump.speed_range.least, (pump.speed_range.least + pump.speed) / 2]
        orders += [_pump_order(nodes, Advice(True, s, None, 0, later), now) for s in speeds]
    for name, valve in given.valves.items():
        states = site.valves[name].states
        orders += [_valve_order(valve, ValveAdvice(s, None, 0, later), now) for s in states]
    for order in orders:
        yield from (*order.values, (order.flag, True))
    if given.heartbeat is not None:
        yield given.heartbeat, 1


def _pump_order(nodes: PumpNodes, advice: Advice | None, now: datetime) -> Order:
    if advice is None or advice.running is None or advice.expires_at <= now:
        return Order(nodes.valid)
    run, speed = (nodes.run, advice.running), (nodes.speed, advice.speed * nodes.speed_scale)
    # A start finds its speed, and a pump is stopped before its speed falls to 0.
    first, second = (speed, run) if advice.running else (run, speed)
    return _order(nodes.valid, first, second, (nodes.expires_at, advice.expires_at))


def _valve_order(nodes: ValveNodes, advice: ValveAdvice | None, now: datetime) -> Order:
    if advice is None or advice.state is None or advice.expires_at <= now:
        return Order(nodes.valid)
    setting = None if advice.setting is None else advice.setting * nodes.setting_scale
    return _order(
        nodes.valid,
        (nodes.setting, setting),
        (nodes.state, advice.code),
        (nodes.expires_at, advice.expires_at),
    )


def _order(flag: NodeName, *values: tuple[NodeName | None, Value | None]) -> Order:
    return Order(flag, tuple((n, v) for n, v in values if n is not None and v is not None))
