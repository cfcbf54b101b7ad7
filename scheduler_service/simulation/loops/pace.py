"""Share a backtest's time among the plans still to come."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from scheduler_service.daemon.jobs.replan import ReplanRequest
from scheduler_service.site.model import Site, Window

_FRESH_PLAN_WEIGHT = 3
_SHORTEST_SEARCH_S = 0.3
_ASSUMED_S = 43_200  # of the timetable's rate of plans, until the real rate shows


class Pace:
    def __init__(self, site: Site, span: Window, deadline: float, runs: int) -> None:
        self._site, self._span, self._deadline = site, span, deadline
        self._began, self._searched_s = time.monotonic(), 0.0
        self._weight = runs * (_ASSUMED_S / site.service.replan_every_s + _FRESH_PLAN_WEIGHT)
        self._given_s: list[float] = []

    @contextmanager
    def search(self, request: ReplanRequest) -> Iterator[float]:
        """Yields the search's time limit."""
        began = time.monotonic()
        if request.search_options.max_evaluations is None:
            self._given_s.append(limit_s := self._limit_s(request))
        else:
            limit_s = max(_SHORTEST_SEARCH_S, self._deadline - began)
        try:
            yield limit_s
        finally:
            self._searched_s += time.monotonic() - began

    def notes(self) -> Iterator[str]:
        real_s = self._site.planning.time_limit_s
        if self._given_s and (mean_s := sum(self._given_s) / len(self._given_s)) < real_s / 2:
            yield f"A search had {mean_s:.1f} s on average, where the daemon would have {real_s:g} s."

    def _limit_s(self, request: ReplanRequest) -> float:
        is_fresh = request.wants_fresh or request.followed is None
        weight = _FRESH_PLAN_WEIGHT if is_fresh else 1
        past_s = (request.now - self._span.start).total_seconds() + _ASSUMED_S
        growth = (self._span.end - request.now).total_seconds() / past_s
        now = time.monotonic()
        free_s = self._deadline - now - (now - self._began - self._searched_s) * growth
        # A search may end early, or need more to ease its limits.
        use = (self._searched_s + 5) / (sum(self._given_s) + 5)
        share_s = free_s / use * weight / (self._weight * growth + 2 * _FRESH_PLAN_WEIGHT)
        self._weight += weight
        return min(max(share_s, _SHORTEST_SEARCH_S), self._site.planning.time_limit_s)
