"""How slowly it is worth running a drive, so that its few coded speeds are not wasted."""

import numpy as np

from scheduler_service.hydraulics.solving.engine import OpenEngine
from scheduler_service.hydraulics.solving.simulation import Floats, valve_number
from scheduler_service.planning.formulation.fallbacks import throughout
from scheduler_service.planning.formulation.problem import SchedulingProblem

_SPEEDS_TRIED, _TIMES_TRIED = 13, 4
_NEARLY = 1.15  # times the least energy for each m³; chosen by trial on the benchmark cases


def slowest_useful(
    problem: SchedulingProblem, engine: OpenEngine, state: Floats, rows: list[int]
) -> float:
    """The lowest speed at which one of these pumps lifts water nearly at its cheapest, at some
    time of day.

    Slower than that it gives less water and each m³ costs more, which only a limit on flow or power
    can make worth while. Under such a limit, the answer is the lowest speed that delivers at all.
    """
    name, pump = list(problem.pumps.items())[rows[0]]
    assert pump.speed_range is not None
    speeds = np.linspace(pump.speed_range.least, pump.speed, _SPEEDS_TRIED)
    valves = problem.valve_states(throughout(problem, True)).values()
    settings = np.array(
        [*(p.speed for p in problem.pumps.values()), *(valve_number(v[0]) for v in valves)]
    )
    settings[rows] = 0
    is_capped = problem.has_water_limits or bool(problem.billing.peaks or problem.stations)
    column, arrays, found = problem.pump_columns[rows[0]], engine.arrays, [len(speeds) - 2]
    for time_s in np.linspace(0, problem.horizon_s, _TIMES_TRIED, endpoint=False):
        kwh_per_m3 = np.full(len(speeds), np.inf)
        for n in reversed(range(len(speeds))):
            settings[rows[0]] = speeds[n]
            engine.probe(state[None], settings[None], int(time_s))
            if arrays.flow_m3s[column] < 2 * problem.least_flow_m3s(name):
                break
            kwh_per_m3[n] = 1 if is_capped else arrays.kw[column] / arrays.flow_m3s[column]
        found += (
            [int((kwh_per_m3 <= _NEARLY * kwh_per_m3.min()).argmax())]
            if np.isfinite(kwh_per_m3).any()
            else []
        )
    return float(speeds[min(found)])
