"""Ease the limits that the product chose itself, so that they never make a model unplannable."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from connectors.errors import list_some
from scheduler_service.hydraulics.analysis.supply import Supply
from scheduler_service.hydraulics.solving.simulation import Trace
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.prepare import Prepared
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.ranked.easing import reachable_end_m, with_tanks
from scheduler_service.site.model import Site
from scheduler_service.site.template import DEFAULT_RESERVE


def without_default_ends(
    site: Site, conditions: Conditions, prepared: Prepared, supply: Supply
) -> SchedulingProblem:
    """A day that repeats has asked for its end levels, so those stay.

    Where no pump ever rests, a tank must still end with a reserve, or it runs dry after the plan.
    """
    problem, tanks = prepared.problem, {}
    is_flat_out = (prepared.own_controls.pump_kw[:-1, problem.pump_columns] > 0).all()
    for name, limits in problem.tanks.items():
        if site.tanks[name].end_level_m is None and name not in conditions.end_levels_m:
            tank, end_m = site.network.tanks[name], -math.inf
            if is_flat_out and supply.feeders(name):
                end_m = min(limits.end_m, tank.floor_m + DEFAULT_RESERVE * tank.range_m)
            tanks[name] = replace(limits, end_m=end_m)
    return problem if problem.cyclic else with_tanks(problem, tanks)


def without_default_reserves(site: Site, problem: SchedulingProblem) -> SchedulingProblem:
    """No tank may empty even so, and no customer's pressure may turn to suction."""
    is_default = ~np.isin(list(site.network.junctions), list(site.min_pressure_m))
    is_default &= site.network.pressure_driven is None
    least_m = np.where(is_default, np.minimum(problem.min_pressure_m, 0), problem.min_pressure_m)
    tanks = {
        name: replace(limits, min_m=site.network.tanks[name].floor_m)
        for name, limits in problem.tanks.items()
        if site.is_bare_model
    }
    return replace(with_tanks(problem, tanks), min_pressure_m=least_m)


def with_unfed_ends(
    problem: SchedulingProblem, loosest: SchedulingProblem, supply: Supply, own_controls: Trace
) -> SchedulingProblem:
    """Ask of a tank that no scheduled pump can fill only what the own controls leave in it."""
    if own_controls.stopped_because is not None:
        return problem
    eased = eased_to(problem, loosest, own_controls).tanks
    unfed = [
        name for name in problem.tanks if problem.pumps.keys().isdisjoint(supply.feeders(name))
    ]
    return with_tanks(problem, {name: eased[name] for name in unfed})


def eased_to(
    problem: SchedulingProblem, loosest: SchedulingProblem, run: Trace
) -> SchedulingProblem:
    """Lower each limit that the run misses to what it reaches, but never past that in `loosest`."""
    tanks = {}
    for (name, limits), level_m in zip(problem.tanks.items(), run.level_m.T, strict=True):
        floor = loosest.tanks[name]
        min_m = max(floor.min_m, min(limits.min_m, float(level_m.min())))
        end_m = max(floor.end_m, reachable_end_m(problem, name, float(level_m[-1]), min_m))
        tanks[name] = replace(limits, min_m=min_m, end_m=end_m)
    reached = np.minimum(problem.min_pressure_m, run.lowest_pressure.head_m)
    least_m = np.maximum(loosest.min_pressure_m, reached)
    return replace(problem, tanks=tanks, min_pressure_m=least_m)


def what_was_eased(
    wanted: SchedulingProblem, kept: SchedulingProblem, failing: Collection[str | None]
) -> Iterator[str]:
    """Of the assets that are not `failing` even so."""
    show, tolerance_m = wanted.network.units.show_length, wanted.level_tolerance_m
    for field, what, key in (
        ("end_m", "end level", "end_level"),
        ("min_m", "reserve", "min_level"),
    ):
        levels_m = {
            n: (getattr(t, field), getattr(kept.tanks[n], field)) for n, t in wanted.tanks.items()
        }
        if lowered := [
            f"{name} (from {show(was_m)} to {show(now_m)})"
            for name, (was_m, now_m) in levels_m.items()
            if now_m < was_m - tolerance_m and name not in failing
        ]:
            yield f"The default {what} is lowered for {list_some(lowered)}. Set {key} to choose."
    limits_m = zip(
        wanted.network.junctions, wanted.min_pressure_m, kept.min_pressure_m, strict=True
    )
    if lowered := [
        f"{name} ({wanted.network.units.show_pressure(now_m)})"
        for name, was_m, now_m in limits_m
        if now_m < was_m and name not in failing
    ]:
        yield (
            f"The default minimum pressure is lowered at {list_some(lowered)}. "
            "Set [min_pressure] to choose."
        )
