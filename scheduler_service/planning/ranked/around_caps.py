"""Move a schedule's pumping out of an operator's power caps, for when a short search could not."""

from collections.abc import Iterator

import numpy as np

from scheduler_service.hydraulics.analysis.topology import stations
from scheduler_service.hydraulics.solving.simulation import Trace
from scheduler_service.planning.formulation.devices import Schedule
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.formulation.requests import TimedCap


def around_caps(problem: SchedulingProblem, schedule: Schedule, trace: Trace) -> Iterator[Schedule]:
    """With the lost steps made up soon after each cap, and then with them made up just before it."""
    for is_early in (False, True):
        moved = schedule.copy()
        for cap in problem.stations.values():
            if isinstance(cap, TimedCap):
                _move_out(problem, moved, trace, cap, is_early)
        if not np.array_equal(moved, schedule):
            yield moved


def _move_out(
    problem: SchedulingProblem, schedule: Schedule, trace: Trace, cap: TimedCap, is_early: bool
) -> None:
    """A pump is taken to draw the most that it does in `trace`. Any beside it can stand in."""
    starts_s, ends_s = problem.boundaries_s[:-1], problem.boundaries_s[1:]
    before, after = np.flatnonzero(ends_s <= cap.start_s), np.flatnonzero(starts_s >= cap.end_s)
    outside = [*before[::-1], *after] if is_early else [*after, *before[::-1]]
    peaks_kw = trace.pump_kw[:, problem.pump_columns].max(axis=0)
    row_of = {name: row for row, name in enumerate(problem.pumps)}
    beside = {
        row_of[name]: [row_of[name], *map(row_of.__getitem__, station)]
        for station in stations(problem.network, problem.pumps)
        for name in station
        if name in cap.pumps
    }
    for step in np.flatnonzero((starts_s < cap.end_s) & (ends_s > cap.start_s)):
        running = sorted((row for row in beside if schedule[row, step]), key=peaks_kw.__getitem__)
        while running and peaks_kw[running].sum() > cap.max_kw:
            row = running.pop()
            idle = ((other, n) for n in outside for other in beside[row] if not schedule[other, n])
            if place := next(idle, None):
                schedule[place] = schedule[row, step] if place[0] == row else 1
            schedule[row, step] = 0
