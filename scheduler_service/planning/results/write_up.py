"""Write a verified schedule up as a plan document."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np

from connectors.errors import list_some
from connectors.times import DAY_S, format_duration
from scheduler_service.hydraulics.solving.simulation import Trace
from scheduler_service.planning import plan as document
from scheduler_service.planning.formulation.prepare import Prepared
from scheduler_service.planning.formulation.problem import SchedulingProblem, find_runs
from scheduler_service.planning.naming import named
from scheduler_service.planning.results.baseline import compare, pressure_extremes
from scheduler_service.planning.results.equipment import licence_outlook, source_plans, valve_plans
from scheduler_service.planning.results.run_reasons import RunReasons
from scheduler_service.planning.verify import Verified, recovery_row, start_times_s
from scheduler_service.planning.verify_equipment import speed_change_times_s
from scheduler_service.site.model import Site

_THIN_RESERVE = 0.02  # of a tank's range


def write_up(
    site: Site, prepared: Prepared, result: Verified, search: document.Search, issued_at: datetime
) -> document.Plan:
    problem, trace = prepared.problem, result.trace
    pumps, cost = _pump_plans(site, problem, result), cost_of(problem, result)
    feasible = not result.violations
    carbon_kg = problem.billing.bill(trace).carbon_kg
    return document.Plan(
        site=site.name,
        issued_at=issued_at.replace(microsecond=0),
        start=problem.start,
        expires_at=problem.moment(problem.horizon_s),
        step_s=problem.step_s,
        feasible=feasible,
        violations=result.violations,
        warnings=[
            *prepared.warnings,
            *_observations(problem, trace, feasible),
            *licence_outlook(problem, trace),
        ],
        currency=site.currency,
        cost=cost,
        energy_kwh=round(sum(pump.energy_kwh for pump in pumps.values()), 3),
        carbon_kg=carbon_kg and round(carbon_kg, 3),
        meters=_meter_plans(site, problem, trace, pumps),
        baseline=compare(problem, prepared.own_controls, trace, cost.total, feasible),
        demand_margin=None,
        pumps=pumps,
        valves=valve_plans(site, problem, result),
        sources=source_plans(site, problem, trace),
        tanks=_tank_plans(site, problem, trace),
        demand_lps=_demand_lps(problem, trace),
        pressures=pressure_extremes(problem, trace),
        search=search,
    )


def cost_of(problem: SchedulingProblem, result: Verified) -> document.Cost:
    bill = problem.billing.bill(result.trace)
    parts = {
        key: round(getattr(bill, key), 6) for key in ("energy", "demand_charge", "carbon", "water")
    }
    parts["speed_changes"] = sum(
        pump.speed_range.change_cost * len(speed_change_times_s(problem, name, codes))
        for (name, pump), codes in zip(problem.pumps.items(), result.schedule, strict=False)
        if pump.speed_range
    )
    starts = sum(
        problem.pumps[name].start_cost * len(start_times_s(problem, name, runs))
        for name, runs in problem.runs(result.schedule).items()
    )
    return document.Cost(total=round(sum(parts.values()) + starts, 6), starts=starts, **parts)


def _pump_plans(
    site: Site, problem: SchedulingProblem, result: Verified
) -> dict[str, document.PumpPlan]:
    trace, planned = result.trace, problem.runs(result.schedule)
    costs, volumes_m3 = problem.billing.energy_costs(trace), trace.integrate(trace.pump_flow_m3s)
    energies_kwh = trace.integrate(trace.pump_kw) / 3600
    step_prices = problem.billing.prices.per_kw(problem.boundaries_s) * 3600 / problem.step_s
    step_kw = trace.means(trace.pump_kw, problem.boundaries_s)
    step_lps = 1000 * trace.means(trace.pump_flow_m3s, problem.boundaries_s)
    step_head_m = trace.means(trace.pump_head_m, problem.boundaries_s)
    network, codes, plans = (
        problem.network,
        dict(zip(problem.pumps, result.schedule, strict=False)),
        {},
    )
    reasons = RunReasons(problem, trace)
    for column, (name, pump) in enumerate(site.pumps.items()):
        speeds = (step_kw[:, column] > 0) * network.pumps[name].speed
        speeds = problem.pumps[name].speeds(codes[name]) if name in codes else speeds
        outlet = (network.junctions | network.tanks).get(network.links[name].end)
        pressure_m = step_head_m[:, column] - (
            outlet.elevation_m if outlet else step_head_m[:, column]
        )
        runs = planned.get(name, find_runs(trace.pump_kw[:-1, column] > 0, trace.time_s))
        plans[name] = document.PumpPlan(
            runs=[
                document.Run(
                    start=problem.moment(a), end=problem.moment(b), why=reasons.why(name, (a, b))
                )
                for a, b in runs
            ],
            scheduled=pump.scheduled,
            speed=pump.speed,
            starts=len(start_times_s(problem, name, runs)),
            energy_kwh=round(energies_kwh[column], 3),
            volume_m3=round(volumes_m3[column], 3),
            cost=round(costs[column], 6),
            price_per_kwh=step_prices[:, column].round(8).tolist(),
            power_kw=step_kw[:, column].round(2).tolist(),
            label=site.link_labels.get(name),
            speeds=speeds.tolist() if pump.speed_range else None,
            flow_lps=step_lps[:, column].round(2).tolist(),
            discharge_pressure_m=pressure_m.round(2).tolist(),
        )
    return plans


def _meter_plans(
    site: Site, problem: SchedulingProblem, trace: Trace, pumps: dict[str, document.PumpPlan]
) -> dict[str, document.MeterPlan]:
    return {
        name: document.MeterPlan(
            pumps=list(meter.pumps),
            tariff=meter.tariff.name,
            energy_kwh=round(sum(pumps[pump].energy_kwh for pump in meter.pumps), 3),
            energy_cost=round(sum(pumps[pump].cost for pump in meter.pumps), 6),
            demand_charges=[
                document.Peak(
                    name=peak.name,
                    period_start=peak.period_start,
                    window_s=peak.window_s,
                    price_per_kw=peak.per_kw,
                    so_far_kw=peak.so_far_kw,
                    peak_kw=round(peak.peak_kw(trace), 3),
                    cost=round(peak.cost(trace), 6),
                )
                for peak in problem.billing.peaks
                if peak.meter == name
            ],
        )
        for name, meter in site.meters.items()
    }


def _tank_plans(
    site: Site, problem: SchedulingProblem, trace: Trace
) -> dict[str, document.TankPlan]:
    daily_m3 = trace.integrate((-trace.tank_inflow_m3s).clip(0)) * DAY_S / problem.horizon_s
    turnovers = {
        name: float(out_m3) / max(tank.volume_m3(tank.top_m), 1e-6)
        for (name, tank), out_m3 in zip(problem.network.tanks.items(), daily_m3, strict=True)
    }
    return {
        name: document.TankPlan(
            level_m=np.interp(problem.boundaries_s, trace.time_s, level_m).round(4).tolist(),
            min_level_m=round(limits.min_m, 4),
            max_level_m=round(limits.max_m, 4),
            end_level_m=round(limits.end_m, 4),
            turnover_percent=round(100 * turnovers[name], 1),
            label=site.node_labels.get(name),
        )
        for (name, limits), level_m in zip(problem.tanks.items(), trace.level_m.T, strict=True)
    }


def _observations(problem: SchedulingProblem, trace: Trace, feasible: bool) -> Iterator[str]:
    """What an operator should know although no limit is broken."""
    show, thin = problem.network.units.show_length, []
    for (name, limits), level_m in zip(problem.tanks.items(), trace.level_m.T, strict=True):
        label = named("Tank", name, problem.node_labels)
        for side, excess_m in (
            ("below", limits.min_m - level_m),
            ("above", level_m - limits.max_m),
        ):
            if row := recovery_row(excess_m > problem.level_tolerance_m):
                outcome = "does not get back inside"
                if row < len(level_m):
                    outcome = f"is back inside after {format_duration(trace.time_s[row])}"
                yield (
                    f"{label} starts {show(excess_m[0])} {side} its band. "
                    f"Recovering comes before cost: it {outcome}."
                )
        tank = problem.network.tanks[name]
        is_spilling = tank.can_overflow & (level_m >= tank.top_m - 1e-3)
        inflow_m3s = trace.tank_inflow_m3s[:, list(problem.tanks).index(name)]
        if (spilt_m3 := float(trace.integrate(inflow_m3s.clip(0) * is_spilling))) >= 0.5:
            yield f"{label} spills {spilt_m3:,.0f} m³ over its overflow."
        if max(level_m.min(), limits.min_m) < tank.floor_m + _THIN_RESERVE * tank.range_m:
            thin.append(problem.node_labels.get(name, name))
    if thin and feasible:
        yield f"The plan all but empties {list_some(thin)}. Set min_level to keep a reserve."
    dragged = ((trace.pump_lift_m < -0.1) & (trace.pump_kw > 0))[:-1].sum(axis=0)
    if names := [name for name, yes in zip(problem.network.pumps, dragged, strict=True) if yes]:
        labels = list_some(problem.link_labels.get(name, name) for name in names)
        yield f"{labels} would run past the end of the pump curve, where power is unsure."


def demand_margin(
    problem: SchedulingProblem, plan: document.Plan, cost_without: float | None
) -> document.DemandMargin:
    extra_cost = None
    if cost_without is not None and plan.feasible:
        cost_without = min(cost_without, plan.cost.total)
        extra_cost = round(plan.cost.total - cost_without, 6)
    percent = round(100 * problem.demand_margin, 6)
    return document.DemandMargin(
        percent=percent,
        lasts_s=problem.margin_lasts_s,
        cost_without=cost_without,
        extra_cost=extra_cost,
    )


def _demand_lps(problem: SchedulingProblem, trace: Trace) -> list[float]:
    """What the reservoirs gave and the tanks did not keep."""
    net_m3s = trace.reservoir_supply_m3s.sum(axis=1) - trace.tank_inflow_m3s.sum(axis=1)
    return (1000 * trace.means(net_m3s[:, None], problem.boundaries_s)[:, 0]).round(2).tolist()
