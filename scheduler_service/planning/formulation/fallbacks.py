"""Schedules that need no search, made to obey the switching limits."""

import math
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from connectors.times import DAY_S
from scheduler_service.hydraulics.analysis.topology import bypass_links
from scheduler_service.hydraulics.editing.controls import ValveState
from scheduler_service.hydraulics.solving.simulation import Trace, valve_state_of
from scheduler_service.planning.formulation.devices import PumpLimits, Schedule, ValveLimits
from scheduler_service.planning.formulation.problem import SchedulingProblem


def from_own_controls(problem: SchedulingProblem, trace: Trace) -> Schedule:
    """What each pump and valve did in the middle of each step. A pump runs at its model's speed."""
    running, states = (
        trace.pump_kw[_middles(problem, trace)].T > 0,
        own_valve_states(problem, trace),
    )
    rows = [
        limits.codes(running[column] * problem.network.pumps[name].speed)
        for (name, limits), column in zip(problem.pumps.items(), problem.pump_columns, strict=True)
    ]
    rows += [np.array([v.code(state) for state in states[n]]) for n, v in problem.valves.items()]
    return np.array(rows, dtype=np.uint16).reshape(-1, problem.step_count)


def own_valve_states(problem: SchedulingProblem, trace: Trace) -> dict[str, list[ValveState]]:
    """Of each valve that the site schedules, in the middle of each step."""
    columns = zip(
        problem.network.scheduled_valves, trace.valve_state[_middles(problem, trace)].T, strict=True
    )
    return {name: [valve_state_of(number) for number in column] for name, column in columns}


def _middles(problem: SchedulingProblem, trace: Trace) -> NDArray[np.int64]:
    middles_s = problem.boundaries_s[:-1] + problem.step_s // 2
    return np.searchsorted(trace.time_s, middles_s, "right") - 1


def throughout(problem: SchedulingProblem, running: bool) -> Schedule:
    """Every pump flat out and every valve open, or the opposite, whatever their limits.

    A valve round a pump does the reverse, or the pump would only drive water in a circle.
    """
    network = problem.network
    round_pumps = (
        {link for pump in problem.pumps for link in bypass_links(network, pump)}
        if problem.valves
        else set()
    )
    column = [int(running)] * len(problem.pumps)
    for name, valve in problem.valves.items():
        is_bypass = bool(valve.bypass_of) or name in round_pumps
        column.append(valve.choices - 1 if running != is_bypass else 0)
    return np.tile(np.array(column, dtype=np.uint16)[:, None], problem.step_count)


def with_pumps(
    problem: SchedulingProblem, schedule: Schedule, links: Collection[str], running: bool
) -> Schedule:
    """These pumps and valves as `throughout` has them, as far as their limits allow."""
    wanted = np.where(problem.rows_of(links)[:, None], throughout(problem, running), schedule)
    return within_limits(problem, wanted)


def within_limits(problem: SchedulingProblem, wanted: Schedule) -> Schedule:
    """Follow `wanted` through time, putting off each switch until the limits allow it."""
    running = _running_within_limits(problem, wanted[: len(problem.pumps)] > 0)
    rows = {
        name: _speeds_within_limits(problem, limits, np.maximum(codes, 1) * is_on)
        for (name, limits), codes, is_on in zip(
            problem.pumps.items(), wanted, running, strict=False
        )
    }
    for (name, valve), codes in zip(problem.valves.items(), wanted[len(rows) :], strict=True):
        if valve.bypass_of:
            codes = ~np.any([rows[pump] for pump in valve.bypass_of], axis=0)
        rows[name] = _states_within_limits(problem, valve, codes.astype(int).tolist())
    return np.array(list(rows.values()), dtype=np.uint16).reshape(wanted.shape)


def _running_within_limits(
    problem: SchedulingProblem, wanted: NDArray[np.bool_]
) -> NDArray[np.bool_]:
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


def _speeds_within_limits(
    problem: SchedulingProblem, pump: PumpLimits, wanted: Schedule
) -> list[int]:
    codes: list[int] = wanted.tolist()
    if pump.speed_range is None:
        return codes
    changes = _DailyCount(pump.history.speed_changed_ago_s, pump.speed_range.max_changes)
    before = int(pump.codes((pump.history.speed or 0) * pump.history.running))
    for step, time_s in enumerate(problem.boundaries_s[:-1].tolist()):
        held = [speed for (a, b), speed in pump.held_speeds if a <= time_s < b]
        if codes[step] and held:
            codes[step] = int(pump.codes(held[0]))
        if before and codes[step] not in (0, before) and not changes.admits(time_s, bool(held)):
            codes[step] = before
        before = codes[step]
    return codes


def _states_within_limits(
    problem: SchedulingProblem, valve: ValveLimits, codes: list[int]
) -> list[int]:
    switches = _DailyCount(valve.history.switched_ago_s, valve.max_switches)
    state = valve.history.state
    before = None if state is None else valve.states.index(state) if state in valve.states else -1
    for step, time_s in enumerate(problem.boundaries_s[:-1].tolist()):
        held = valve.held_code(time_s, time_s + problem.step_s)
        codes[step] = valve.code(valve.states[codes[step]]) if held is None else held
        if before is not None and codes[step] != before:
            is_forced = held is not None or bool(valve.bypass_of) or not 0 <= before < valve.choices
            codes[step] = codes[step] if switches.admits(time_s, is_forced) else before
        before = codes[step]
    return codes


class _DailyCount:
    def __init__(self, earlier_ago_s: Collection[float], most: int | None) -> None:
        self._times_s, self._most = [-ago_s for ago_s in earlier_ago_s], most

    def admits(self, time_s: int, is_forced: bool) -> bool:
        """Count one more now, if there is room for it or no choice."""
        recent = sum(at_s > time_s - DAY_S for at_s in self._times_s)
        if is_admitted := is_forced or self._most is None or recent < self._most:
            self._times_s.append(time_s)
        return is_admitted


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
