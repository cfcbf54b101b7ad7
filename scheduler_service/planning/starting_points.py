"""Schedules for a search to begin from."""

from datetime import timedelta

import numpy as np

from scheduler_service.hydraulics.solving.simulation import Trace
from scheduler_service.planning.formulation.problem import Schedule, SchedulingProblem
from scheduler_service.planning.plan import Plan


def from_own_controls(problem: SchedulingProblem, trace: Trace) -> Schedule:
    """What each pump did in the middle of each step."""
    middles_s = problem.boundaries_s[:-1] + problem.step_s // 2
    rows = np.searchsorted(trace.time_s, middles_s, "right") - 1
    return np.ascontiguousarray(trace.pump_kw[rows][:, problem.pump_columns].T > 0, dtype=np.uint8)


def from_plan(problem: SchedulingProblem, plan: Plan) -> Schedule:
    """The plan's runs on the problem's grid. Outside its span, the same time of day stands in."""
    day = timedelta(days=1)
    schedule = np.zeros((len(problem.pumps), problem.step_count), dtype=np.uint8)
    for step in range(problem.step_count):
        moment = problem.moment((step + 0.5) * problem.step_s)
        if moment >= plan.expires_at:
            moment -= day * ((moment - plan.expires_at) // day + 1)
        if moment < plan.start:
            moment = plan.start + (moment - plan.start) % day
        schedule[:, step] = [
            name in plan.pumps and plan.pumps[name].is_running(moment) for name in problem.pumps
        ]
    return schedule
