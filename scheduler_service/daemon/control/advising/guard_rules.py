"""What the guard is told of the site, the pumps and the valves."""

import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from connectors.times import DAY_S
from scheduler_service.daemon.control.advising.guard import PumpView, StationCap, TankRules
from scheduler_service.daemon.control.advising.guard_valves import ValveView
from scheduler_service.daemon.control.advising.override_limits import (
    cap_name,
    planned_kw,
    power_cap,
)
from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.hydraulics.analysis.control_zones import Layout
from scheduler_service.planning.plan import Plan, ValveState
from scheduler_service.site.model import PumpHistory, Site

# Shares of the reserve, so that the guard acts only where no plan would take a tank.
_NEARLY_EMPTY, _NEARLY_FULL = 0.625, 0.375
_LEAST_OFF_WALL, _DEADBAND = 0.01, 0.03  # of the range
_ROOM_FOR_A_TRY = 0.2  # of the band
_ROUNDING_S = 1.0
_WIDER_WHEN_LOWER = ("TCV", "PSV", "PBV")  # their setting is a loss, or a pressure held back


def tank_rules(site: Site, layout: Layout) -> dict[str, TankRules]:
    rules, reserve = {}, site.service.reserve
    for name, band in site.tanks.items():
        tank = site.network.tanks[name]
        nearly_empty_m = tank.floor_m + max(_NEARLY_EMPTY * reserve, _LEAST_OFF_WALL) * tank.range_m
        nearly_full_m = tank.top_m - max(_NEARLY_FULL * reserve, _LEAST_OFF_WALL) * tank.range_m
        # Until such a tank's own valve opens, pumping cannot raise it.
        _, opens_m = layout.inlet_valves.get(name, ("", math.inf))
        rules[name] = TankRules(
            floor_m=tank.floor_m,
            nearly_empty_m=nearly_empty_m,
            low_m=max(
                min(band.min_level_m, opens_m - _LEAST_OFF_WALL * tank.range_m), nearly_empty_m
            ),
            high_m=math.inf if band.may_fill else min(band.max_level_m, nearly_full_m),
            nearly_full_m=math.inf if band.may_fill else nearly_full_m,
            top_m=tank.top_m,
            deadband_m=min(_DEADBAND * tank.range_m, band.band_m / 4),
            feeders=layout.supply.feeders(name),
            drawers=layout.supply.drawers(name),
            label=site.node_labels.get(name),
        )
    return rules


def station_caps(site: Site, layout: Layout, plan: Plan | None) -> Iterator[StationCap]:
    for station in site.stations.values():
        most = math.inf if station.max_running is None else station.max_running
        yield StationCap(tuple(station.pumps), most, station.max_kw or math.inf)
    # The guard cannot work out pressures, so under a limit it runs no more pumps than the plan does.
    for zone in layout.zones if plan and site.max_pressure_m else ():
        if plan and zone.pumps and zone.junctions & site.max_pressure_m.keys():
            starts = (run.start for pump in zone.pumps for run in plan.pumps[pump].runs)
            together = (sum(plan.pumps[p].is_running(at) for p in zone.pumps) for at in starts)
            yield StationCap(zone.pumps, max(together, default=1))


def override_caps(state: PlantState, plan: Plan | None, now: datetime) -> Iterator[StationCap]:
    """A plan that knowingly passes a cap does so to keep a tank from emptying."""
    for override in state.overrides.active("cap", now):
        cap = power_cap(state.site, override)
        is_planned = plan is not None and (
            planned_kw(plan, cap.pumps, now) <= cap.max_kw
            or any(each.asset == cap_name(override) for each in plan.violations)
        )
        yield StationCap(cap.pumps, most_kw=cap.max_kw, is_override=True, is_planned=is_planned)


