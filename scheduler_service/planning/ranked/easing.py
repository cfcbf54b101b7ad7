"""The same problem with some of its limits tightened, eased or waived."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np

from scheduler_service.hydraulics.analysis.control_zones import ControlZone, Layout
from scheduler_service.planning.formulation.devices import Schedule
from scheduler_service.planning.formulation.problem import (
    Clearance,
    SchedulingProblem,
    TankLimits,
    find_runs,
)
from scheduler_service.planning.formulation.requests import StepBand
from scheduler_service.planning.ranked.severity import AIMS, TANK_LIMITS
from scheduler_service.planning.verify import Verified
from scheduler_service.planning.verify_requests import levels_in_step_m

# Shares of a tank's range. New runs keep the wider clearance, and published ones need only the
# narrower, so that a small error in the prediction changes nothing.
_EARLY_CLEARANCE, _LATE_CLEARANCE = 0.01, 0.04
_MOST_CLEARANCE = 0.15  # of the band
_VALVE_SLACK = 0.01  # of the range: a tank falls a little further while its valve opens
_END_SLACK = 0.05  # of the band: the last of what can be reached is by far the dearest


def with_tanks(problem: SchedulingProblem, tanks: Mapping[str, TankLimits]) -> SchedulingProblem:
    return replace(problem, tanks=problem.tanks | dict(tanks))


def with_inlet_valves(problem: SchedulingProblem, layout: Layout) -> SchedulingProblem:
    """Let each tank fall to where its inlet valve opens, since no pump can hold it higher."""

    def eased(tanks: dict[str, TankLimits]) -> dict[str, TankLimits]:
        tanks = dict(tanks)
        for name in layout.inlet_valves:
            min_m = min(tanks[name].min_m, _lowest_by_valve_m(problem, layout, name))
            tanks[name] = replace(tanks[name], min_m=min_m)
        return tanks

    return replace(problem, tanks=eased(problem.tanks), margin_tanks=eased(problem.margin_tanks))


def with_clearance(
    problem: SchedulingProblem, layout: Layout, early_until_s: Mapping[str, int]
) -> SchedulingProblem:
    """Keep each tank a little inside its band. `early_until_s` is by zone."""
    tanks = {}
    for name, limits in problem.tanks.items():
        tank = problem.network.tanks[name]
        room_m = [_MOST_CLEARANCE * (limits.max_m - limits.min_m)] * 2
        if name in layout.inlet_valves:
            room_m[0] = min(room_m[0], _lowest_by_valve_m(problem, layout, name) - limits.min_m)
        is_open_topped = limits.may_fill and limits.max_m >= tank.top_m
        room_m[1] = 0 if is_open_topped else min(room_m[1], (limits.max_m - limits.end_m) / 2)
        low_m, high_m = (max(0, min(_LATE_CLEARANCE * tank.range_m, m)) for m in room_m)
        early_m = low_m, high_m  # a tank that starts outside recovers to the wider clearance
        if limits.min_m <= limits.start_m <= limits.max_m:
            narrow_m = _EARLY_CLEARANCE * tank.range_m
            early_m = (
                min(low_m, narrow_m, limits.start_m - limits.min_m),
                min(high_m, narrow_m, limits.max_m - limits.start_m),
            )
        until_s = early_until_s[layout.zone_of_tank(name).name]
        tanks[name] = replace(limits, clearance=Clearance(early_m, (low_m, high_m), until_s))
    return with_tanks(problem, tanks)


def waived(problem: SchedulingProblem, zones: Iterable[ControlZone]) -> SchedulingProblem:
    """Without any limit on these zones' levels and pressures."""
    for zone in zones:
        inside = np.isin(list(problem.network.junctions), list(zone.junctions))
        problem = replace(
            without_margin_for(problem, zone.tanks),
            tanks=problem.tanks
            | {n: replace(problem.tanks[n], is_waived=True) for n in zone.tanks},
            min_pressure_m=np.where(inside, -np.inf, problem.min_pressure_m),
            max_pressure_m=np.where(inside, np.inf, problem.max_pressure_m),
        )
    return problem


def without_margin_for(problem: SchedulingProblem, tanks: Iterable[str]) -> SchedulingProblem:
    margin_tanks = problem.margin_tanks | {
        name: replace(problem.margin_tanks[name], is_waived=True) for name in tanks
    }
    is_left = not margin_tanks or not all(limits.is_waived for limits in margin_tanks.values())
    return replace(
        problem, margin_tanks=margin_tanks, demand_margin=problem.demand_margin * is_left
    )


