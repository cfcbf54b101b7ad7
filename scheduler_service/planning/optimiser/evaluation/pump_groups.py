"""Which scheduled pumps are interchangeable, and which must be chosen together."""

from collections.abc import Hashable
from math import prod

from scheduler_service.hydraulics.analysis import topology
from scheduler_service.hydraulics.analysis.control_zones import study_layout
from scheduler_service.planning.formulation.problem import SchedulingProblem

_MOST_IN_STATION = 6  # every combination within a group is simulated
_MOST_COMBINATIONS_JOINED = 16


def twins(problem: SchedulingProblem) -> list[list[int]]:
    """Schedule rows whose exchange changes neither flows nor cost, a list for each kind."""
    pipework = topology.pipework_signatures(problem.network)
    return _rows(
        problem, topology.group_by(problem.pumps, lambda p: (pipework[p], _make(problem, p)))
    )


def same_make(problem: SchedulingProblem) -> list[list[int]]:
    """Pumps of one make in one station, although their pipework may differ a little."""
    stations = topology.stations(problem.network, problem.pumps)
    kinds = (topology.group_by(station, lambda pump: _make(problem, pump)) for station in stations)
    return _rows(problem, [kind for station in kinds for kind in station])


def joint_groups(problem: SchedulingProblem) -> list[list[int]]:
    """Pumps whose effects do not add up: a station, stations in series, or a small island."""
    islands, twin_sets = topology.hydraulic_islands(problem.network), twins(problem)
    groups = []
    for island in topology.group_by(problem.pumps, islands.__getitem__):
        (rows,) = _rows(problem, [island])
        combinations = prod(len(set(rows) & set(twin_set)) + 1 for twin_set in twin_sets)
        joined = combinations <= _MOST_COMBINATIONS_JOINED and len(island) <= _MOST_IN_STATION
        for station in [island] if joined else topology.stations_in_series(problem.network, island):
            firsts = range(0, len(station), _MOST_IN_STATION)
            groups += [station[first : first + _MOST_IN_STATION] for first in firsts]
    return _rows(problem, groups)


def drives(problem: SchedulingProblem, group: list[int]) -> list[list[int]]:
    """A group's pumps with a speed range. Like pumps in one station share a speed."""

    def make(name: str) -> Hashable:
        pump, limits = problem.network.pumps[name], problem.pumps[name]
        return pump.head_curve, pump.constant_kw, limits.speed, limits.slowest_code

    ranged = [
        n
        for row, (n, pump) in enumerate(problem.pumps.items())
        if row in group and pump.speed_range
    ]
    stations = topology.stations(problem.network, ranged) if ranged else []
    return _rows(problem, [like for each in stations for like in topology.group_by(each, make)])


def near_valve(problem: SchedulingProblem, valve: str) -> list[int]:
    """The pumps whose flows it changes most: those that it bypasses, then those of its zone."""
    bypassed = [p for p in problem.pumps if valve in topology.bypass_links(problem.network, p)]
    zone = study_layout(problem.network).zone_of_valve(valve)
    return _rows(problem, [[p for p in (*bypassed, *zone.pumps) if p in problem.pumps]])[0]


def _make(problem: SchedulingProblem, name: str) -> Hashable:
    pump = problem.network.pumps[name]
    curves = pump.head_curve, pump.efficiency_curve, pump.constant_kw
    column = list(problem.network.pumps).index(name)
    prices = problem.prices.per_kwh[:, column]
    caps = tuple(name in station.pumps for station in problem.stations.values())
    caps += tuple(bool(peak.pumps[column]) for peak in problem.billing.peaks)
    caps += tuple(name in valve.bypass_of for valve in problem.valves.values())
    limits, drive_efficiency = problem.pumps[name], problem.network.drive_efficiencies.get(name)
    drive = (
        limits.speed,
        limits.speed_range,
        limits.flow_window,
        limits.held_speeds,
        drive_efficiency,
    )
    return curves, drive, prices.tobytes(), caps, pump.is_followed and name


def _rows(problem: SchedulingProblem, groups: list[list[str]]) -> list[list[int]]:
    rows = {name: row for row, name in enumerate(problem.pumps)}
    return [[rows[name] for name in group] for group in groups]
