"""Changes to a site's limits, each as lines for the site file and as the problem they would pose."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from connectors.errors import list_some
from connectors.settings import toml_key
from scheduler_service.hydraulics.editing.controls import release_links
from scheduler_service.hydraulics.solving.simulation import Trace, replay
from scheduler_service.planning.formulation.devices import PumpLimits
from scheduler_service.planning.formulation.problem import (
    CUT_OFF_M,
    PRESSURE_TOLERANCE_M,
    SchedulingProblem,
)
from scheduler_service.planning.naming import named
from scheduler_service.planning.plan import Violation
from scheduler_service.planning.ranked.severity import PRESSURE_LIMITS, TANK_LIMITS
from scheduler_service.planning.verify import Verified
from scheduler_service.planning.verify_equipment import SOURCE_LIMITS
from scheduler_service.site.model import PumpHistory


@dataclass(frozen=True)
class Cure:
    lines: str
    problem: SchedulingProblem
    removes: str = ""  # the obstacle, as it reads in a sentence


def freed_pumps(problem: SchedulingProblem) -> Iterator[Cure]:
    """Each way to let the pumps run more, one limit at a time and the smallest step first."""
    for name, station in problem.stations.items():
        for count in range((station.max_running or 0) + 1, len(station.pumps) + 1):
            if station.max_running is not None:
                cure = _station(problem, name, "max_running", count)
                yield replace(
                    cure, removes=f"the limit on pumps running together at station {name}"
                )
    for name, pump in problem.pumps.items():
        for key, field, words, value in (
            ("outages", "outages", "the outages", ()),
            (
                "max_starts",
                "max_starts",
                "the limit on starts",
                len(pump.history.started_ago_s) + len(pump.outages) + 1,
            ),
            ("min_rest", "min_rest_s", "the minimum rest", 0),
        ):
            old = getattr(pump, field)
            if old is not None and (old < value if key == "max_starts" else old):
                text = {"outages": "[]", "min_rest": '"0min"'}.get(key, value)
                cure = _pump(problem, name, f"{key} = {text}", **{field: value})
                yield replace(
                    cure, removes=f"{words} of {named('pump', name, problem.link_labels)}"
                )


def with_idle_pumps(problem: SchedulingProblem, pumps: Collection[str]) -> Cure:
    """These pumps scheduled too, with no limits of their own."""
    free = {
        name: PumpLimits(problem.network.pumps[name].speed, None, 0, 0, 0.0, PumpHistory(), (), ())
        for name in pumps
    }
    model = release_links(problem.model, pumps)
    cured = replace(problem.without_margin(), pumps=problem.pumps | free, model=model)
    lines = "\n".join(f"[pumps.{toml_key(name)}]\nscheduled = true" for name in pumps)
    labels = list_some(problem.link_labels.get(name, name) for name in pumps)
    return Cure(lines, cured, f"{labels} unscheduled")


def loosened_limit(problem: SchedulingProblem, nearest: Verified, root: Violation) -> Cure | None:
    """The broken limit, moved just far enough for the nearest plan to keep it."""
    name = root.asset or ""
    if root.limit in (*TANK_LIMITS, *PRESSURE_LIMITS):
        models = (problem.scheduled_model(nearest.schedule, f) for f in problem.demand_factors[1:])
        runs = [nearest.trace, *(replay(problem.network, model) for model in models)]
        if root.limit in PRESSURE_LIMITS:
            return _pressures(problem, runs, root.limit)
        return _level(problem, runs, root.limit, name) or _without_margin(problem)
    if root.limit in ("max_running", "max_kw"):
        cap = getattr(problem.stations[name], root.limit)
        return _station(problem, name, root.limit, math.ceil(cap + root.amount))
    if root.limit in SOURCE_LIMITS:
        return _source(problem, name, root)
    if root.limit == "max_switches":
        most = (problem.valves[name].max_switches or 0) + round(root.amount)
        valves = problem.valves | {name: replace(problem.valves[name], max_switches=most)}
        return Cure(
            f"[valves.{toml_key(name)}]\nmax_switches = {most}", replace(problem, valves=valves)
        )
    if root.limit == "min_turnover":
        asked, (_, _, least_m3) = (
            problem.tanks[name].min_turnover,
            problem.least_outflows_m3(name)[0],
        )
        share = _down(asked * (1 - root.amount / least_m3))
        return _tank(problem, name, f'min_turnover = "{share:.0%}"', min_turnover=share)
    if root.limit == "max_starts":
        most = (problem.pumps[name].max_starts or 0) + round(root.amount)
        return _pump(problem, name, f"max_starts = {most}", max_starts=most)
    if root.limit in ("min_run", "min_rest"):
        field = f"{root.limit}_s"
        minutes = int(getattr(problem.pumps[name], field) - root.amount) // 60
        return _pump(problem, name, f'{root.limit} = "{minutes}min"', **{field: 60 * minutes})
    return None


def _level(problem: SchedulingProblem, runs: list[Trace], limit: str, name: str) -> Cure | None:
    column, unit_m = list(problem.tanks).index(name), problem.network.units.m_per_length
    level = np.concatenate([run.level_m[:, column] for run in runs]) / unit_m
    tank = problem.network.tanks[name]
    if limit == "full":
        why = "it may spill" if tank.can_overflow else "an altitude valve closes its inlet"
        return _tank(problem, name, f"may_fill = true  # only if {why}", may_fill=True)
    if limit == "min_level" and (low := _down(level.min())) * unit_m >= tank.floor_m:
        return _tank(problem, name, f"min_level = {low}", min_m=low * unit_m)
    if limit == "max_level" and (high := -_down(-level.max())) * unit_m <= tank.top_m:
        return _tank(problem, name, f"max_level = {high}", max_m=high * unit_m)
    if limit == "end_level":
        end = _down(runs[0].level_m[-1, column] / unit_m)
        lines, changes = f"end_level = {end}", {"end_m": end * unit_m}
        if end * unit_m >= problem.tanks[name].min_m:
            return _tank(problem, name, lines, **changes)
    return None


def _pressures(problem: SchedulingProblem, runs: list[Trace], limit: str) -> Cure | None:
    """A junction that is cut off, or in suction, is not cured by asking for less."""
    sign = 1 if limit == "min_pressure" else -1
    limits_m = getattr(problem, f"{limit}_m").copy()
    extremes = [run.lowest_pressure if sign > 0 else run.highest_pressure for run in runs]
    reached_m = sign * np.min([sign * extreme.head_m for extreme in extremes], axis=0)
    broken = np.flatnonzero(sign * (limits_m - reached_m) > PRESSURE_TOLERANCE_M)
    if not len(broken) or reached_m[broken].min() < 0 or reached_m[broken].max() > CUT_OFF_M / 10:
        return _without_margin(problem)
    lines, names = [f"[{limit}]"], list(problem.network.junctions)
    unit_m = problem.network.units.m_per_pressure
    for n in broken:
        value = sign * _down(sign * reached_m[n] / unit_m)
        lines.append(f"{toml_key(names[n])} = {value}")
        limits_m[n] = value * unit_m
    return Cure("\n".join(lines), replace(problem, **{f"{limit}_m": limits_m}))


def _without_margin(problem: SchedulingProblem) -> Cure | None:
    lines = '[planning]\ndemand_margin = "0%"'
    return Cure(lines, problem.without_margin()) if problem.demand_margin else None


def _tank(problem: SchedulingProblem, name: str, line: str, **changes: Any) -> Cure:
    tanks, margin_tanks = (
        each | {name: replace(each[name], **changes)}
        for each in (problem.tanks, problem.margin_tanks)
    )
    cured = replace(problem, tanks=tanks, margin_tanks=margin_tanks)
    return Cure(f"[tanks.{toml_key(name)}]\n{line}", cured)


def _pump(problem: SchedulingProblem, name: str, line: str, **changes: Any) -> Cure:
    pumps = problem.pumps | {name: replace(problem.pumps[name], **changes)}
    return Cure(f"[pumps.{toml_key(name)}]\n{line}", replace(problem, pumps=pumps))


def _source(problem: SchedulingProblem, name: str, root: Violation) -> Cure | None:
    """For a limit that counts; one on a flow depends on the pumps, and gets advice instead."""
    source = problem.sources[name]
    if source.left(root.limit) is None:
        return None
    more = math.ceil(root.amount)
    allowances = tuple(
        replace(each, left=each.left + more) if each.limit == root.limit else each
        for each in source.allowances
    )
    used = {"max_m3_per_day": source.use.today_m3, "max_m3_per_year": source.use.this_year_m3}
    most = math.ceil(max(getattr(source.settings, root.limit), used.get(root.limit, 0))) + more
    caution = "  # only if the licence allows it" if root.unit == "m3" else ""
    sources = problem.sources | {name: replace(source, allowances=allowances)}
    lines = f"[sources.{toml_key(name)}]\n{root.limit} = {most}{caution}"
    return Cure(lines, replace(problem, sources=sources))


def _station(problem: SchedulingProblem, name: str, key: str, cap: int) -> Cure:
    stations = problem.stations | {name: problem.stations[name].model_copy(update={key: cap})}
    return Cure(f"[stations.{toml_key(name)}]\n{key} = {cap}", replace(problem, stations=stations))


def _down(value: float) -> float:
    return math.floor(value * 100) / 100
