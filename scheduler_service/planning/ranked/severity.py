"""How badly a run breaks its limits, for each control zone."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from connectors.times import HOUR_S
from scheduler_service.hydraulics.analysis.control_zones import ControlZone
from scheduler_service.hydraulics.solving.simulation import History
from scheduler_service.planning.formulation.problem import CUT_OFF_M, SchedulingProblem
from scheduler_service.planning.plan import Violation
from scheduler_service.planning.verify_equipment import SOURCE_LIMITS

AIMS = ("end_level", "level_request")  # these give way first
TANK_LIMITS = ("empty", "full", "min_level", "max_level", *AIMS)
PRESSURE_LIMITS = ("min_pressure", "max_pressure")
_STATION_LIMITS = ("max_kw", "max_running")

# Each amount is scaled so that MATERIAL is the least that an operator would act on: nine minutes
# of a fault, 0.75 m of pressure, or 1.5% of a tank's range for an hour.
MATERIAL = 0.15
_PER_PRESSURE_M, _PER_RANGE_HOUR = 0.2, 10.0
_PER_E_FOLD = 0.5  # for a licence, where no one volume suits every site: a third more is material
_ANY = 0.2  # added where even the briefest breach matters


class Severity(NamedTuple):
    """Compares as the limits rank: the first that differs decides."""

    supply: float = 0.0  # a tank empties or spills, customers are cut off, pipes are overloaded
    equipment: float = 0.0  # outages, station caps, switching limits and the sources' limits
    service: float = 0.0  # the user's bands, least pressures and turnover

    def is_clearly_worse_than(self, other: "Severity") -> bool:
        gaps = (ours - theirs for ours, theirs in zip(self, other, strict=True))
        return next((gap > 0 for gap in gaps if abs(gap) >= MATERIAL), False)


def concerns(problem: SchedulingProblem, zone: ControlZone, violation: Violation) -> bool:
    """A violation with no asset, such as a failed solve, concerns every zone."""
    if violation.asset is None:
        return True
    if violation.limit in SOURCE_LIMITS:
        return violation.asset in zone.sources
    if violation.limit in (*TANK_LIMITS, "min_turnover"):
        return violation.asset in zone.tanks
    if violation.limit in PRESSURE_LIMITS:
        return violation.asset in zone.junctions
    if violation.limit in _STATION_LIMITS:
        return bool(set(problem.stations[violation.asset].pumps) & set(zone.pumps))
    return violation.asset in zone.links


def severity(
    problem: SchedulingProblem,
    zone: ControlZone,
    violations: Iterable[Violation],
    run: History,
    counts_levels: bool = True,
) -> Severity:
    supply = equipment = service = 0.0
    for each in (each for each in violations if concerns(problem, zone, each)):
        if each.limit in TANK_LIMITS:
            if counts_levels and each.limit in ("empty", "full"):
                supply += each.amount / HOUR_S + _ANY * (1 if each.limit == "empty" else 0.25)
        elif each.limit == "max_pressure":
            supply += _PER_PRESSURE_M * min(each.amount, 100)
        elif each.limit == "min_pressure":
            supply += _ANY * (each.amount > CUT_OFF_M)
            service += _PER_PRESSURE_M * min(each.amount, 100)
        elif each.limit == "min_turnover":
            tank = problem.network.tanks[each.asset or ""]
            service += counts_levels * each.amount / tank.volume_m3(tank.top_m)
        elif each.unit in ("m3", "L/s"):
            equipment += _ANY + math.log1p(each.amount) * _PER_E_FOLD
        elif each.limit in ("delivery", "convergence", "simulation"):
            equipment += max(each.amount / HOUR_S, 0.01)
        else:
            equipment += _ANY + (each.amount / HOUR_S if each.unit == "s" else min(each.amount, 10))
    for name in zone.tanks if counts_levels else ():
        service += _PER_RANGE_HOUR * _range_hours_outside(problem, name, run)
    return Severity(round(supply, 3), round(equipment, 3), round(service, 3))


def in_order_of_rank(violations: Iterable[Violation]) -> list[Violation]:
    """The gravest first, and causes before what follows from them."""

    def rank(violation: Violation) -> int:
        if violation.limit in ("empty", "full", "max_pressure"):
            return 0
        if violation.limit in AIMS:
            return 3
        return (
            2
            if violation.limit in ("min_level", "max_level", "min_pressure", "min_turnover")
            else 1
        )

    return sorted(violations, key=lambda violation: (rank(violation), violation.time))


def _range_hours_outside(problem: SchedulingProblem, tank: str, run: History) -> float:
    limits, level_m = problem.tanks[tank], run.level_m[:, list(problem.tanks).index(tank)]
    if limits.is_waived:
        return 0.0
    outside_m = np.maximum(limits.min_m - level_m, level_m - limits.max_m)
    outside_m = (outside_m - problem.level_tolerance_m).clip(0)
    return float(run.integrate(outside_m)) / HOUR_S / max(problem.network.tanks[tank].range_m, 0.01)
