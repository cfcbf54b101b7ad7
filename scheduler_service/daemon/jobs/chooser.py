"""Choose the next schedule, changing as little of the published one as safety and cost allow."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from connectors.times import HOUR_S
from scheduler_service.hydraulics.analysis.control_zones import ControlZone, Layout
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.devices import Schedule
from scheduler_service.planning.formulation.fallbacks import from_own_controls, with_pumps
from scheduler_service.planning.formulation.prepare import prepare
from scheduler_service.planning.formulation.problem import SchedulingProblem
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.planner import first_schedules
from scheduler_service.planning.ranked import easing
from scheduler_service.planning.ranked.attempts import Attempt, Attempts, stated_problem
from scheduler_service.planning.ranked.give_way import give_way
from scheduler_service.planning.results.write_up import cost_of
from scheduler_service.planning.staged_search import SearchOptions, time_limit_s
from scheduler_service.planning.starting_points import at_moments, from_plan
from scheduler_service.search.workers import Workers
from scheduler_service.site.model import Site

_KEEP_SHARE, _LEAST_SHARE = 0.25, 0.25  # of the time limit
_RUNS_FOR_A_SEARCH = 40  # with time for fewer, the published runs are only checked
_STEADY_S = 4 * HOUR_S  # what an operator has planned their own work around
_LEAST_EARLY_S = 2 * HOUR_S  # for a tank near its limit to get clear of it


@dataclass(frozen=True)
class Task:
    site: Site  # with the pumps of zones that are handed back on their own controls
    layout: Layout
    search_options: SearchOptions
    now: datetime
    followed: Plan | None  # the plan that the advice comes from
    handed_back: tuple[ControlZone, ...]
    unknown: tuple[ControlZone, ...]  # those of them whose levels are only a guess
    wants_fresh: bool  # look for the cheapest plan even if the one in force would do
    has_news: bool  # the coming hours may change for cost alone

    @property
    def handed_back_links(self) -> list[str]:
        return [link for zone in self.handed_back for link in zone.links]


@dataclass(frozen=True)
class Choice:
    attempts: Attempts
    attempt: Attempt
    verdict: str


class Chooser:
    """For one start time. `holds_step` keeps the step under way as it is published."""

    def __init__(
        self, task: Task, conditions: Conditions, workers: Workers, holds_step: bool
    ) -> None:
        self._task, self._conditions, self._workers = task, conditions, workers
        self._began, self._limit_s = time.monotonic(), time_limit_s(task.site, task.search_options)
        self._strict = self._lenient = self._attempts(conditions)
        if task.followed and conditions.early_margin > task.site.planning.demand_margin:
            # Published runs need hold only half the margin, or each forecast would upset them.
            halved = replace(conditions, early_margin=conditions.early_margin / 2)
            self._lenient = self._attempts(halved)
        commit_s = max(task.site.service.commit_ahead_s, min(self._limit_s, _STEADY_S))
        self._committed_s = commit_s if holds_step else None

    def choose(self, share: float = 1.0) -> Choice:
        """Prefer the published runs, then new ones after the next hours, then new ones soon."""
        task, strict, lenient = self._task, self._strict, self._lenient
        prepared, previous = strict.prepared, self._conditions.previous
        is_afresh = task.wants_fresh or task.followed is None
        starts = first_schedules(prepared, previous, only_previous=not is_afresh)
        if is_afresh and task.followed is not None:
            starts[-1] = self._flat_out_where_short(starts[0])
        kept = None if is_afresh else self._kept(starts[0])
        if kept is not None and kept.holds:
            starts = [kept.schedule]
        if task.search_options.max_evaluations is None:
            share = max(_LEAST_SHARE, share - (time.monotonic() - self._began) / self._limit_s)
        else:
            share = max(_LEAST_SHARE, share - _KEEP_SHARE * (kept is not None))
        held_s = self._held_s(None if is_afresh or task.has_news else _STEADY_S)
        prices_margin = task.search_options.prices_margin
        new = strict.search(self._posed(strict, held_s), starts, share, prices_margin=prices_margin)
        if kept is not None and kept.holds and not (new.holds and self._saves_enough(kept, new)):
            return Choice(lenient, kept, "the published runs still hold")
        why = "it is cheaper" if kept and kept.holds else "the published runs no longer hold"
        why = "planned afresh" if is_afresh else why
        if new.holds:
            return Choice(strict, new, why)
        if held_s != self._held_s(None):
            if lenient is not strict:
                steady = lenient.search(self._posed(lenient, held_s), [new.schedule], _LEAST_SHARE)
                if steady.holds:
                    return Choice(lenient, steady, why)
            for zone in strict.zones_of(new.result.violations):
                held_s[zone.name] = self._committed_s
            new = strict.search(self._posed(strict, held_s), [new.schedule], _LEAST_SHARE)
        return Choice(strict, give_way(strict, new, starts[:1]), why)

    def _flat_out_where_short(self, published: Schedule) -> Schedule:
        """In place of every pump on, which a short search would keep for being valid."""
        problem = self._posed(self._strict, self._held_s(None))
        missed = self._strict.check(problem, published).result.violations
        pumps = [link for zone in self._strict.zones_of(missed) for link in zone.links]
        return with_pumps(problem, published, pumps, True)

    def _kept(self, published: Schedule) -> Attempt:
        site = self._task.site
        problem = self._posed(self._lenient, self._held_s(site.planning.horizon_s / 2))
        is_hurried = _KEEP_SHARE * self._limit_s < _RUNS_FOR_A_SEARCH * site.run_effort_s
        changes = {"max_evaluations": 1, "time_limit_s": self._limit_s} if is_hurried else {}
        return self._lenient.search(problem, [published], _KEEP_SHARE, **changes)

    def _held_s(self, ahead_s: float | None) -> dict[str, float | None]:
        """By zone: how far ahead of now its published runs stay; None for not even this step.

        A zone that is outside its band, or that the published plan does not advise, is set free.
        """
        task, tanks = self._task, self._strict.stated.tanks
        published = task.followed.control_zones if task.followed else {}
        held_s: dict[str, float | None] = {}
        for zone in task.layout.zones:
            is_outside = any(
                not self._lowest_m(name) <= tanks[name].start_m <= tanks[name].max_m
                for name in zone.tanks
            )
            was_handed_back = zone.name in published and published[zone.name].mode == "handed_back"
            held_s[zone.name] = None if was_handed_back else self._committed_s
            if ahead_s is not None and not (is_outside or was_handed_back):
                held_s[zone.name] = max(ahead_s, self._committed_s or 0)
        return held_s

    def _lowest_m(self, tank: str) -> float:
        _, opens_m = self._task.layout.inlet_valves.get(tank, ("", math.inf))
        return min(self._strict.stated.tanks[tank].min_m, opens_m) - 0.01

    def _posed(self, attempts: Attempts, held_s: Mapping[str, float | None]) -> SchedulingProblem:
        task, problem, plan = self._task, attempts.prepared.problem, self._task.followed
        problem = easing.with_inlet_valves(problem, task.layout)
        steps = {zone: self._steps_held(problem, ahead_s) for zone, ahead_s in held_s.items()}
        early_s = {z: max((n + 1) * problem.step_s, _LEAST_EARLY_S) for z, n in steps.items()}
        problem = easing.with_clearance(problem, task.layout, early_s)
        # A handed-back pump with an outage is in the problem, held to what its controls would do.
        own = from_own_controls(problem, attempts.prepared.own_controls)
        problem = easing.waived(
            easing.frozen(problem, own, task.handed_back_links), task.handed_back
        )
        if plan is None:
            return problem
        published = from_plan(problem, plan)
        if self._committed_s is not None:  # the step under way may lie across a switch
            published[:, :1] = at_moments(problem, plan, [task.now])
        advised = [name for name, pump in plan.pumps.items() if pump.scheduled]
        advised += [name for name, valve in plan.valves.items() if valve.scheduled]
        by_link = {
            link: steps[zone.name]
            for zone in task.layout.zones
            for link in zone.links
            if link in advised
        }
        return easing.pinned(problem, published, by_link)

    def _steps_held(self, problem: SchedulingProblem, ahead_s: float | None) -> int:
        """Every step that begins within that time, as far as the published plan reaches."""
        if ahead_s is None or (plan := self._task.followed) is None:
            return 0
        last = plan.expires_at - timedelta(seconds=problem.step_s / 2)
        until = min(self._task.now + timedelta(seconds=ahead_s), last)
        return max(0, math.ceil((until - problem.start).total_seconds() / problem.step_s))

    def _attempts(self, conditions: Conditions) -> Attempts:
        task = self._task
        prepared = prepare(task.site, conditions)
        stated = easing.waived(stated_problem(task.site, conditions, prepared), task.unknown)
        stated = easing.without_switching_limits(stated, task.handed_back_links)
        return Attempts(
            task.site, task.layout, prepared, stated, task.search_options, self._workers
        )

    def _saves_enough(self, kept: Attempt, new: Attempt) -> bool:
        kept_cost, new_cost = (cost_of(a.problem, a.result).total for a in (kept, new))
        return kept_cost - new_cost > self._task.site.service.min_saving * abs(kept_cost)
