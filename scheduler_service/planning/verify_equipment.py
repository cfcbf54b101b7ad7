"""The final check of speeds, valves, sources and turnover. It shares nothing with the search."""

from collections.abc import Iterator, Sequence

import numpy as np

from connectors.times import DAY_S
from scheduler_service.hydraulics.editing.controls import ValveState
from scheduler_service.hydraulics.solving.simulation import Floats, Trace
from scheduler_service.planning.formulation.devices import SPEED_GRAIN, Schedule
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.formulation.sources import (
    FLOW_TOLERANCE_M3S,
    LICENCE_TOLERANCE_M3,
    SourceLimits,
    changing_steps,
    outflow_m3s,
)
from scheduler_service.planning.plan import Violation
from scheduler_service.planning.violations import Check

SOURCE_LIMITS = (
    "max_m3_per_day", "max_m3_per_year", "source_min_flow", "source_max_flow",
    "max_change", "max_changes",
)  # fmt: skip
_IN_WORDS = {
    "min_flow": "minimum flow",
    "max_flow": "maximum flow",
    "max_m3_per_day": "daily licence",
    "max_m3_per_year": "yearly licence",
}


def speed_change_times_s(problem: SchedulingProblem, pump: str, codes: Schedule) -> list[int]:
    """When a running pump is given another speed. A start or a stop is no change."""
    limits = problem.pumps[pump]
    if limits.speed_range is None:
        return []
    speeds, history = limits.speeds(codes), limits.history
    first = speeds[-1] if problem.cyclic else (history.speed or 0.0) * history.running
    before = np.append(first, speeds[:-1])
    changes = (before > 0) & (speeds > 0) & (abs(speeds - before) > SPEED_GRAIN / 2)
    return problem.boundaries_s[:-1][changes].tolist()


def switch_times_s(
    problem: SchedulingProblem, before: ValveState | None, states: Sequence[ValveState]
) -> list[int]:
    first = states[-1] if problem.cyclic else states[0] if before is None else before
    pairs = enumerate(zip([first, *states], states, strict=False))
    return [step * problem.step_s for step, (old, new) in pairs if old != new]


def over_daily_limit(
    planned_s: Sequence[int], earlier_ago_s: Sequence[float], most: int | None
) -> dict[int, int]:
    """The planned moments that make more than `most` in 24 hours, each with that count."""
    every_s = [*planned_s, *(-ago_s for ago_s in earlier_ago_s)]
    counts = {at_s: sum(at_s - DAY_S < s <= at_s for s in every_s) for at_s in planned_s}
    return {at_s: n for at_s, n in counts.items() if most is not None and n > most}


