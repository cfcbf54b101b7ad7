"""How far a tank that starts outside its band may stray before it returns."""

from dataclasses import replace

import numpy as np

from scheduler_service.hydraulics.analysis.control_zones import study_layout
from scheduler_service.hydraulics.solving.simulation import Trace, replay
from scheduler_service.planning.formulation.fallbacks import from_own_controls, with_pumps
from scheduler_service.planning.formulation.problem import SchedulingProblem

_SLACK = 0.02  # of the tank's range: other zones' pumps move it a little


def with_recovery_bounds(
    problem: SchedulingProblem, own_controls: Trace, time_limit_s: float
) -> SchedulingProblem:
    """No further than it would with its pumps flat out or, above its band, with them stopped."""
    tanks, tolerance_m = dict(problem.tanks), problem.level_tolerance_m
    low = [name for name, t in tanks.items() if t.start_m < t.min_m - tolerance_m]
    high = [name for name, t in tanks.items() if t.start_m > t.max_m + tolerance_m]
    if not (low or high):
        return problem
    layout, schedule = study_layout(problem.network), from_own_controls(problem, own_controls)
    for names, running in ((high, False), (low, True)):
        feeders = {pump for name in names for pump in layout.supply.feeders(name)}
        feeders |= {valve for name in names for valve in layout.zone_of_tank(name).valves}
        schedule = with_pumps(problem, schedule, feeders, running)
    trace = replay(problem.network, problem.scheduled_model(schedule), time_limit_s)
    for name in (*low, *high):
        limits, level_m = tanks[name], trace.level_m[:, list(tanks).index(name)]
        outside = level_m < limits.min_m if name in low else level_m > limits.max_m
        recovering_m = np.append(level_m[np.logical_and.accumulate(outside)], limits.start_m)
        slack_m = _SLACK * problem.network.tanks[name].range_m
        if name in low:
            tanks[name] = replace(limits, deepest_m=float(recovering_m.min()) - slack_m)
        else:
            tanks[name] = replace(limits, highest_m=float(recovering_m.max()) + slack_m)
    return replace(problem, tanks=tanks)
