"""Make a plan: pose the problem, search, and write up the verified result."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.planning import starting_points
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.prepare import prepare
from scheduler_service.planning.formulation.problem import Schedule, SchedulingProblem
from scheduler_service.planning.optimiser.run.coordinator import (
    SearchResult,
    SearchSettings,
    search,
)
from scheduler_service.planning.plan import DemandMargin, Plan, Search
from scheduler_service.planning.results.write_up import cost_of, write_up
from scheduler_service.planning.verify import Verified, verify
from scheduler_service.search.protocol import OnProgress
from scheduler_service.search.workers import Workers
from scheduler_service.site.model import Site

# Tuning values, chosen by trial on the benchmark cases.
_PREPARING_SHARE = 0.3  # of the time limit, at most, for each simulation before the search
_LEAST_PREPARING_S = 0.4
_NO_MARGIN_SHARE = 0.25  # of the search, to learn what a demand margin costs
_COARSE_SHARE = 0.5  # of what is left, for the search on a coarser grid
_FLAT_OUT_SHARE = 0.95  # replaces it while the best coarse plan runs every pump throughout
_WRITING_UP_S = 0.1  # kept back from the search


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """How hard to search. What is None comes from the site."""

    algorithm: str | None = None
    time_limit_s: float | None = None
    max_evaluations: int | None = None
    seed: int = 0
    prices_margin: bool = True  # spend some of the search on what a demand margin costs
    only_from_previous: bool = False  # start from the previous plan alone, which is quicker
    should_stop: Callable[[], bool] = bool
    on_progress: OnProgress | None = None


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
    limit_s = (
        site.planning.time_limit_s
        if search_options.time_limit_s is None
        else search_options.time_limit_s
    )
    search_options = replace(
        search_options, algorithm=search_options.algorithm or site.planning.algorithm
    )
    preparing_s = max(_PREPARING_SHARE * limit_s, _LEAST_PREPARING_S)
    prepared = prepare(site, conditions, preparing_s)
    problem = prepared.problem
    starts = [starting_points.from_own_controls(problem, prepared.own_controls)]
    starts.append(np.ones_like(starts[0]))  # where water is short, often the nearest to valid
    if conditions.previous is not None:
        starts.insert(0, starting_points.from_plan(problem, conditions.previous))
        starts = starts[:1] if search_options.only_from_previous else starts
    # The fallback result, in case the search returns nothing.
    first = verify(problem, starts[0], preparing_s)
    bitabc = site.planning.bitabc.model_dump(exclude_none=True)
    stages = _StagedSearch(
        problem, starts, first, search_options, bitabc, workers, began + limit_s - _WRITING_UP_S
    )
    cost_without_margin = None
    if problem.demand_margin and search_options.prices_margin:
        found = stages.search(problem.coarsened().without_margin(), _NO_MARGIN_SHARE)
        if found is not None and not found.violations:
            cost_without_margin = cost_of(problem, found).total
    if problem.coarsened().step_s > problem.step_s:
        stages.search(problem.coarsened(), _COARSE_SHARE, _FLAT_OUT_SHARE)
    stages.search(problem, 1.0)
    prepared.warnings.extend(stages.warnings)
    plan = write_up(site, prepared, stages.best, stages.summary(began), issued_at)
    if problem.demand_margin:
        margin = _demand_margin(problem, plan, cost_without_margin)
        plan = plan.model_copy(update={"demand_margin": margin})
    return Planned(plan, problem.scheduled_model(stages.best.schedule))


class _StagedSearch:
    """Searches that share one budget. An easier problem comes first, to give the next a start."""

    def __init__(
        self,
        problem: SchedulingProblem,
        starts: list[Schedule],
        first: Verified,
        search_options: SearchOptions,
        bitabc: dict[str, Any],
        workers: Workers,
        deadline: float,
    ) -> None:
        self._problem, self._starts, self.best = problem, starts, first
        self._search_options, self._workers, self._deadline = search_options, workers, deadline
        self._bitabc = bitabc
        self._first_valid_at = None if first.violations else time.monotonic()
        self._cost = None if first.violations else cost_of(problem, first).total
        self._outcomes: list[SearchResult] = []

    @property
    def warnings(self) -> list[str]:
        warnings = list(dict.fromkeys(w for outcome in self._outcomes for w in outcome.warnings))
        if not any(outcome.incumbent for outcome in self._outcomes):
            warnings.append("The search ended before its first result. Allow it more time.")
        return warnings

    def search(
        self, problem: SchedulingProblem, share: float, flat_out_share: float = 0
    ) -> Verified | None:
        """Spend a share of what is left. The result is on the grid of the real problem."""
        search_options, now, stretch = (
            self._search_options,
            time.monotonic(),
            problem.step_s // self._problem.step_s,
        )
        is_the_real_task = problem.demand_margin == self._problem.demand_margin
        used, limit = self._evaluations, search_options.max_evaluations
        seen: Verified | None = None

        def refined(found: Verified) -> Verified:
            return replace(found, schedule=np.repeat(found.schedule, stretch, axis=1))

        def report(found: Verified | None, evaluations: int) -> None:
            nonlocal seen
            if is_the_real_task and found is not None and found is not seen:
                seen = found
                self._consider(refined(found))
            if search_options.on_progress is not None:
                search_options.on_progress(used + evaluations, self._cost)

        settings = SearchSettings(
            algorithm=str(search_options.algorithm),
            bitabc=self._bitabc,
            seed=search_options.seed,
            deadline=now + (share if limit is None else 1) * (self._deadline - now),
            flat_out_deadline=now + flat_out_share * (self._deadline - now),
            max_evaluations=None if limit is None else int(share * (limit - used)),
            should_stop=search_options.should_stop,
            on_progress=report,
        )
        starts = [np.ascontiguousarray(start[:, stretch // 2 :: stretch]) for start in self._starts]
        self._outcomes.append(outcome := search(problem, starts, settings, self._workers))
        self._deadline += outcome.overran_s
        if outcome.incumbent is None:
            return None
        report(outcome.incumbent.verified, int(outcome.evaluations))
        self._starts.append(refined(outcome.incumbent.verified).schedule)
        return refined(outcome.incumbent.verified)

    def summary(self, began: float) -> Search:
        return Search(
            algorithm=str(self._search_options.algorithm),
            seed=self._search_options.seed,
            evaluations=self._evaluations,
            elapsed_s=round(time.monotonic() - began, 2),
            first_valid_s=self._first_valid_at and round(self._first_valid_at - began, 2),
            stopped_by=self._outcomes[-1].stopped_by,
        )

    @property
    def _evaluations(self) -> int:
        return int(sum(outcome.evaluations for outcome in self._outcomes))

    def _consider(self, found: Verified) -> None:
        """Each search begins from the results before it, so only validity needs comparing."""
        if self.best.violations or not found.violations:
            self.best = found
        if not found.violations:
            self._cost = cost_of(self._problem, found).total
            self._first_valid_at = self._first_valid_at or time.monotonic()


def _demand_margin(
    problem: SchedulingProblem, plan: Plan, cost_without: float | None
) -> DemandMargin:
    extra_cost = None
    if cost_without is not None and plan.feasible:
        cost_without = min(cost_without, plan.cost.total)
        extra_cost = round(plan.cost.total - cost_without, 6)
    percent = round(100 * problem.demand_margin, 6)
    return DemandMargin(
        percent=percent,
        lasts_s=problem.margin_lasts_s,
        cost_without=cost_without,
        extra_cost=extra_cost,
    )
