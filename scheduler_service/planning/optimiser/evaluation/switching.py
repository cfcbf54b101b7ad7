"""A problem's switching limits, counted in planning steps."""

import math

import numpy as np

from connectors.times import DAY_S
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.optimiser.evaluation.switching_kernel import FREE, RULE, Switching

_SPARED_START_H = 0.03  # what a start must save, in hours of that pump's running


def build_switching(problem: SchedulingProblem) -> Switching:
    def steps(seconds: float) -> int:
        return math.ceil(max(0, seconds) / problem.step_s)

    shape = (len(problem.pumps), problem.step_count)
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
            ages_s = problem.boundaries_s[:-1, None] + np.array(history.started_ago_s)
            allowed_starts[row] = pump.max_starts - (ages_s < DAY_S).sum(axis=1)
        hour_cost = problem.network.pumps[name].typical_kw * mean_prices[row]
        start_cost = pump.start_cost + problem.spares_starts * _SPARED_START_H * hour_cost
        spells = (steps(pump.min_run_s), steps(pump.min_rest_s))
        rules.append((*spells, history.running, problem.cyclic, steps(DAY_S), start_cost))
    return Switching(np.array(rules, dtype=RULE), forced, allowed_starts)
