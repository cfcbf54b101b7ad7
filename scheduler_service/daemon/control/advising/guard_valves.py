"""The last word on each valve's advice, once the pumps have theirs. It is as pure as the guard.

Whatever the plan says, the first of these that applies holds:

1. A valve in an outage stays in the outage's state.
2. A valve has no advice while its zone is handed back.
3. A bypass is open exactly while none of its pumps is advised to run.
4. A pump that runs against the plan finds its only way open.
5. A tank below its band has its inlets open.
6. A tank above its band has its inlets shut, unless a running pump has no other way.

For 5 and 6 no valve passes its switching limit, unless the tank is about to empty or spill. A valve
that an operator has forced is treated as planned so, and yields to 5 and 6 only for a tank that has
been about to empty or spill.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from scheduler_service.daemon.control.advising.guard import PumpView, Verdict
from scheduler_service.hydraulics.analysis.supply import ValveReach
from scheduler_service.planning.plan import ValveState


@dataclass(frozen=True)
class ValveView:
    zone: str
    reach: ValveReach
    planned: ValveState | None  # None: no plan advises it
    state: ValveState | None  # as last known
    widest: ValveState = "open"  # of the states that the site allows
    narrowest: ValveState = "closed"
    outage: ValveState | None = None
    forced: ValveState | None = None
    may_switch: bool = True
    bypass_of: tuple[str, ...] = ()


def guard_valves(
    valves: Mapping[str, ValveView], pumps: Mapping[str, PumpView], verdict: Verdict
) -> dict[str, ValveState | None]:
    return {name: _advice(valve, pumps, verdict) for name, valve in valves.items()}


def _advice(valve: ValveView, pumps: Mapping[str, PumpView], verdict: Verdict) -> ValveState | None:
    if valve.outage is not None:
        return valve.outage
    if (valve.planned is None and valve.forced is None) or valve.zone in verdict.handed_back:
        return None
    if valve.bypass_of:
        advised = [verdict.advice[pump] for pump in valve.bypass_of]
        return "closed" if any(advised) else None if None in advised else valve.widest
    running = [
        pump
        for pump in valve.reach.only_way_of
        if (pumps[pump].running if verdict.advice[pump] is None else verdict.advice[pump])
    ]
    if valve.forced is not None:
        return _forced(valve, valve.forced, bool(running), verdict)
    assert valve.planned is not None
    if valve.planned == "closed" and any(pumps[pump].planned is False for pump in running):
        return valve.widest
    wanted: ValveState = valve.planned
    if tanks := verdict.raising.intersection(valve.reach.fills):
        wanted = valve.widest
    elif not running and (tanks := verdict.lowering.intersection(valve.reach.shuts_off)):
        wanted = valve.narrowest
    is_allowed = valve.may_switch or wanted == valve.state or tanks & verdict.urgent
    return wanted if is_allowed else valve.planned


def _forced(
    valve: ValveView, forced: ValveState, is_only_way: bool, verdict: Verdict
) -> ValveState:
    is_needed = (verdict.rescued & verdict.raising).intersection(valve.reach.fills)
    if is_needed or (is_only_way and forced == "closed"):
        return valve.widest
    is_harmful = (verdict.rescued & verdict.lowering).intersection(valve.reach.shuts_off)
    return valve.narrowest if is_harmful and not is_only_way else forced
