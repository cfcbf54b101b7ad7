"""Schedules that need no search, made to obey the switching limits."""

import math
from collections.abc import Collection

import numpy as np

from connectors.times import DAY_S
from scheduler_service.hydraulics.solving.simulation import Trace
from scheduler_service.planning.formulation.problem import PumpLimits, Schedule, SchedulingProblem


def from_own_controls(problem: SchedulingProblem, trace: Trace) -> Schedule:
    """What each pump did in the middle of each step."""
    middles_s = problem.boundaries_s[:-1] + problem.step_s // 2
    rows = np.searchsorted(trace.time_s, middles_s, "right") - 1
    return np.ascontiguousarray(trace.pump_kw[rows][:, problem.pump_columns].T > 0, dtype=np.uint8)


def with_pumps(
    problem: SchedulingProblem, schedule: Schedule, pumps: Collection[str], running: bool
) -> Schedule:
    """These pumps on, or off, throughout, as far as their limits allow."""
    wanted = schedule.copy()
    wanted[np.isin(list(problem.pumps), list(pumps))] = running
    return within_limits(problem, wanted)


def within_limits(problem: SchedulingProblem, wanted: Schedule) -> Schedule:
    """Follow `wanted` through time, putting off each switch until the limits allow it."""
    pumps = [_Pump(limits, problem.step_s) for limits in problem.pumps.values()]
    caps = [
        (np.isin(list(problem.pumps), station.pumps), station.max_running)
        for station in problem.stations.values()
        if station.max_running is not None
    ]
    schedule = np.zeros_like(wanted)
    for step, time_s in enumerate(problem.boundaries_s[:-1].tolist()):
        column = schedule[:, step]
        column[:] = [pump.state_at(time_s, False) for pump in pumps]
        for row in sorted(np.flatnonzero(wanted[:, step]), key=lambda row: not pumps[row].running):
            if all(column[members].sum() < most for members, most in caps if members[row]):
                column[row] = pumps[row].state_at(time_s, True)
        for pump, running in zip(pumps, column, strict=True):
            pump.move_to(time_s, bool(running))
    return schedule


class _Pump:
    def __init__(self, limits: PumpLimits, step_s: int) -> None:
        self._limits, self._step_s = limits, step_s
        self.running, self._since_s = limits.history.running, -limits.history.unchanged_for_s
        self._starts_s = [-ago_s for ago_s in limits.history.started_ago_s]

    def state_at(self, time_s: int, wanted: bool) -> bool:
        limits, end_s = self._limits, time_s + self._step_s
        if any(a < end_s and b > time_s for a, b in limits.outages):
            return False
        if any(a < end_s and b > time_s for a, b in limits.forced_runs):
            return True
        if time_s - self._since_s < (limits.min_run_s if self.running else limits.min_rest_s):
            return self.running
        if self.running or not wanted:
            return wanted
        most = math.inf if limits.max_starts is None else limits.max_starts
        is_cut_short = any(time_s < a < time_s + limits.min_run_s for a, _ in limits.outages)
        return sum(at_s > time_s - DAY_S for at_s in self._starts_s) < most and not is_cut_short

    def move_to(self, time_s: int, running: bool) -> None:
        if running != self.running:
            self.running, self._since_s = running, time_s
            self._starts_s += [time_s] if running else []
