"""Search one problem within a time limit, in stages that each give the next a start."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scheduler_service.planning.formulation.devices import Schedule
from scheduler_service.planning.formulation.fallbacks import within_limits
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.optimiser.run.coordinator import (
    SearchResult,
    SearchSettings,
    search,
)
from scheduler_service.planning.optimiser.run.messages import is_proven
from scheduler_service.planning.plan import Search
from scheduler_service.planning.results.write_up import cost_of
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
# Shares of the budget, for a search that has nothing valid and may give up. Both are judgement.
_PATIENCE_SHARE, _GIVE_UP_SHARE = 0.15, 0.7


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """How hard to search. What is None comes from the site."""

    algorithm: str | None = None
    time_limit_s: float | None = None
    max_evaluations: int | None = None
    seed: int = 0
    prices_margin: bool = True  # spend some of the search on what a demand margin costs
    only_from_previous: bool = False  # start from the previous plan alone, which is quicker
    may_give_up: bool = False  # with nothing valid in sight, leave some of the budget unspent
    should_stop: Callable[[], bool] = bool
    on_progress: OnProgress | None = None


@dataclass(frozen=True)
class Found:
    best: Verified
    summary: Search
    warnings: list[str]
    cost_without_margin: float | None
    has_overrun: bool  # to compile the search


def time_limit_s(site: Site, search_options: SearchOptions) -> float:
    given_s = search_options.time_limit_s
    return site.planning.time_limit_s if given_s is None else given_s


def find_schedule(
    site: Site,
    problem: SchedulingProblem,
    starts: list[Schedule],
    search_options: SearchOptions,
    workers: Workers,
    began: float,
) -> Found:
    """Search until the time limit, counted from `began` on the monotonic clock."""
    limit_s = time_limit_s(site, search_options)
    search_options = replace(
        search_options, algorithm=search_options.algorithm or site.planning.algorithm
    )
    # The fallback result, in case the search returns nothing.
    fallback = starts[0] if problem.cyclic else within_limits(problem, starts[0])
    first = verify(problem, fallback, simulation_limit_s(limit_s))
    bitabc = site.planning.bitabc.model_dump(exclude_none=True)
    deadline = began + limit_s - _WRITING_UP_S
    stages = _StagedSearch(problem, list(starts), first, search_options, bitabc, workers, deadline)
    cost_without_margin = None
    if problem.demand_margin and search_options.prices_margin:
        found = stages.search(problem.coarsened().without_margin(), _NO_MARGIN_SHARE)
        if found is not None and not found.violations:
            cost_without_margin = cost_of(problem, found).total
    if problem.coarsened().step_s > problem.step_s:
        stages.search(problem.coarsened(), _COARSE_SHARE, _FLAT_OUT_SHARE)
    stages.search(problem, 1.0)
    summary = stages.summary(began)
    return Found(stages.best, summary, stages.warnings, cost_without_margin, stages.has_overrun)


def simulation_limit_s(limit_s: float) -> float:
    """For each simulation that comes before a search with this time limit."""
    return max(_PREPARING_SHARE * limit_s, _LEAST_PREPARING_S)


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
        self._limit_s = deadline - time.monotonic()
        self._first_valid_at = None if first.violations else time.monotonic()
        self._cost = None if first.violations else cost_of(problem, first).total
        self._outcomes: list[SearchResult] = []

    @property
    def warnings(self) -> list[str]:
        warnings = list(dict.fromkeys(w for outcome in self._outcomes for w in outcome.warnings))
        if not any(outcome.incumbent for outcome in self._outcomes):
            warnings.append("The search ended before its first result. Allow it more time.")
        return warnings

    @property
    def has_overrun(self) -> bool:
        return any(outcome.overran_s > 0 for outcome in self._outcomes)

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
        improved_at, spent = now, used

        def should_give_up() -> bool:
            is_lost = seen is not None and bool(seen.violations and self.best.violations)
            is_lost &= search_options.may_give_up
            return is_lost and self._is_out_of_patience(now, improved_at, spent)

        def refined(found: Verified) -> Verified:
            return replace(found, schedule=np.repeat(found.schedule, stretch, axis=1))

        def report(found: Verified | None, evaluations: int) -> None:
            nonlocal seen, improved_at, spent
            spent = used + evaluations
            if found is not None and found is not seen:
                seen, improved_at = found, time.monotonic()
                if is_the_real_task:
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
            should_give_up=should_give_up,
            give_up_evaluations=_GIVE_UP_SHARE * limit - used
            if limit and search_options.may_give_up and self.best.violations
            else math.inf,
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
        bound, gap_percent, cost = self._outcomes[-1].least_cost, None, self._cost
        if cost and math.isfinite(bound):
            bound = cost if is_proven(cost, bound) else bound
            gap_percent = math.ceil(1e5 * (cost - bound) / cost) / 1e3
        return Search(
            algorithm=str(self._search_options.algorithm),
            seed=self._search_options.seed,
            evaluations=self._evaluations,
            elapsed_s=round(time.monotonic() - began, 2),
            first_valid_s=self._first_valid_at and round(self._first_valid_at - began, 2),
            stopped_by=self._outcomes[-1].stopped_by,
            simulated_days=round(sum(outcome.simulated_days for outcome in self._outcomes), 1),
            lower_bound=None if gap_percent is None else round(bound, 6),
            gap_percent=gap_percent,
        )

    @property
    def _evaluations(self) -> int:
        return int(sum(outcome.evaluations for outcome in self._outcomes))

    def _is_out_of_patience(self, began: float, improved_at: float, evaluations: int) -> bool:
        if (limit := self._search_options.max_evaluations) is not None:
            return evaluations >= _GIVE_UP_SHARE * limit
        now = time.monotonic()
        is_late = 0 < self._deadline - now < (1 - _GIVE_UP_SHARE) * self._limit_s
        is_stalled = now - improved_at > max(_PATIENCE_SHARE * self._limit_s, improved_at - began)
        return is_late or is_stalled

    def _consider(self, found: Verified) -> None:
        """Each search begins from the results before it, so only validity needs comparing."""
        if self.best.violations or not found.violations:
            self.best = found
        if not found.violations:
            self._cost = cost_of(self._problem, found).total
            self._first_valid_at = self._first_valid_at or time.monotonic()
