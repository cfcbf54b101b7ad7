"""The pressures that the model gives at the live levels and states, for the map."""

import math
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from scheduler_service.hydraulics.editing.demand import DemandSeries
from scheduler_service.hydraulics.editing.scenario import Scenario
from scheduler_service.hydraulics.solving.given_states import GivenState, solve_states
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.formulation.problem import CUT_OFF_M
from scheduler_service.planning.plan import Plan
from scheduler_service.site.model import Site
from scheduler_service.web.operator.state import Json, OperatorState

_RUN_IN_S = 300  # before the moment that is shown, in which the model's rules set their valves
_LOWEST_LISTED = 10


def map_layout(site: Site) -> Json:
    """Nodes are in the order of the network's, so the junctions come first."""
    from scheduler_service.web.network_map import WIDTH, lay_out  # loads SciPy

    network, layout = site.network, lay_out(site.network)
    numbers = {name: n for n, name in enumerate(network.nodes)}
    return {
        "model": network.digest,
        "size": [WIDTH, layout.height],
        "is_schematic": layout.is_schematic,
        "names": [site.node_label(name) for name in network.nodes],
        "places": [layout.nodes[name] for name in network.nodes],
        "tanks": [numbers[name] for name in network.tanks],
        "reservoirs": [numbers[name] for name in network.reservoirs],
        "links": [
            [numbers[k.start], numbers[k.end], layout.paths[k.id]] for k in network.links.values()
        ],
    }


def map_pressures(state: OperatorState) -> Json:
    """In the model's unit. A junction that is cut off has none."""
    site, network, given = state.site, state.site.network, _live_state(state)
    scenario = Scenario(
        site.clock,
        state.now.replace(microsecond=0) - timedelta(seconds=_RUN_IN_S),
        2 * _RUN_IN_S,
        _RUN_IN_S,
        forecasts=demand_series(site, [planned_demand_m3s(state.plan, state.now)] * 3, _RUN_IN_S),
    )
    heads_m = solve_states(network, scenario, [given, given]).pressure_m[-1]
    per_m, names = 1 / network.units.m_per_pressure, list(network.junctions)
    limits_m = minimum_pressures_m(site)
    gauges = {
        each["element"]: round(each["value"] * per_m, 2)
        for each in state.inputs
        if each["kind"] == "pressure" and each["quality"] == "good"
    }
    is_solved = bool(np.isfinite(heads_m).all())
    return {
        "model": network.digest,
        "time": state.when(state.now),
        "unit": network.units.pressure,
        "is_solved": is_solved,
        "guessed_tanks": [site.node_label(n) for n in site.tanks if n not in given.levels_m],
        "pressures": rounded(np.where(heads_m < -CUT_OFF_M, np.nan, heads_m) * per_m),
        "minimums": rounded(limits_m * per_m),
        "served": [n for n, each in enumerate(network.junctions.values()) if each.has_demand],
        "gauges": {n: gauges[name] for n, name in enumerate(names) if name in gauges},
        "lowest": tightest(site, heads_m)[:_LOWEST_LISTED] if is_solved else [],
    }


def minimum_pressures_m(site: Site) -> Floats:
    """For each junction; NaN where it has no limit."""
    return np.array([site.min_pressure_m.get(name, np.nan) for name in site.network.junctions])


def tightest(site: Site, heads_m: Floats) -> list[int]:
    """The junctions with a limit or a demand, the one with least pressure to spare first."""
    limits_m = minimum_pressures_m(site)
    is_served = [junction.has_demand for junction in site.network.junctions.values()]
    matters = np.isfinite(heads_m) & (np.isfinite(limits_m) | np.array(is_served, dtype=bool))
    return [int(n) for n in np.argsort(heads_m - np.nan_to_num(limits_m)) if matters[n]]


def planned_demand_m3s(plan: Plan | None, moment: datetime) -> float:
    return plan.demand_lps[plan.step_at(moment)] / 1000 if plan and plan.demand_lps else math.nan


def demand_series(site: Site, planned_m3s: list[float], step_s: int) -> list[DemandSeries]:
    """The plans' demand, or none to keep the model's. With wells, theirs is not the customers'."""
    demands = (demand for each in site.network.junctions.values() for demand in each.demands)
    if not all(m3s > 0 for m3s in planned_m3s) or any(each.base_m3s < 0 for each in demands):
        return []
    return [DemandSeries(None, 0, step_s, tuple(planned_m3s), is_flow=True)]


def rounded(values: Floats) -> list[float | None]:
    """For JSON, which has no NaN."""
    return [float(f"{value:.5g}") if math.isfinite(value) else None for value in values.tolist()]


def _live_state(state: OperatorState) -> GivenState:
    """Each link as measured, or else as advised, or else on its own controls."""

    def known(link: Json, ending: str = "") -> Any:
        measured = link.get(f"measured{ending}")
        return link.get(f"advised{ending}") if measured is None else measured

    status = state.status
    return GivenState(
        {n: tank["level_m"] for n, tank in status["tanks"].items() if tank["level_m"] is not None},
        {
            name: (known(pump, "_speed") or state.site.pumps[name].speed) if known(pump) else 0.0
            for name, pump in status["pumps"].items()
            if known(pump) is not None
        },
        {
            name: known(valve)
            for name, valve in status["valves"].items()
            if known(valve) is not None
        },
    )
