"""Make a plan: pose the problem, search, and write up the verified result."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime

from scheduler_service.hydraulics.inp import InpFile
from scheduler_service.planning import starting_points
from scheduler_service.planning.conditions import Conditions
from scheduler_service.planning.optimiser.coordinator import Brief, Outcome, search
from scheduler_service.planning.plan import DemandMargin, Plan, Search
from scheduler_service.planning.prepare import prepare
from scheduler_service.planning.problem import Problem
from scheduler_service.planning.report import cost_of, write_up
from scheduler_service.planning.verify import Verified, verify
from scheduler_service.search.workers import Workers
from scheduler_service.site.model import Site

_PREPARING_SHARE = 0.3  # of the time limit, at most, for each simulation before the search
_NO_MARGIN_SHARE = 0.25  # of the search, to learn what a demand margin costs
_WRITING_UP_S = 0.1


@dataclass(frozen=True)
class Progress:
    evaluations: int
    cost: float | None  # of the best valid plan so far


@dataclass(frozen=True, kw_only=True)
class Effort:
    """How hard to search. What is None comes from the site."""

    algorithm: str | None = None
    time_limit_s: float | None = None
    max_evaluations: int | None = None
    seed: int = 0
    prices_margin: bool = True  # spend some of the search on what a demand margin costs
    should_stop: Callable[[], bool] = bool
    on_progress: Callable[[Progress], None] | None = None


@dataclass(frozen=True)
class Planned:
    plan: Plan
    model: InpFile  # exactly what was verified


def plan_site(
    site: Site, conditions: Conditions, effort: Effort, workers: Workers, issued_at: datetime
) -> Planned:
    """The cheapest valid plan found, or else the nearest one, marked with what it breaks."""
    began = time.monotonic()
    limit_s = site.planning.time_limit_s if effort.time_limit_s is None else effort.time_limit_s
    prepared = prepare(site, conditions, _PREPARING_SHARE * limit_s)
    problem = prepared.problem
    starts = [starting_points.from_own_controls(problem, prepared.own_controls)]
    if conditions.previous is not None:
        starts.insert(0, starting_points.from_plan(problem, conditions.previous))
    # Something verified to answer with, whatever becomes of the search.
    fallback = verify(problem, starts[0], _PREPARING_SHARE * limit_s)
    fallback_at = time.monotonic()
    brief = Brief(
        algorithm=effort.algorithm or site.planning.algorithm,
        seed=effort.seed,
        deadline=began + limit_s - _WRITING_UP_S,
        max_evaluations=effort.max_evaluations,
        should_stop=effort.should_stop,
        on_progress=_reporter(problem, effort),
    )
    unguarded = Outcome()
    if problem.demand_margin and effort.prices_margin:
        unguarded = search(problem.without_margin(), starts, _opening_share(brief), workers)
        starts += [unguarded.find.schedule] if unguarded.find else []
        if brief.max_evaluations is not None:
            brief = replace(
                brief, max_evaluations=brief.max_evaluations - int(unguarded.evaluations)
            )
    outcome = search(problem, starts, brief, workers)
    result, first_valid_at = (
        fallback,
        outcome.first_valid_at if fallback.violations else fallback_at,
    )
    if outcome.find and (fallback.violations or not outcome.find.verified.violations):
        result = outcome.find.verified
    elif outcome.find is None:
        outcome.warnings.append("The search ended before its first result. Allow it more time.")
    summary = Search(
        algorithm=brief.algorithm,
        seed=brief.seed,
        evaluations=int(outcome.evaluations + unguarded.evaluations),
        elapsed_s=round(time.monotonic() - began, 2),
        first_valid_s=first_valid_at and round(first_valid_at - began, 2),
        stopped_by=outcome.stopped_by,
    )
    prepared.warnings.extend(dict.fromkeys(unguarded.warnings + outcome.warnings))
    plan = write_up(site, prepared, result, summary, issued_at)
    if problem.demand_margin:
        plan = plan.model_copy(update={"demand_margin": _price_margin(problem, plan, unguarded)})
    return Planned(plan, problem.scheduled_model(result.schedule))


def _reporter(problem: Problem, effort: Effort) -> Callable[[Verified | None, int], None]:
    latest: tuple[Verified | None, float | None] = (None, None)

    def report(best: Verified | None, evaluations: int) -> None:
        nonlocal latest
        if effort.on_progress is not None:
            if best is not None and best is not latest[0] and not best.violations:
                latest = best, cost_of(problem, best).total
            effort.on_progress(Progress(evaluations, latest[1]))

    return report


def _opening_share(brief: Brief) -> Brief:
    now, limit = time.monotonic(), brief.max_evaluations
    if limit is not None:
        brief = replace(brief, max_evaluations=int(limit * _NO_MARGIN_SHARE))
    share = _NO_MARGIN_SHARE if limit is None else 0.5
    deadline = now + share * (brief.deadline - now)
    return replace(brief, deadline=deadline, on_progress=lambda best, evaluations: None)


def _price_margin(problem: Problem, plan: Plan, unguarded: Outcome) -> DemandMargin:
    costs = [plan.cost.total] if plan.feasible else []
    found = unguarded.find is not None and not unguarded.find.verified.violations
    if unguarded.find is not None and found:
        costs.append(cost_of(problem, unguarded.find.verified).total)
    return DemandMargin(
        percent=round(100 * problem.demand_margin, 6),
        cost_without=min(costs) if found else None,
        extra_cost=round(plan.cost.total - min(costs), 6) if found and plan.feasible else None,
    )
