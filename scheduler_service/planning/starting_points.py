"""An earlier plan as a schedule for a search to begin from."""

from datetime import timedelta

import numpy as np

from scheduler_service.planning.formulation.problem import Schedule, SchedulingProblem
from scheduler_service.planning.plan import Plan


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
