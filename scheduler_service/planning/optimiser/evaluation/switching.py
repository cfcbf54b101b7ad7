"""A problem's switching limits, counted in planning steps."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from connectors.times import DAY_S
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.optimiser.evaluation.coding import Coding
from scheduler_service.planning.optimiser.evaluation.switching_kernel import (
    FREE,
    MOST_ROWS,
    RULE,
    STEPPER,
    UNKNOWN,
    Array,
    Switching,
)

_SPARED_START_H = 0.03  # what a start must save, in hours of that pump's running


def build_switching(problem: SchedulingProblem, coding: Coding) -> Switching:
    def steps(seconds: float) -> int:
        return math.ceil(max(0, seconds) / problem.step_s)

    shape = (coding.row_count, problem.step_count)
    forced = np.full(shape, FREE, dtype=np.uint8)
    allowed_starts = np.full(shape, problem.step_count)
    rules = []
    mean_prices = abs(problem.prices.mean_per_kwh)[problem.pump_columns]
    for row, (name, pump) in enumerate(problem.pumps.items()):
        history = pump.history
        least_s = pump.min_run_s if history.running else pump.min_rest_s
        owed = steps(least_s - history.unchanged_for_s)
        forced[row, :owed] = history.running
        for state, windows in ((1, pump.forced_runs), (0, pump.outages)):
            for start_s, end_s in windows:
                forced[row, start_s // problem.step_s : steps(end_s)] = state
        if pump.max_starts is not None:
            allowed_starts[row] = _left(problem, pump.max_starts, history.started_ago_s)
        hour_cost = problem.network.pumps[name].typical_kw * mean_prices[row]
        start_cost = pump.start_cost + problem.spares_starts * _SPARED_START_H * hour_cost
        spells = (steps(pump.min_run_s), steps(pump.min_rest_s))
        rules.append((*spells, history.running, problem.cyclic, steps(DAY_S), start_cost))
    rules += [(0, 0, False, problem.cyclic, steps(DAY_S), 0.0)] * (len(forced) - len(rules))
    steppers = list(_steppers(problem, coding))
    return Switching(
        rules=np.array(rules, dtype=RULE),
        forced=forced,
        allowed_starts=allowed_starts,
        steppers=np.array([stepper for stepper, _ in steppers], dtype=STEPPER),
        allowed_changes=np.array([left for _, left in steppers], dtype=np.int64).reshape(
            -1, shape[1]
        ),
        table=coding.table,
        changed=np.zeros(problem.step_count, dtype=np.int64),
    )


def _left(problem: SchedulingProblem, most: int | None, earlier_ago_s: Sequence[float]) -> Array:
    """By step: what a limit in any 24 hours leaves for the plan."""
    ages_s = problem.boundaries_s[:-1, None] + np.array(earlier_ago_s)
    return (problem.step_count if most is None else most) - (most is not None) * (
        ages_s < DAY_S
    ).sum(axis=1)


def _steppers(
    problem: SchedulingProblem, coding: Coding
) -> Iterator[tuple[tuple[object, ...], Array]]:
    def stepper(link: int, change_cost: float, before: int) -> tuple[object, ...]:
        rows = np.flatnonzero(coding.weights[link])[::-1][:MOST_ROWS]
        padded = (np.resize(each, MOST_ROWS) for each in (rows, coding.weights[link, rows]))
        own_rows = int((rows >= coding.pump_count).sum())
        return link, link >= coding.pump_count, change_cost, before, len(rows), *padded, own_rows

    for link, pump in enumerate(problem.pumps.values()):
        drive, history = pump.speed_range, pump.history
        if drive is not None and (drive.max_changes is not None or drive.change_cost):
            before = int(pump.codes((history.speed or 0) * history.running))
            left = _left(problem, drive.max_changes, history.speed_changed_ago_s)
            yield stepper(link, drive.change_cost, before), left
    for link, valve in enumerate(problem.valves.values(), start=coding.pump_count):
        if valve.max_switches is not None:
            states = [*valve.states, valve.history.state]  # one that is not listed is new
            before = UNKNOWN if valve.history.state is None else states.index(valve.history.state)
            yield (
                stepper(link, 0.0, before),
                _left(problem, valve.max_switches, valve.history.switched_ago_s),
            )
