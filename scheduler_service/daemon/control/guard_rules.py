"""What the guard is told of the site and the pumps."""

import math
from collections.abc import Iterator
from datetime import datetime

from connectors.times import DAY_S
from scheduler_service.daemon.control.guard import PumpView, StationCap, TankRules
from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.hydraulics.analysis.control_zones import Layout
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import PumpHistory, Site

# Shares of the reserve, so that the guard acts only where no plan would take a tank.
_NEARLY_EMPTY, _NEARLY_FULL = 0.625, 0.375
_LEAST_OFF_WALL, _DEADBAND = 0.01, 0.03  # of the range
_ROOM_FOR_A_TRY = 0.2  # of the band
_ROUNDING_S = 1.0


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
    return PumpView(
        planned=planned,
        running=history.running,
        is_out=pump.scheduled and state.outages.is_out(name, now),
        is_dead=is_dead,
        is_on_trial=is_dead and may_try,
        may_start=is_forced or (has_a_start and lasted_s >= pump.min_rest_s),
        may_stop=not is_forced and lasted_s >= pump.min_run_s,
        kw=kw,
    )


def has_room_for_a_try(site: Site, tank: str, level_m: float | None) -> bool:
    band = site.tanks[tank]
    return level_m is not None and level_m < band.max_level_m - _ROOM_FOR_A_TRY * band.band_m