def pump_view(
    state: PlantState,
    name: str,
    history: PumpHistory,
    planned: bool | None,
    plan: Plan | None,
    may_try: bool,
    now: datetime,
) -> PumpView:
    """`may_try` allows a dead pump to be asked to start."""
    site, pump = state.site, state.site.pumps[name]
    is_forced = any(window.start <= now < window.end for window in pump.forced_runs)
    lasted_s = history.unchanged_for_s + _ROUNDING_S
    starts = sum(ago_s + _ROUNDING_S < DAY_S for ago_s in history.started_ago_s)
    has_a_start = pump.max_starts is None or starts < pump.max_starts
    is_dead, kw = state.pump_faults.is_dead(name), site.network.pumps[name].typical_kw
    if plan is not None:
        kw = max(plan.pumps[name].power_kw, default=0) or kw
    forced = state.overrides.on("pump", name, now)
    view = PumpView(
        forced=forced.value == "on" if forced else None,
        planned=planned,
        running=history.running,
        is_out=pump.scheduled and state.outages.is_out(name, now),
        is_dead=is_dead,
        is_on_trial=is_dead and may_try,
        may_start=is_forced or (has_a_start and lasted_s >= pump.min_rest_s),
        may_stop=not is_forced and lasted_s >= pump.min_run_s,
        kw=kw,
        is_shut_in=any(
            name in reach.only_way_of and _stays(state, valve, now) == "closed"
            for valve, reach in state.valve_reach.items()
        ),
    )
    return _with_range(view, state, name, plan, now) if pump.speed_range and plan else view


def _with_range(
    view: PumpView, state: PlantState, name: str, plan: Plan, now: datetime
) -> PumpView:
    """The plan may be older than the range, so its speeds are brought within it."""
    site, planned, limits = state.site, plan.pumps[name], state.site.pumps[name].speed_range
    assert limits is not None

    def within(speed: float) -> float:
        return min(max(speed, limits.least), limits.most)

    top, zone = limits.most, state.layout.zone_of_pump(name)
    if zone.junctions & site.max_pressure_m.keys():  # as for the number of pumps that run
        top = within(max(planned.speeds or [0]) or top)
    # Power goes with the cube of the speed.
    steps = zip(
        planned.power_kw, planned.speeds or [planned.speed] * len(planned.power_kw), strict=False
    )
    full_kw = [site.network.pumps[name].typical_kw, *(kw / s**3 for kw, s in steps if s)]
    top_kw = max(full_kw) * top**3
    if not view.planned:
        return replace(view, kw=top_kw, top_speed=top, top_kw=top_kw)
    kw = planned.power_kw[plan.step_at(now)] if planned.power_kw else top_kw
    speed = within(plan.speed_at(name, now))
    return replace(view, kw=kw, top_speed=top, planned_speed=speed, top_kw=max(top_kw, kw))


def valve_view(
    state: PlantState, name: str, zone: str, plan: Plan | None, now: datetime
) -> ValveView:
    """`plan` is None unless it advises the valve's zone."""
    valve, log = state.site.valves[name], state.scheduled_valves.log
    planned = None
    if plan and name in plan.valves and plan.valves[name].scheduled:
        planned = plan.valves[name].states[plan.step_at(now)]
    if name in state.overrides.suspended(now):
        planned = None
    if planned not in (*valve.states, _stays(state, name, now)):
        planned = None  # the site has changed since the plan was made
    switches = sum(ago_s + _ROUNDING_S < DAY_S for ago_s, _, _ in log.last_day(name, now))
    outage, states = state.valve_outages.at(name, now), _from_narrow_to_wide(state.site, name)
    forced = state.overrides.on("valve", name, now)
    return ValveView(
        forced=forced.valve_state if forced else None,
        zone=zone,
        reach=state.valve_reach[name],
        planned=planned,
        state=log.latest(name),
        widest=states[-1],
        narrowest=states[0],
        outage=outage.state if outage else None,
        may_switch=valve.max_switches is None or switches < valve.max_switches,
        bypass_of=valve.bypass_of,
    )


def _stays(state: PlantState, valve: str, now: datetime) -> ValveState | None:
    """The state that an outage or a fault keeps it in, if any."""
    held = state.valve_outages.at(valve, now) or state.scheduled_valves.stuck.get(valve)
    return held.state if held else None


def _from_narrow_to_wide(site: Site, valve: str) -> list[ValveState]:
    """The guard cannot work out pressures, so it leaves a reducing valve at one of its settings."""
    states = site.valves[valve].states
    kind = next((w[4].upper() for w in site.network.inp.rows("VALVES") if w[0] == valve), "")
    settings = sorted(
        (s for s in states if not isinstance(s, str)), reverse=kind in _WIDER_WHEN_LOWER
    )
    in_order: list[ValveState] = ["closed", *settings]
    if not (settings and kind == "PRV"):
        in_order.append("open")
    return [state for state in in_order if state in states]


def has_room_for_a_try(site: Site, tank: str, level_m: float | None) -> bool:
    band = site.tanks[tank]
    return level_m is not None and level_m < band.max_level_m - _ROOM_FOR_A_TRY * band.band_m
