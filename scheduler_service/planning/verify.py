"""The final check: replay a schedule in a fresh copy of the true model, and name what it breaks.

Nothing here is shared with the search's own evaluation, so a fault there cannot hide itself.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from connectors.errors import list_some
from connectors.times import format_duration
from scheduler_service.hydraulics.editing.controls import Run
from scheduler_service.hydraulics.solving.simulation import EMPTY_WITHIN_M, Floats, Trace, replay
from scheduler_service.planning import limit_names
from scheduler_service.planning.formulation.devices import Schedule
from scheduler_service.planning.formulation.problem import (
    CUT_OFF_M,
    PRESSURE_TOLERANCE_M,
    SchedulingProblem,
)
from scheduler_service.planning.formulation.requests import TimedCap, span_s
from scheduler_service.planning.plan import Violation
from scheduler_service.planning.verify_equipment import EquipmentAudit, over_daily_limit
from scheduler_service.planning.verify_requests import RequestAudit
from scheduler_service.planning.violations import Check

_MOST_JUNCTIONS_NAMED = 10


@dataclass(frozen=True)
class Verified:
    schedule: Schedule
    trace: Trace  # under the forecast demand
    violations: list[Violation]


def verify(
    problem: SchedulingProblem, schedule: Schedule, time_limit_s: float = math.inf
) -> Verified:
    deadline = time.monotonic() + time_limit_s
    traces, violations = [], _unsimulated_violations(problem, schedule)
    for factor in problem.demand_factors:
        model = problem.scheduled_model(schedule, factor)
        traces.append(trace := replay(problem.network, model, deadline - time.monotonic()))
        check = _Audit(problem, factor)
        found = [*check.hydraulics(trace), *check.delivery(trace, schedule)]
        known = {(violation.limit, violation.asset) for violation in violations}
        violations += [v for v in found if (v.limit, v.asset) not in known]
    return Verified(schedule, traces[0], sorted(violations, key=lambda v: v.time))


def audit(problem: SchedulingProblem, schedule: Schedule, trace: Trace) -> list[Violation]:
    """What a schedule breaks under the forecast demand, given its replay."""
    check = _Audit(problem)
    found = _unsimulated_violations(problem, schedule)
    found += [*check.hydraulics(trace), *check.delivery(trace, schedule)]
    return sorted(found, key=lambda violation: violation.time)


def hydraulic_violations(problem: SchedulingProblem, trace: Trace) -> list[Violation]:
    """The limits on tanks, pressures, stations and sources that any run breaks."""
    return sorted(_Audit(problem).hydraulics(trace), key=lambda violation: violation.time)


def switching_violations(problem: SchedulingProblem, runs: dict[str, list[Run]]) -> list[Violation]:
    """The limits on these pumps that their runs break, on the grid or off it."""
    return list(_Audit(problem).switching(runs))


def _unsimulated_violations(problem: SchedulingProblem, schedule: Schedule) -> list[Violation]:
    found = switching_violations(problem, problem.runs(schedule))
    return [*found, *EquipmentAudit(problem).settings(schedule)]


def start_times_s(problem: SchedulingProblem, pump: str, runs: list[Run]) -> list[int]:
    """When a pump starts. A run carried in, or wrapped round a repeating day, is no start."""
    wraps = problem.cyclic and bool(runs) and runs[-1][1] == problem.horizon_s
    carried_in = wraps or (pump in problem.pumps and problem.pumps[pump].history.running)
    return [start_s for start_s, _ in runs if start_s > 0 or not carried_in]


def recovery_row(outside: NDArray[np.bool_]) -> int:
    """The first row in which a tank is inside its band: 0 if it starts there."""
    return len(outside) if outside.all() else int(np.argmin(outside))


class _Audit(Check):
    def hydraulics(self, trace: Trace) -> Iterator[Violation]:
        problem, reached_s = self.problem, int(trace.time_s[-1])
        if trace.stopped_because is not None:
            text = f"The simulation stops early, because {trace.stopped_because},"
            yield self._say("simulation", None, reached_s, problem.horizon_s - reached_s, "s", text)
        text = "The hydraulics do not converge"
        yield from self._lasting("convergence", None, trace, ~trace.converged, text)
        for column, name in enumerate(problem.tanks):
            yield from self._tank(name, trace, trace.level_m[:, column])
        yield from RequestAudit(problem, self.demand_factor).levels(trace)
        yield from self._pressures(trace)
        yield from self._stations(trace)
        yield from EquipmentAudit(problem, self.demand_factor).water(trace)

    def delivery(self, trace: Trace, schedule: Schedule) -> Iterator[Violation]:
        problem = self.problem
        steps = np.minimum(trace.time_s // problem.step_s, problem.step_count - 1)
        for name, column, row in zip(problem.pumps, problem.pump_columns, schedule, strict=False):
            flowing = trace.pump_flow_m3s[:, column] >= problem.least_flow_m3s(name)
            flowing |= problem.is_starting(name, row, trace.time_s)
            text = f"{self._link('Pump', name)} runs without delivering"
            yield from self._lasting("delivery", name, trace, (row[steps] > 0) & ~flowing, text)
        yield from EquipmentAudit(problem, self.demand_factor).flow_windows(trace, schedule)

    def switching(self, runs_by_pump: dict[str, list[Run]]) -> Iterator[Violation]:
        for name, runs in runs_by_pump.items():
            yield from self._starts(name, runs)
            yield from self._spells(name, runs)
            yield from self._windows(name, runs)

    def _tank(self, name: str, trace: Trace, level_m: Floats) -> Iterator[Violation]:
        tank, limits = (
            self.problem.network.tanks[name],
            self.problem.tanks_at(self.demand_factor)[name],
        )
        if limits.is_waived:
            return
        show, tolerance_m = self.units.show_length, self.problem.level_tolerance_m
        finished, label = trace.stopped_because is None, self._node("Tank", name)
        walls = [("empty", "runs empty", level_m <= tank.floor_m + EMPTY_WITHIN_M)]
        if not limits.may_fill:
            walls.append(("full", "fills", level_m >= tank.top_m - EMPTY_WITHIN_M))
        for limit, verb, touches in walls:
            touches[0] = False
            if touches.any():
                seconds = float(np.diff(trace.time_s) @ touches[:-1])
                text = f"{label} {verb} for {format_duration(seconds)}, first"
                yield self._say(limit, name, trace.time_s[np.argmax(touches)], seconds, "s", text)
        low_m, high_m = limits.band_at(trace.time_s)
        for limit, side, bounds_m, excess_m, strayed_m in (
            ("min_level", "below", low_m, low_m - level_m, limits.deepest_m - level_m),
            ("max_level", "above", high_m, level_m - high_m, level_m - limits.highest_m),
        ):
            outside = excess_m > tolerance_m
            # A tank that starts outside its band must return, and on its way may stray only so far.
            excused = min(recovery_row(outside), len(outside) - finished)
            outside[:excused] &= strayed_m[:excused] > tolerance_m
            if outside.any():
                worst = int(np.argmax(np.where(outside, excess_m, 0)))
                words = limit_names.lowest_level if side == "below" else limit_names.highest_level
                worst_m, bound = float(excess_m[worst]), words(self.problem, name, bounds_m[worst])
                text = f"{label} is up to {show(worst_m)} {side} {bound}"
                first_s = trace.time_s[np.argmax(outside)]
                yield self._say(limit, name, first_s, worst_m, "m", f"{text}, first")
        short_m = limits.end_m - level_m[-1]
        if finished and self.demand_factor == 1 and short_m > tolerance_m:
            target = limit_names.end_level(self.problem, name, limits.end_m)
            text = f"{label} ends {show(short_m)} below {target}"
            yield self._say("end_level", name, trace.time_s[-1], short_m, "m", text)

    def _pressures(self, trace: Trace) -> Iterator[Violation]:
        problem, show = self.problem, self.units.show_pressure
        names = list(problem.network.junctions)
        for limit, side, sign, bounds_m, extreme in (
            ("min_pressure", "below", 1, problem.min_pressure_m, trace.lowest_pressure),
            ("max_pressure", "above", -1, problem.max_pressure_m, trace.highest_pressure),
        ):
            excess_m = sign * (bounds_m - extreme.head_m)
            broken = [n for n in np.argsort(-excess_m) if excess_m[n] > PRESSURE_TOLERANCE_M]
            for rank, n in enumerate(broken[:_MOST_JUNCTIONS_NAMED], start=1):
                more = len(broken) - rank if rank == _MOST_JUNCTIONS_NAMED else 0
                others = f" (and, by less, at {more} more junctions)" if more else ""
                where = problem.node_labels.get(names[n], names[n]) + others
                text = f"Pressure at {where} is {show(excess_m[n])} {side} "
                text += limit_names.pressure_limit(
                    problem, names[n], "minimum" if sign > 0 else "maximum", bounds_m[n]
                )
                if sign > 0 and excess_m[n] > CUT_OFF_M:
                    text = (
                        f"{self._node('Junction', names[n])}{others} is cut off from every source"
                    )
                yield self._say(limit, names[n], extreme.time_s[n], excess_m[n], "m", text)

    def _stations(self, trace: Trace) -> Iterator[Violation]:
        for name, station in self.problem.stations.items():
            power_kw = trace.pump_kw[:-1, np.isin(list(self.problem.network.pumps), station.pumps)]
            start_s, end_s = span_s(station, self.problem.horizon_s)
            power_kw = (
                power_kw * ((trace.time_s[1:] > start_s) & (trace.time_s[:-1] < end_s))[:, None]
            )
            for limit, unit, cap, load in (
                ("max_kw", "kW", station.max_kw, power_kw.sum(axis=1)),
                ("max_running", "pumps", station.max_running, (power_kw > 0).sum(axis=1)),
            ):
                if cap is not None and (load > cap).any():
                    text = f"Station {name} reaches {load.max():.4g} {unit}, over its limit of"
                    if isinstance(station, TimedCap):
                        pumps = list_some(self._link("pump", pump) for pump in station.pumps)
                        text = f"The power of {pumps} reaches {load.max():.4g} kW, over the cap of"
                    first_s = trace.time_s[np.argmax(load > cap)]
                    excess = load.max() - cap
                    yield self._say(limit, name, first_s, excess, unit, f"{text} {cap:g}, first")

    def _starts(self, name: str, runs: list[Run]) -> Iterator[Violation]:
        pump, planned_s = self.problem.pumps[name], start_times_s(self.problem, name, runs)
        most = pump.max_starts
        if most is not None and (
            over := over_daily_limit(planned_s, pump.history.started_ago_s, most)
        ):
            worst = max(over.values())
            text = f"{self._link('Pump', name)} starts {worst} times in 24 h, over its limit of {most}, first"
            yield self._say("max_starts", name, min(over), worst - most, "starts", text)

    def _spells(self, name: str, runs: list[Run]) -> Iterator[Violation]:
        """Runs and rests that end too soon."""
        problem, pump = self.problem, self.problem.pumps[name]
        horizon_s, history = problem.horizon_s, pump.history
        edges_s = sorted({0, horizon_s, *(edge for run in runs for edge in run)})
        spells: list[list[float]] = [[a, b, (a, b) in runs] for a, b in pairwise(edges_s)]
        if spells[0][2] == history.running:
            spells[0][0] = -history.unchanged_for_s
        else:
            spells.insert(0, [-history.unchanged_for_s, 0, history.running])
        if problem.cyclic and len(edges_s) > 2:
            joins_first = spells[-1][2] == ((0, edges_s[1]) in runs)
            spells[-1][1] += edges_s[1] if joins_first else 0
        else:
            spells.pop()
        for start_s, end_s, running in spells:
            least_s = pump.min_run_s if running else pump.min_rest_s
            overruling = pump.outages if running else pump.forced_runs
            excused = start_s <= 0 and any(a < end_s + problem.step_s for a, _ in overruling)
            if (lasts_s := end_s - start_s) < least_s and not excused:
                limit, verb = ("min_run", "runs") if running else ("min_rest", "rests")
                text = f"{self._link('Pump', name)} {verb} for {format_duration(lasts_s)}, "
                text += f"under its minimum of {format_duration(least_s)},"
                yield self._say(limit, name, max(0, start_s), least_s - lasts_s, "s", text)

    def _windows(self, name: str, runs: list[Run]) -> Iterator[Violation]:
        def running_s(window: Run) -> int:
            return sum(max(0, min(b, window[1]) - max(a, window[0])) for a, b in runs)

        label = self._link("Pump", name)
        for window in self.problem.pumps[name].outages:
            if seconds := running_s(window):
                text = f"{label} runs for {format_duration(seconds)} of the outage that begins"
                yield self._say("outage", name, window[0], seconds, "s", text)
        for window in self.problem.pumps[name].forced_runs:
            if seconds := window[1] - window[0] - running_s(window):
                text = f"{label} misses {format_duration(seconds)} of the forced run that begins"
                yield self._say("forced_run", name, window[0], seconds, "s", text)
