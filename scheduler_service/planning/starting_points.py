"""An earlier plan as a schedule for a search to begin from."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from scheduler_service.planning.formulation.devices import Schedule
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.plan import Plan


def from_plan(problem: SchedulingProblem, plan: Plan) -> Schedule:
    """The plan's runs on the problem's grid. Outside its span, the same time of day stands in."""
    return at_moments(
        problem, plan, [_stand_in(problem, plan, n) for n in range(problem.step_count)]
    )


def at_moments(problem: SchedulingProblem, plan: Plan, moments: Sequence[datetime]) -> Schedule:
    """A column for each moment. What the plan does not know is stopped, or else open."""
    rows = [
        pump.codes([name in plan.pumps and plan.speed_at(name, moment) for moment in moments])
        for name, pump in problem.pumps.items()
    ]
    for name, valve in problem.valves.items():
        planned = plan.valves.get(name)
        states = [planned.states[plan.step_at(moment)] if planned else "open" for moment in moments]
        rows.append(np.array([valve.code(state) for state in states], dtype=np.uint16))
    return np.array(rows, dtype=np.uint16).reshape(-1, len(moments))


def _stand_in(problem: SchedulingProblem, plan: Plan, step: int) -> datetime:
    day, moment = timedelta(days=1), problem.moment((step + 0.5) * problem.step_s)
    if moment >= plan.expires_at:
        moment -= day * ((moment - plan.expires_at) // day + 1)
    return plan.start + (moment - plan.start) % day if moment < plan.start else moment