def pinned(
    problem: SchedulingProblem, schedule: Schedule, steps: Mapping[str, int]
) -> SchedulingProblem:
    """Hold each link to the schedule for its number of steps. An outage or forced run outranks it."""
    pumps, valves, edges_s = dict(problem.pumps), dict(problem.valves), problem.boundaries_s
    for name, row in zip(problem.links, schedule, strict=True):
        is_held = np.arange(problem.step_count) < steps.get(name, 0)
        spells = [
            (span, code)
            for code in np.unique(row[is_held]).tolist()
            for span in find_runs(is_held & (row == code), edges_s)
        ]
        if name in valves:
            valve = valves[name]
            holds = () if valve.bypass_of else ((span, valve.states[code]) for span, code in spells)
            valves[name] = replace(valve, holds=(*valve.holds, *holds))
            continue
        limits = pumps[name]
        for start_s, end_s in (*limits.outages, *limits.forced_runs):
            is_held &= (edges_s[1:] <= start_s) | (edges_s[:-1] >= end_s)
        speeds = ((span, float(limits.speeds(c))) for span, c in spells if c and limits.speed_range)
        pumps[name] = replace(
            limits,
            forced_runs=(*limits.forced_runs, *find_runs(is_held & (row > 0), edges_s)),
            outages=(*limits.outages, *find_runs(is_held & (row == 0), edges_s)),
            held_speeds=(*limits.held_speeds, *speeds),
        )
    return replace(problem, pumps=pumps, valves=valves)


def without_switching_limits(
    problem: SchedulingProblem, links: Collection[str]
) -> SchedulingProblem:
    pumps = {
        name: replace(
            limits,
            max_starts=None,
            min_run_s=0,
            min_rest_s=0,
            speed_range=limits.speed_range and replace(limits.speed_range, max_changes=None),
        )
        for name, limits in problem.pumps.items()
        if name in links
    }
    valves = {n: replace(v, max_switches=None) for n, v in problem.valves.items() if n in links}
    return replace(problem, pumps=problem.pumps | pumps, valves=problem.valves | valves)


def frozen(
    problem: SchedulingProblem, schedule: Schedule, links: Collection[str]
) -> SchedulingProblem:
    """Hold these pumps and valves to the schedule throughout, whatever their switching limits."""
    steps = dict.fromkeys(links, problem.step_count)
    return pinned(without_switching_limits(problem, links), schedule, steps)


def with_reachable_ends(problem: SchedulingProblem, result: Verified) -> SchedulingProblem:
    ends_m = zip(problem.tanks.items(), result.trace.level_m[-1].tolist(), strict=True)
    tanks = {
        name: replace(
            limits,
            end_m=reachable_end_m(problem, name, reached_m, limits.min_m),
            asked=_reachable_request(problem, name, result),
        )
        for (name, limits), reached_m in ends_m
    }
    return with_tanks(problem, tanks)


def _reachable_request(problem: SchedulingProblem, tank: str, result: Verified) -> StepBand | None:
    if (asked := problem.tanks[tank].asked) is None:
        return None
    level_m = levels_in_step_m(problem, result.trace, tank, asked.step).tolist()
    return StepBand(asked.step, min([asked.low_m, *level_m]), max([asked.high_m, *level_m]))


def reachable_end_m(problem: SchedulingProblem, tank: str, reached_m: float, min_m: float) -> float:
    """The tank's end level, or a little under what a run reaches if it misses that."""
    limits = problem.tanks[tank]
    if reached_m >= limits.end_m - problem.level_tolerance_m:
        return limits.end_m
    return max(reached_m - _END_SLACK * (limits.max_m - limits.min_m), min(min_m, reached_m))


def with_reachable_margins(
    problem: SchedulingProblem, stated: SchedulingProblem, result: Verified
) -> SchedulingProblem:
    """Give up what the result misses of the demand margin and the reserve, tank by tank.

    No band goes past the one in `stated`, which holds the user's own limits.
    """
    missed = [v for v in result.violations if v.limit not in AIMS]
    names = {v.asset or "" for v in missed if v.limit in TANK_LIMITS}
    tanks = {}
    for name in names:
        limits, level_m = (
            problem.tanks[name],
            result.trace.level_m[:, list(problem.tanks).index(name)],
        )
        low_m, high_m = limits.band_at(result.trace.time_s)
        below_m, above_m = float((low_m - level_m).max()), float((level_m - high_m).max())
        if max(below_m, above_m) > problem.level_tolerance_m:
            own = stated.tanks[name]
            min_m = max(min(limits.min_m, float(level_m.min())), min(own.min_m, limits.min_m))
            max_m = min(max(limits.max_m, float(level_m.max())), own.max_m)
            tanks[name] = replace(
                limits,
                min_m=min_m,
                max_m=max_m,
                deepest_m=own.deepest_m,
                highest_m=own.highest_m,
                clearance=_clearance_kept(
                    limits.clearance, level_m.min() - min_m, max_m - level_m.max()
                ),
            )
    problem = without_margin_for(with_tanks(problem, tanks), names)
    # Pressures and deliveries belong to no one tank, unless one that empties or fills explains them.
    is_explained = any(v.limit in ("empty", "full") for v in missed)
    if any(v.limit not in TANK_LIMITS for v in missed) and not is_explained:
        return problem.without_margin()
    return problem


def _clearance_kept(clearance: Clearance, below_m: float, above_m: float) -> Clearance:
    def kept(wanted_m: tuple[float, float]) -> tuple[float, float]:
        return max(0, min(wanted_m[0], below_m)), max(0, min(wanted_m[1], above_m))

    return Clearance(kept(clearance.early_m), kept(clearance.late_m), clearance.early_until_s)


def _lowest_by_valve_m(problem: SchedulingProblem, layout: Layout, name: str) -> float:
    tank = problem.network.tanks[name]
    lowest_m = layout.inlet_valves[name][1] - _VALVE_SLACK * tank.range_m
    return lowest_m if lowest_m > tank.floor_m else math.inf
