"""Turn overrides into what a replan and the guard must keep to."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from scheduler_service.daemon.ingest.inputs import Override
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.requests import LevelRequest, PowerCap
from scheduler_service.planning.plan import Plan
from scheduler_service.site.equipment import ValveOutage
from scheduler_service.site.groups import WHOLE_SITE, pumps_under
from scheduler_service.site.model import Site, Window

_LOAD_EVERY, _LOAD_OVER = timedelta(minutes=15), timedelta(days=1)


def with_overrides(site: Site, conditions: Conditions, overrides: Iterable[Override]) -> Conditions:
    """An outage outranks an override."""
    outages = {name: list(each) for name, each in conditions.outages.items()}
    forced_runs = {name: list(each) for name, each in conditions.forced_runs.items()}
    valve_outages = {name: list(each) for name, each in conditions.valve_outages.items()}
    requests, caps = {}, {}
    for each in overrides:
        name, window = each.target, Window(each.start, each.end)
        if each.kind == "pump" and each.value == "off":
            outages.setdefault(name, []).append(window)
            runs = forced_runs.get(name, [])  # of a pump that runs against its advice
            forced_runs[name] = [part for run in runs for part in _clear_of(run, [window])]
        elif each.kind == "pump":
            out = [*site.pumps[name].outages, *conditions.outages.get(name, ())]
            forced_runs.setdefault(name, []).extend(_clear_of(window, out))
        elif each.kind == "valve":
            held = valve_outages.setdefault(name, [])
            held += [
                *site.valves[name].outages,
                ValveOutage(each.start, each.end, each.valve_state),
            ]
        elif each.kind == "tank":
            requests[name] = LevelRequest(each.end, each.amount, each.is_ceiling)
        elif each.kind == "cap":
            caps[cap_name(each)] = power_cap(site, each)
    return replace(
        conditions,
        outages=outages,
        forced_runs=forced_runs,
        valve_outages=valve_outages,
        level_requests=requests,
        power_caps=caps,
    )


def cap_name(override: Override) -> str:
    """As the plan's violations call it."""
    return f"{override.target} (cap {override.number})"


def power_cap(site: Site, override: Override) -> PowerCap:
    """The pumps get what the meter's other load leaves at its highest."""
    start, target = override.start, override.target
    meters = [meter for name, meter in site.meters.items() if target in (name, WHOLE_SITE)]
    count = max(1, min(override.end - start, _LOAD_OVER) // _LOAD_EVERY)
    other_kw = max(
        sum(meter.other_load_kw.at(start + n * _LOAD_EVERY) for meter in meters)
        for n in range(count)
    )
    left_kw = max(0.0, override.amount - other_kw)
    return PowerCap(pumps_under(site, target), left_kw, start, override.end)


def planned_kw(plan: Plan, pumps: Iterable[str], now: datetime) -> float:
    step = plan.step_at(now)
    return sum(sum(plan.pumps[pump].power_kw[step : step + 1]) for pump in pumps)


def _clear_of(window: Window, others: Sequence[Window]) -> Iterator[Window]:
    start = window.start
    for other in sorted(others, key=lambda other: other.start):
        if start < (end := min(other.start, window.end)):
            yield Window(start, end)
        start = max(start, other.end)
    if start < window.end:
        yield Window(start, window.end)
