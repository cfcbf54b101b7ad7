"""Pose a problem again with some of its pumps and valves left to the model's own controls."""

from dataclasses import replace

import numpy as np

from scheduler_service.hydraulics.editing.controls import release_links
from scheduler_service.hydraulics.solving.simulation import Trace
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.fallbacks import own_valve_states
from scheduler_service.planning.formulation.prepare import Prepared, prepare
from scheduler_service.planning.formulation.problem import SchedulingProblem, find_runs
from scheduler_service.planning.verify import Verified, audit, switching_violations, verify
from scheduler_service.planning.verify_equipment import EquipmentAudit
from scheduler_service.site.model import Site


def may_be_left(problem: SchedulingProblem, own_controls: Trace) -> list[str]:
    """The links whose own controls keep the limits on them. No control knows of an outage."""
    runs = {
        name: find_runs(own_controls.pump_kw[:-1, column] > 0, own_controls.time_s)
        for (name, limits), column in zip(problem.pumps.items(), problem.pump_columns, strict=True)
        if not (limits.outages or limits.forced_runs) and _keeps_duty(problem, name, own_controls)
    }
    breaking = {violation.asset for violation in switching_violations(problem, runs)}
    states = own_valve_states(problem, own_controls)
    valves = [
        name
        for name, valve in problem.valves.items()
        if not (valve.holds or any(EquipmentAudit(problem).switches(name, states[name])))
    ]
    is_whole = own_controls.stopped_because is None
    return [name for name in (*runs, *valves) if name not in breaking and is_whole]


def _keeps_duty(problem: SchedulingProblem, name: str, own_controls: Trace) -> bool:
    """Its speed range and flow window. A run does not record speeds, so any of the model's will do."""
    limits, column = problem.pumps[name], list(problem.network.pumps).index(name)
    flows_m3s = own_controls.pump_flow_m3s[:-1, column][own_controls.pump_kw[:-1, column] > 0]
    speeds = np.array(problem.network.pumps[name].speeds)
    if not len(flows_m3s):
        return True
    if (drive := limits.speed_range) and not drive.least <= speeds[0] <= speeds[-1] <= drive.most:
        return False
    if (window := limits.flow_window) is None:
        return True
    at_full_speed_m3s = flows_m3s[:, None] / speeds
    inside = (at_full_speed_m3s >= window.least_m3s) & (at_full_speed_m3s <= window.most_m3s)
    return bool(inside.any(axis=1).all())


def posed_for(
    site: Site, conditions: Conditions, prepared: Prepared, limits: SchedulingProblem
) -> SchedulingProblem:
    """These limits, on a site that schedules fewer pumps."""
    margin_models = prepare(site, conditions).problem.margin_models if limits.demand_margin else {}
    return replace(
        limits.keeping(site.scheduled_links),
        model=release_links(prepared.own_model, site.scheduled_links),
        margin_models=margin_models,
    )


def all_on_own_controls(problem: SchedulingProblem, own_controls: Trace) -> Verified:
    """For a problem with no scheduled pump."""
    nothing = np.zeros((0, problem.step_count), dtype=np.uint16)
    if problem.demand_margin:
        return verify(problem, nothing)
    return Verified(nothing, own_controls, audit(problem, nothing, own_controls))
