"""Make a plan: pose the problem, search, and write up the verified result."""

import time
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.fallbacks import from_own_controls
from scheduler_service.planning.formulation.prepare import Prepared, prepare
from scheduler_service.planning.formulation.problem import Schedule
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.results.write_up import demand_margin, write_up
from scheduler_service.planning.staged_search import (
    SearchOptions,
    find_schedule,
    simulation_limit_s,
    time_limit_s,
)
from scheduler_service.planning.starting_points import from_plan
from scheduler_service.search.workers import Workers
from scheduler_service.site.model import Site


@dataclass(frozen=True)
class Planned:
    plan: Plan
    model: InpFile  # exactly what was verified


def plan_site(
    site: Site,
    conditions: Conditions,
    search_options: SearchOptions,
    workers: Workers,
    issued_at: datetime,
) -> Planned:
    """The cheapest valid plan found, or else the nearest one, marked with what it breaks."""
    began = time.monotonic()
    limit_s = time_limit_s(site, search_options)
    prepared = prepare(site, conditions, simulation_limit_s(limit_s))
    problem = prepared.problem
    starts = first_schedules(prepared, conditions.previous, search_options.only_from_previous)
    found = find_schedule(site, problem, starts, search_options, workers, began)
    prepared.warnings.extend(found.warnings)
    plan = write_up(site, prepared, found.best, found.summary, issued_at)
    if problem.demand_margin:
        margin = demand_margin(problem, plan, found.cost_without_margin)
        plan = plan.model_copy(update={"demand_margin": margin})
    return Planned(plan, problem.scheduled_model(found.best.schedule))


def first_schedules(
    prepared: Prepared, previous: Plan | None, only_previous: bool
) -> list[Schedule]:
    """For a search to begin from."""
    starts = [from_own_controls(prepared.problem, prepared.own_controls)]
    starts.append(np.ones_like(starts[0]))  # where water is short, often the nearest to valid
    if previous is None:
        return starts
    return [from_plan(prepared.problem, previous), *([] if only_previous else starts)]
