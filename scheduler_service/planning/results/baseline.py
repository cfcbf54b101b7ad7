"""Compare a plan fairly with the model's own controls."""

from collections.abc import Sequence

import numpy as np

from scheduler_service.hydraulics.analysis.topology import pressure_zones
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Extreme, Floats, History, Trace
from scheduler_service.planning.formulation.problem import SchedulingProblem, find_runs
from scheduler_service.planning.plan import Baseline, PressureExtreme, Pressures
from scheduler_service.planning.results.baseline_review import rests_on_storage, unreal_operation
from scheduler_service.planning.verify import hydraulic_violations, start_times_s


def compare(
    problem: SchedulingProblem, own: Trace, planned: Trace, plan_cost: float, valid: bool
) -> Baseline | None:
    """Charge the own controls for ending with less water than the plan, or credit them for more.

    That water is priced at the energy it took to lift it and the period's mean price, plus what its
    sources charge.
    """
    if own.stopped_because is not None:
        return None
    network = problem.network
    bill = problem.billing.bill(own)
    cost = bill.total
    for (name, pump), column in zip(problem.pumps.items(), problem.pump_columns, strict=True):
        runs = find_runs(own.pump_kw[:-1, column] > 0, own.time_s)
        cost += pump.start_cost * len(start_times_s(problem, name, runs))
    adjustment = _storage_adjustment(
        network, own, planned, problem.prices.mean_per_kwh, problem.billing.water_per_m3
    )
    violations = [
        v
        for v in hydraulic_violations(problem, own)
        if v.limit not in ("end_level", "level_request")
    ]
    # Controls that let a tank run dry are cheap because they do not deliver the water.
    comparable = valid and not any(v.limit in ("empty", "convergence") for v in violations)
    fair_cost = cost + adjustment
    saving = round(fair_cost - plan_cost, 4) + 0.0  # never "-0.00"
    caveat = unreal_operation(problem, own) or rests_on_storage(saving, adjustment)
    caveat = caveat if comparable else None
    comparable &= not (caveat and caveat.withholds)
    own_kwh, planned_kwh = (
        float(run.integrate(run.pump_kw).sum()) / 3600 for run in (own, planned)
    )
    fair_kwh = own_kwh + _storage_adjustment(network, own, planned, np.ones(len(network.pumps)))
    saved_kwh = fair_kwh - planned_kwh
    return Baseline(
        cost=round(cost, 6),
        energy_kwh=round(own_kwh, 3),
        demand_charge=round(bill.demand_charge, 6),
        carbon_kg=bill.carbon_kg and round(bill.carbon_kg, 3),
        storage_adjustment=round(adjustment, 6),
        saving=saving if comparable else None,
        saving_percent=round(100 * saving / fair_cost, 2) if comparable and fair_cost > 0 else None,
        energy_saving_kwh=round(saved_kwh, 3) if comparable else None,
        energy_saving_percent=round(100 * saved_kwh / fair_kwh, 2)
        if comparable and fair_kwh > 0
        else None,
        caveat=caveat.text if caveat else None,
        pressures=pressure_extremes(problem, own),
        violations=violations,
    )


def pressure_extremes(problem: SchedulingProblem, run: Trace) -> Pressures | None:
    junctions = list(problem.network.junctions.values())
    if not junctions or not np.isfinite(run.lowest_pressure.head_m).all():
        return None

    def at(extreme: Extreme, n: int) -> PressureExtreme:
        moment, head_m = problem.moment(extreme.time_s[n]), round(float(extreme.head_m[n]), 3)
        return PressureExtreme(junction=junctions[n].id, time=moment, pressure_m=head_m)

    drawing = [n for n, junction in enumerate(junctions) if junction.has_demand]
    lowest = min(drawing or range(len(junctions)), key=run.lowest_pressure.head_m.__getitem__)
    highest = int(run.highest_pressure.head_m.argmax())
    return Pressures(
        lowest=at(run.lowest_pressure, lowest), highest=at(run.highest_pressure, highest)
    )


def _storage_adjustment(
    network: Network,
    own: History,
    planned: History,
    price_per_kwh: Floats,
    water_per_m3: Sequence[float] = (),
) -> float:
    """What the own controls would pay to end with the planned run's storage."""
    ends = zip(network.tanks.values(), planned.level_m[-1], own.level_m[-1], strict=True)
    extra_m3 = np.array([tank.volume_m3(a) - tank.volume_m3(b) for tank, a, b in ends])
    return float(
        extra_m3 @ stored_water_values(network, [own, planned], price_per_kwh, water_per_m3)
    )


def stored_water_values(
    network: Network,
    traces: Sequence[History],
    price_per_kwh: Floats,
    water_per_m3: Sequence[float] = (),
) -> Floats:
    """What it cost to bring a cubic metre to each tank, through every pump on the way."""
    zones = pressure_zones(network)
    count = max(zones.values()) + 1
    costs = sum(trace.integrate(trace.pump_kw) for trace in traces) * price_per_kwh / 3600
    pumped_m3 = np.sum([trace.integrate(trace.pump_flow_m3s) for trace in traces], axis=0)
    supplied_m3 = np.sum(
        [t.integrate(np.maximum(t.reservoir_supply_m3s, 0)) for t in traces], axis=0
    )
    # In each zone: value times all inflow = pumping cost + the value that the inflow brought along.
    balance, zone_costs = np.eye(count) * 1e-9, np.zeros(count)
    for name, volume_m3 in zip(network.reservoirs, supplied_m3, strict=True):
        balance[zones[name], zones[name]] += volume_m3
    for name, volume_m3, price in zip(network.reservoirs, supplied_m3, water_per_m3, strict=False):
        zone_costs[zones[name]] += volume_m3 * price
    for name, volume_m3, cost in zip(network.pumps, pumped_m3, costs, strict=True):
        source, target = zones[network.links[name].start], zones[network.links[name].end]
        balance[target, target] += volume_m3
        balance[target, source] -= volume_m3
        zone_costs[target] += cost
    zone_costs[balance.diagonal() < 1e-3] = 0  # a zone that nothing fed has no measured lift
    values: Floats = np.linalg.solve(balance, zone_costs).astype(float)
    return values[[zones[tank] for tank in network.tanks]]
