"""A problem's limits, as the compiled engine takes them."""

import math

import numpy as np

from scheduler_service.hydraulics.solving.engine import (
    Cap,
    EngineSpec,
    Outlet,
    PeakPrice,
    Quota,
)
from scheduler_service.planning.formulation.pricing import PriceTable
from scheduler_service.planning.formulation.problem import PRESSURE_TOLERANCE_M, SchedulingProblem
from scheduler_service.planning.formulation.requests import TimedCap
from scheduler_service.planning.formulation.sources import (
    FLOW_TOLERANCE_M3S,
    LEAST_CHANGE_M3S,
    LICENCE_TOLERANCE_M3,
    SourceLimits,
)
from scheduler_service.site.schema import Station

_KWH_PER_M3_AND_M = 9.81 / 3600 / 0.7  # to lift water, at an assumed efficiency of 70%
# Both are judgement. An overdraft must outweigh the shortfall in end level that it would make up.
_QUOTA_SCALE = 0.5  # of the smallest tank
_CHANGES_SCALE = 10.0
_OVERDRAFT_PRICE_FACTOR = 10  # times the dearest water, where a licence may be broken


def dearest_water_per_m3(problem: SchedulingProblem, prices: PriceTable) -> float:
    """Roughly the most that a cubic metre can cost: the highest lift at the highest price."""
    lifts_m = [pump.head_curve[0][1] for pump in problem.network.pumps.values() if pump.head_curve]
    lifting = _KWH_PER_M3_AND_M * max(lifts_m, default=100.0) * float(abs(prices.per_kwh).max())
    return lifting + max(problem.billing.water_per_m3, default=0.0)


def engine_spec(problem: SchedulingProblem, prices: PriceTable) -> EngineSpec:
    caps = [
        Cap(station.pumps, most, counts_pumps, _steps(station, problem.step_s))
        for station in problem.stations.values()
        for most, counts_pumps in (
            (station.max_kw, False),
            (None if station.max_running is None else station.max_running + 0.5, True),
        )
        if most is not None
    ]
    slack_m3s = FLOW_TOLERANCE_M3S / 2
    return EngineSpec(
        network=problem.network,
        models=[problem.model_at(factor) for factor in problem.demand_factors],
        step_s=problem.step_s,
        hydraulic_step_s=problem.hydraulic_step_s,
        pumps=list(problem.pumps),
        valves=list(problem.valves),
        least_flows_m3s={name: problem.least_flow_m3s(name) for name in problem.pumps},
        flow_windows_m3s={
            name: (window.least_m3s - slack_m3s, window.most_m3s + slack_m3s)
            for name, pump in problem.pumps.items()
            if (window := pump.flow_window) and not problem.is_lenient
        },
        may_fill=[name for name, tank in problem.tanks.items() if tank.may_fill],
        min_pressure_m=problem.min_pressure_m - PRESSURE_TOLERANCE_M / 2,
        max_pressure_m=problem.max_pressure_m + PRESSURE_TOLERANCE_M / 2,
        caps=caps,
        price_edges_s=prices.edges_s,
        prices_per_kwh=prices.per_kwh,
        peaks=[
            PeakPrice(peak.per_kw, peak.pumps, peak.edges_s, peak.other_kw - peak.so_far_kw)
            for peak in problem.billing.peaks
        ],
        outlets=_outlets(problem, prices),
    )


def _steps(station: Station, step_s: int) -> range | None:
    if isinstance(station, TimedCap):
        return range(station.start_s // step_s, math.ceil(station.end_s / step_s))
    return None


def _outlets(problem: SchedulingProblem, prices: PriceTable) -> list[Outlet]:
    if problem.is_lenient:
        surcharge = _OVERDRAFT_PRICE_FACTOR * dearest_water_per_m3(problem, prices)
        return [
            Outlet(name, source.settings.cost_per_m3 + surcharge * bool(source.allowances))
            for name, source in problem.sources.items()
        ]
    sizes_m3 = [tank.mean_area_m2 * tank.range_m for tank in problem.network.tanks.values()]
    scale_m3 = _QUOTA_SCALE * min(filter(None, sizes_m3), default=1000.0)
    outlets = [_source(name, source, scale_m3) for name, source in problem.sources.items()]
    for name, size_m3 in zip(problem.tanks, sizes_m3, strict=True):
        quotas = [
            Quota(start_s, end_s, least_m3 - LICENCE_TOLERANCE_M3 / 2, -1, max(size_m3, 1.0))
            for start_s, end_s, least_m3 in problem.least_outflows_m3(name)
        ]
        outlets += [Outlet(name, quotas=quotas)] if quotas else []
    return outlets


def _source(name: str, source: SourceLimits, scale_m3: float) -> Outlet:
    given, slack_m3s = source.settings, FLOW_TOLERANCE_M3S / 2
    quotas = [
        Quota(each.start_s, each.end_s, each.left, 1, _CHANGES_SCALE, counts_changes=True)
        if each.limit == "max_changes"
        else Quota(each.start_s, each.end_s, each.left + LICENCE_TOLERANCE_M3 / 2, 1, scale_m3)
        for each in source.allowances
    ]
    limits_m3s = [given.min_flow_m3s, given.max_flow_m3s, given.max_change_m3s]
    least_m3s, most_m3s, change_m3s = np.nan_to_num(np.array(limits_m3s, dtype=float), nan=-1)
    return Outlet(
        node=name,
        cost_per_m3=given.cost_per_m3,
        least_m3s=-math.inf if least_m3s <= 0 else least_m3s - slack_m3s,
        most_m3s=math.inf if most_m3s < 0 else most_m3s + slack_m3s,
        most_change_m3s=math.inf if change_m3s < 0 else change_m3s + slack_m3s,
        steady_within=given.steady_within,
        least_change_m3s=LEAST_CHANGE_M3S,
        flow_before_m3s=source.use.flow_m3s,
        quotas=quotas,
    )
