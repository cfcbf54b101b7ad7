"""A limit in the operator's words, which say whether the user set it or the scheduler chose it."""

import math
from typing import Literal

from scheduler_service.planning.formulation.problem import SchedulingProblem

_SAME_WITHIN_M = 1e-6


def lowest_level(problem: SchedulingProblem, tank: str, level_m: float) -> str:
    shown, given = problem.network.units.show_length(level_m), problem.stated.tanks.get(tank)
    own_m = given.min_level_m if given else level_m
    if level_m <= problem.network.tanks[tank].floor_m + _SAME_WITHIN_M:
        return f"its empty level of {shown}"
    if level_m > own_m + _SAME_WITHIN_M:
        return f"the {shown} that the scheduler keeps in reserve"
    if level_m < own_m - _SAME_WITHIN_M:
        return f"the {shown} to which the scheduler has lowered its minimum level"
    return f"its minimum level of {shown}"


def highest_level(problem: SchedulingProblem, tank: str, level_m: float) -> str:
    shown, given = problem.network.units.show_length(level_m), problem.stated.tanks.get(tank)
    own_m = given.max_level_m if given else level_m
    if level_m < own_m - _SAME_WITHIN_M:
        return f"the {shown} at which the scheduler stops filling it"
    return f"its maximum level of {shown}"


def end_level(problem: SchedulingProblem, tank: str, level_m: float) -> str:
    shown, given = problem.network.units.show_length(level_m), problem.stated.tanks.get(tank)
    own_m = given.end_level_m if given else level_m
    if own_m is not None and math.isclose(level_m, own_m, abs_tol=_SAME_WITHIN_M):
        return f"its end level of {shown}"
    return f"the scheduler's target of {shown}"


def pressure_limit(
    problem: SchedulingProblem, junction: str, side: Literal["minimum", "maximum"], head_m: float
) -> str:
    stated, shown = problem.stated, problem.network.units.show_pressure(head_m)
    own_m = (stated.min_pressure_m if side == "minimum" else stated.max_pressure_m).get(junction)
    if own_m is not None and math.isclose(head_m, own_m, abs_tol=_SAME_WITHIN_M):
        return f"its {side} of {shown}"
    return f"the scheduler's default {side} of {shown}"