class EquipmentAudit(Check):
    def settings(self, schedule: Schedule) -> Iterator[Violation]:
        """What needs no simulation."""
        for name, codes in zip(self.problem.pumps, schedule, strict=False):
            yield from self._speeds(name, codes)
        running = dict(zip(self.problem.pumps, schedule > 0, strict=False))
        for name, states in self.problem.valve_states(schedule).items():
            yield from self.switches(name, states)
            yield from self._states(
                name, states, [running[p] for p in self.problem.valves[name].bypass_of]
            )

    def switches(self, name: str, states: Sequence[ValveState]) -> Iterator[Violation]:
        valve = self.problem.valves[name]
        planned_s = switch_times_s(self.problem, valve.history.state, states)
        counts = planned_s, valve.history.switched_ago_s, valve.max_switches
        yield from self._too_often(
            "max_switches", name, f"{self._link('Valve', name)} switches", *counts
        )

    def flow_windows(self, trace: Trace, schedule: Schedule) -> Iterator[Violation]:
        problem, show = self.problem, self.units.show_flow
        steps = np.minimum(trace.time_s // problem.step_s, problem.step_count - 1)
        for (name, pump), column, codes in zip(
            problem.pumps.items(), problem.pump_columns, schedule, strict=False
        ):
            if (window := pump.flow_window) is None or problem.is_lenient:
                continue
            speed, flow_m3s = pump.speeds(codes)[steps], trace.pump_flow_m3s[:, column]
            is_due = (speed > 0) & ~problem.is_starting(name, codes, trace.time_s)
            at_full_speed_m3s = flow_m3s / np.where(is_due, speed, 1)
            for limit, side, bound_m3s, excess_m3s in (
                ("min_flow", "below", window.least_m3s, window.least_m3s - at_full_speed_m3s),
                ("max_flow", "above", window.most_m3s, at_full_speed_m3s - window.most_m3s),
            ):
                if (outside := is_due & (excess_m3s > FLOW_TOLERANCE_M3S)).any():
                    text = f"{self._link('Pump', name)} runs {side} its {_IN_WORDS[limit]} of "
                    text += show(bound_m3s)
                    yield from self._lasting(limit, name, trace, outside, text)

    def water(self, trace: Trace) -> Iterator[Violation]:
        """Volumes and changes are judged under the forecast demand alone."""
        problem = self.problem
        for name, source in () if problem.is_lenient else problem.sources.items():
            flow_m3s = outflow_m3s(trace)[:, [problem.network.reservoirs.index(name)]]
            yield from self._source_flows(name, source, trace, flow_m3s[:, 0])
            if self.demand_factor == 1:
                yield from self._licences(name, source, trace, flow_m3s)
                yield from self._steadiness(name, source, trace, flow_m3s)
        if self.demand_factor == 1 and not problem.is_lenient:
            yield from self._turnover(trace)

    def _too_often(
        self,
        limit: str,
        name: str,
        what: str,
        planned_s: Sequence[int],
        earlier_ago_s: Sequence[float],
        most: int | None,
    ) -> Iterator[Violation]:
        if most is not None and (over := over_daily_limit(planned_s, earlier_ago_s, most)):
            worst = max(over.values())
            text = f"{what} {worst} times in 24 h, over its limit of {most}, first"
            yield self._say(limit, name, min(over), worst - most, "changes", text)

    def _speeds(self, name: str, codes: Schedule) -> Iterator[Violation]:
        pump = self.problem.pumps[name]
        if (slow := codes > pump.slowest_code).any():
            first_s, text = (
                int(slow.argmax()) * self.problem.step_s,
                f"{self._link('Pump', name)} runs too slowly",
            )
            yield self._say("min_speed", name, first_s, slow.sum() * self.problem.step_s, "s", text)
        if pump.speed_range is not None:
            planned_s = speed_change_times_s(self.problem, name, codes)
            counts = planned_s, pump.history.speed_changed_ago_s, pump.speed_range.max_changes
            yield from self._too_often(
                "max_speed_changes", name, f"{self._link('Pump', name)} changes speed", *counts
            )

    def _states(
        self, name: str, states: Sequence[ValveState], bypassed: Sequence[Sequence[bool]]
    ) -> Iterator[Violation]:
        valve, step_s = self.problem.valves[name], self.problem.step_s
        wrong: dict[tuple[str, str], list[int]] = {}
        for step, state in enumerate(states):
            held = valve.held_code(step * step_s, (step + 1) * step_s)
            if held is not None:
                fault = state != valve.states[held] and (
                    "outage",
                    "moves while it is out of service",
                )
            elif state not in valve.states[: valve.choices]:
                fault = ("states", "takes a state that the site does not list")
            else:
                is_untied = bypassed and any(row[step] for row in bypassed) != (state == "closed")
                fault = bool(is_untied) and ("bypass_of", "does not follow its pump")
            if fault:
                wrong.setdefault(fault, []).append(step)
        for (limit, text), steps in wrong.items():
            seconds = len(steps) * step_s
            yield self._say(
                limit,
                name,
                steps[0] * step_s,
                seconds,
                "s",
                f"{self._link('Valve', name)} {text}, first",
            )

    def _source_flows(
        self, name: str, source: SourceLimits, trace: Trace, flow_m3s: Floats
    ) -> Iterator[Violation]:
        for key, side, sign, bound_m3s in (
            ("min_flow", "less", -1, source.settings.min_flow_m3s),
            ("max_flow", "more", 1, source.settings.max_flow_m3s),
        ):
            if bound_m3s is not None:
                outside = sign * (flow_m3s - bound_m3s) > FLOW_TOLERANCE_M3S
                text = f"{self._node('Source', name)} gives {side} than its {_IN_WORDS[key]} of "
                text += self.units.show_flow(bound_m3s)
                yield from self._lasting(f"source_{key}", name, trace, outside, text)

    def _licences(
        self, name: str, source: SourceLimits, trace: Trace, flow_m3s: Floats
    ) -> Iterator[Violation]:
        total_m3 = np.append(0, np.cumsum(np.diff(trace.time_s) * flow_m3s[:-1, 0]))
        for each in (each for each in source.allowances if each.limit != "max_changes"):
            first_m3, last_m3 = np.interp([each.start_s, each.end_s], trace.time_s, total_m3)
            if (over_m3 := last_m3 - first_m3 - each.left) > LICENCE_TOLERANCE_M3:
                spent_m3 = first_m3 + each.left + LICENCE_TOLERANCE_M3
                spent_s = round(np.interp(spent_m3, total_m3, trace.time_s))
                most_m3 = getattr(source.settings, each.limit)
                text = f"{self._node('Source', name)} gives {over_m3:,.0f} m³ more than its "
                text += f"{_IN_WORDS[each.limit]} of {most_m3:,.0f} m³ allows, which is used up"
                yield self._say(each.limit, name, spent_s, over_m3, "m3", text)

    def _steadiness(
        self, name: str, source: SourceLimits, trace: Trace, flow_m3s: Floats
    ) -> Iterator[Violation]:
        problem, show = self.problem, self.units.show_flow
        label = self._node("source", name)
        edges_s = problem.boundaries_s[problem.boundaries_s <= trace.time_s[-1]]
        if len(edges_s) < 2:
            return
        means_m3s, most_m3s = trace.means(flow_m3s, edges_s)[:, 0], source.settings.max_change_m3s
        before_m3s = means_m3s[0] if source.use.flow_m3s is None else source.use.flow_m3s
        jumps_m3s = abs(np.diff(means_m3s, prepend=before_m3s))
        if most_m3s is not None and (over := jumps_m3s > most_m3s + FLOW_TOLERANCE_M3S).any():
            text = f"The flow of {label} changes by up to {show(jumps_m3s.max())}, over its "
            text += f"limit of {show(most_m3s)}, first"
            excess_lps = 1000 * (jumps_m3s.max() - most_m3s)
            yield self._say("max_change", name, edges_s[over.argmax()], excess_lps, "L/s", text)
        changes_s = edges_s[changing_steps(source, means_m3s)]
        for each in (each for each in source.allowances if each.limit == "max_changes"):
            that_day_s = changes_s[(changes_s >= each.start_s) & (changes_s < each.end_s)]
            if (extra := len(that_day_s) - round(each.left)) > 0:
                most = source.settings.max_changes or 0
                text = f"The flow of {label} changes {most + extra} times in a day, over its "
                text += f"limit of {most}, first"
                yield self._say("max_changes", name, that_day_s[-extra], extra, "changes", text)

    def _turnover(self, trace: Trace) -> Iterator[Violation]:
        problem = self.problem
        for column, (name, limits) in enumerate(problem.tanks.items()):
            leaving_m3s = (-trace.tank_inflow_m3s[:, [column]]).clip(0)
            for start_s, end_s, least_m3 in problem.least_outflows_m3(name):
                left_m3 = trace.means(leaving_m3s, np.array([start_s, end_s]))[0, 0] * (
                    end_s - start_s
                )
                if end_s <= trace.time_s[-1] and left_m3 < least_m3 - LICENCE_TOLERANCE_M3:
                    share = limits.min_turnover * left_m3 / least_m3
                    text = f"{self._node('Tank', name)} turns over {share:.1%} a day, under its minimum of "
                    text += f"{limits.min_turnover:.0%}, in the time that ends"
                    yield self._say("min_turnover", name, end_s, least_m3 - left_m3, "m3", text)
