"""Search variants of one problem, and grade every result against the user's own limits."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from scheduler_service.hydraulics.analysis.control_zones import ControlZone, Layout
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.solving.simulation import Trace
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.devices import Schedule
from scheduler_service.planning.formulation.prepare import Prepared, tank_limits
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.formulation.recovery import with_recovery_bounds
from scheduler_service.planning.plan import Violation
from scheduler_service.planning.ranked.severity import Severity, concerns, severity
from scheduler_service.planning.staged_search import (
    Found,
    SearchOptions,
    find_schedule,
    time_limit_s,
)
from scheduler_service.planning.verify import Verified, audit, verify
from scheduler_service.search.workers import Workers
from scheduler_service.site.model import Site


@dataclass(frozen=True)
class Attempt:
    problem: SchedulingProblem  # what was asked
    result: Verified  # with the violations of that
    breaches: list[Violation]  # of the user's own limits

    @property
    def holds(self) -> bool:
        return not self.result.violations

    @property
    def schedule(self) -> Schedule:
        return self.result.schedule

    @property
    def serious(self) -> list[Violation]:
        return [breach for breach in self.breaches if breach.limit != "end_level"]


def stated_problem(site: Site, conditions: Conditions, prepared: Prepared) -> SchedulingProblem:
    """The user's own limits alone: no reserve, no demand margin, and no end level or request."""
    tanks = {}
    for name, band in site.tanks.items():
        limits = replace(tank_limits(site, conditions, name, 0.0), asked=None)
        tanks[name] = replace(limits, end_m=-math.inf) if band.end_level_m is None else limits
    problem = replace(prepared.problem.without_margin(), tanks=tanks)
    return with_recovery_bounds(problem, prepared.own_controls, math.inf)


class Attempts:
    def __init__(
        self,
        site: Site,
        layout: Layout,
        prepared: Prepared,
        stated: SchedulingProblem,
        search_options: SearchOptions,
        workers: Workers,
    ) -> None:
        self.site, self.layout, self.prepared, self.stated = site, layout, prepared, stated
        self._search_options, self._workers = search_options, workers
        self.searches: list[Found] = []
        # Limits do not change a run, so it is made once. Holding the model keeps its id unique.
        self._traces: dict[tuple[int, bytes], tuple[InpFile, Trace]] = {}

    def limit_to(self, time_limit_s: float, max_evaluations: int | None) -> None:
        """The budget of which later searches take their shares."""
        self._search_options = replace(
            self._search_options, time_limit_s=time_limit_s, max_evaluations=max_evaluations
        )

    def search(
        self, problem: SchedulingProblem, starts: Sequence[Schedule], share: float, **changes: Any
    ) -> Attempt:
        """With this share of the time limit, or of the evaluation limit where there is one."""
        options = self._search_options
        evaluations = options.max_evaluations and max(1, int(share * options.max_evaluations))
        limit_s = share * time_limit_s(self.site, options)
        options = replace(options, time_limit_s=limit_s, max_evaluations=evaluations)
        options = replace(replace(options, prices_margin=False), **changes)
        found = find_schedule(
            self.site, problem, list(starts), options, self._workers, time.monotonic()
        )
        self.searches.append(found)
        if found.best.trace.stopped_because is not None:  # perhaps only for want of time
            return self.check(problem, found.best.schedule)
        return self._graded(problem, found.best)

    def check(self, problem: SchedulingProblem, schedule: Schedule) -> Attempt:
        known = self._traces.get((id(problem.model), schedule.tobytes()))
        if known is None or problem.demand_margin:
            return self._graded(problem, verify(problem, schedule))
        trace = known[1]
        return self._graded(problem, Verified(schedule, trace, audit(problem, schedule, trace)))

    def zones_of(self, violations: Sequence[Violation]) -> list[ControlZone]:
        return [
            zone
            for zone in self.layout.zones
            if any(concerns(self.stated, zone, violation) for violation in violations)
        ]

    def severity(self, attempt: Attempt, zone: ControlZone) -> Severity:
        return severity(self.stated, zone, attempt.serious, attempt.result.trace)

    def total_severity(self, attempt: Attempt) -> Severity:
        by_zone = [self.severity(attempt, zone) for zone in self.layout.zones]
        return Severity(*(round(sum(rank), 3) for rank in zip(*by_zone, strict=True)))

    def _graded(self, problem: SchedulingProblem, result: Verified) -> Attempt:
        if result.trace.stopped_because is None:
            self._traces[id(problem.model), result.schedule.tobytes()] = problem.model, result.trace
        stated = self.stated.keeping(problem.links)
        return Attempt(problem, result, audit(stated, result.schedule, result.trace))
