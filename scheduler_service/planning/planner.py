"""Make a plan: search, ease the limits of our own choosing if need be, and write up the result."""

import time
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from connectors.errors import list_some
from scheduler_service.hydraulics.analysis.control_zones import study_layout
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.planning.diagnosis.causes import diagnose
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.devices import Schedule
from scheduler_service.planning.formulation.fallbacks import from_own_controls, throughout
from scheduler_service.planning.formulation.prepare import Prepared, prepare, require_pumps
from scheduler_service.planning.formulation.problem import CUT_OFF_M, SchedulingProblem
from scheduler_service.planning.plan import Plan, Search
from scheduler_service.planning.ranked import defaults, leave_alone
from scheduler_service.planning.ranked.attempts import Attempt, Attempts
from scheduler_service.planning.ranked.give_way import MOST_SHARE, give_way, with_fallbacks
from scheduler_service.planning.results.baseline import compare
from scheduler_service.planning.results.write_up import cost_of, demand_margin, write_up
from scheduler_service.planning.staged_search import (
    SearchOptions,
    simulation_limit_s,
    time_limit_s,
)
from scheduler_service.planning.starting_points import from_plan
from scheduler_service.planning.verify import Verified, audit, verify
from scheduler_service.search.workers import Workers
from scheduler_service.site.model import Site

_LEAST_DIAGNOSIS_S = 1.0
_AFTER_COMPILING_SHARE = 0.3  # for a second try, where compiling took all the time
_CLOSING_RUNS = 8  # simulations that giving way and a diagnosis take, outside any search
_SAME_COST = 1e-4  # a smaller share is rounding


@dataclass(frozen=True)
class Planned:
    plan: Plan
    model: InpFile  # exactly what was verified
    own_model: InpFile  # the same period under the model's own controls


@dataclass(frozen=True)
class _Choice:
    site: Site  # which may schedule fewer pumps than the user's
    problem: SchedulingProblem
    result: Verified
    why_left: str = ""  # completes "... left to the model's own controls, because"

    @property
    def holds(self) -> bool:
        return not self.result.violations


def plan_site(
    site: Site,
    conditions: Conditions,
    search_options: SearchOptions,
    workers: Workers,
    issued_at: datetime,
) -> Planned:
    """The cheapest valid plan found, or else the nearest one, with what it breaks and why."""
    require_pumps(site)
    planner = _Planner(site, conditions, search_options, workers)
    choice = planner.choose()
    model = choice.problem.scheduled_model(choice.result.schedule)
    return Planned(planner.write_up(choice, issued_at), model, planner.own_model)


def first_schedules(
    prepared: Prepared, previous: Plan | None, only_previous: bool
) -> list[Schedule]:
    """For a search to begin from."""
    starts = [from_own_controls(prepared.problem, prepared.own_controls)]
    starts.append(
        throughout(prepared.problem, True)
    )  # often the nearest to valid, if water is short
    if previous is None:
        return starts
    return [from_plan(prepared.problem, previous), *([] if only_previous else starts)]


class _Planner:
    def __init__(
        self, site: Site, conditions: Conditions, options: SearchOptions, workers: Workers
    ) -> None:
        self._site, self._conditions, self._options = site, conditions, options
        self._began, self._limit_s = time.monotonic(), time_limit_s(site, options)
        self._deadline = self._began + self._limit_s
        self._prepared = prepared = prepare(site, conditions, simulation_limit_s(self._limit_s))
        self._run_s = time.monotonic() - self._began  # about that of one simulation
        self._own_trace, layout = prepared.own_controls, study_layout(site.network)
        loosest = defaults.without_default_ends(site, conditions, prepared, layout.supply)
        self._wanted = defaults.with_unfed_ends(
            prepared.problem, loosest, layout.supply, self._own_trace
        )
        self._leavable = leave_alone.may_be_left(loosest, self._own_trace)
        self._own = self._on_own_controls(loosest)
        # Where the own controls keep the default reserves, falling back on them is the safer way.
        if self._own is None or not self._own.holds:
            loosest = defaults.without_default_reserves(site, loosest)
        self._loosest = loosest
        self._attempts = Attempts(site, layout, prepared, loosest, options, workers)

    @property
    def own_model(self) -> InpFile:
        return self._prepared.own_model

    def choose(self) -> _Choice:
        options = self._options
        starts = first_schedules(
            self._prepared, self._conditions.previous, options.only_from_previous
        )
        first = self._search(
            self._wanted, starts, may_give_up=True, prices_margin=options.prices_margin
        )
        if self._attempts.searches[0].has_overrun:
            self._deadline = time.monotonic() + _AFTER_COMPILING_SHARE * self._limit_s
        choice = _Choice(self._site, first.problem, first.result)
        if not choice.holds and not options.should_stop():
            choice = self._second_try(first)
        return self._or_own_controls(choice)

    def write_up(self, choice: _Choice, issued_at: datetime) -> Plan:
        problem, prepared, searches = choice.problem, self._prepared, self._attempts.searches
        failing = {violation.asset for violation in choice.result.violations}
        notes = [
            *searches[0].warnings,
            *defaults.what_was_eased(prepared.problem, problem, failing),
        ]
        if left := [name for name in self._site.scheduled_links if name not in problem.links]:
            notes.insert(
                0,
                f"{list_some(left)} {'is' if len(left) == 1 else 'are'} left to the model's own "
                f"controls, because {choice.why_left}.",
            )
        findings = []
        if not choice.holds and not self._options.should_stop():
            deadline = max(self._began + self._limit_s, time.monotonic() + _LEAST_DIAGNOSIS_S)
            free = replace(
                prepared.problem, tanks=problem.tanks, min_pressure_m=problem.min_pressure_m
            )
            findings = diagnose(free, self._own_trace, (problem, choice.result), deadline)
        prepared = replace(prepared, problem=problem, warnings=[*prepared.warnings, *notes])
        plan = write_up(choice.site, prepared, choice.result, self._summary(choice), issued_at)
        margin = None
        if problem.demand_margin:
            is_as_searched = problem is self._wanted
            margin = demand_margin(
                problem, plan, searches[0].cost_without_margin if is_as_searched else None
            )
        return plan.model_copy(update={"demand_margin": margin, "diagnosis": findings})

    def _second_try(self, nearest: Attempt) -> _Choice:
        attempts = self._attempts
        if nearest.serious:
            nearest = with_fallbacks(attempts, nearest)
        if nearest.serious and self._own is not None and self._own.holds:
            return self._leaving_troubled_zones(nearest)
        if nearest.serious:
            self._deadline -= _CLOSING_RUNS * self._run_s
            if self._left_s() > self._run_s:
                left = self._left_evaluations()
                attempts.limit_to(self._left_s() / MOST_SHARE, left and int(left / MOST_SHARE))
                nearest = give_way(attempts, nearest)
            problem = defaults.eased_to(self._wanted, self._loosest, nearest.result.trace)
            return _Choice(self._site, problem, attempts.check(problem, nearest.schedule).result)
        return self._search_eased(self._site, self._wanted, nearest.result)

    def _leaving_troubled_zones(self, nearest: Attempt) -> _Choice:
        zones = self._attempts.zones_of(nearest.serious)
        site = self._site.leaving([link for zone in zones for link in zone.links])
        if not zones or not site.scheduled_pumps:
            return _Choice(self._site, nearest.problem, nearest.result)
        problem = leave_alone.posed_for(site, self._conditions, self._prepared, self._wanted)
        kept = nearest.schedule[self._wanted.rows_of(site.scheduled_links)]
        tried = [
            verify(problem, each) for each in (kept, from_own_controls(problem, self._own_trace))
        ]
        loosest = self._loosest.keeping(problem.links)
        start = min(tried, key=lambda each: len(audit(loosest, each.schedule, each.trace)))
        why = f"no schedule was found that mends this: {nearest.serious[0].message.rstrip('.')}"
        return replace(self._search_eased(site, problem, start), why_left=why)

    def _search_eased(self, site: Site, wanted: SchedulingProblem, start: Verified) -> _Choice:
        problem = defaults.eased_to(wanted, self._loosest, start.trace)
        result = self._search(problem, [start.schedule]).result
        # Only what the final schedule misses counts as given up.
        missed = {n for n in wanted.tanks if _misses(wanted, n, result)}
        tanks = {n: (problem if n in missed else wanted).tanks[n] for n in wanted.tanks}
        return _Choice(site, replace(problem, tanks=tanks), result)

    def _or_own_controls(self, choice: _Choice) -> _Choice:
        """They stand in where they are safer, or as safe and cheaper."""
        if (own := self._own) is None:
            return choice
        why = self._why_own_controls(choice, own)
        if why is None:
            return choice
        problem = defaults.eased_to(self._wanted, self._loosest, self._own_trace)
        better = self._on_own_controls(problem)
        return choice if better is None else replace(better, why_left=why)

    def _why_own_controls(self, choice: _Choice, own: _Choice) -> str | None:
        if not choice.holds:
            if own.holds:
                return "no schedule was found that keeps the limits as they do"
            ours, theirs = (
                self._attempts.total_severity(
                    Attempt(each.problem, each.result, each.result.violations)
                )
                for each in (choice, own)
            )
            # A spill or a high pressure is never traded for customers without water.
            is_nearer = theirs < ours or _without_water(choice) > _without_water(own)
            return "no schedule that was found comes as near" if is_nearer else None
        if not own.holds:
            return None
        cost, trace = cost_of(choice.problem, choice.result).total, choice.result.trace
        baseline = compare(choice.problem, self._own_trace, trace, cost, True)
        if baseline is None:
            return None
        ends_m = np.array([tank.end_m for tank in choice.problem.tanks.values()])
        keeps_ends = (
            self._own_trace.level_m[-1] >= ends_m - choice.problem.level_tolerance_m
        ).all()
        has_prices = bool(cost or baseline.cost)
        saving = baseline.saving if has_prices else baseline.energy_saving_kwh
        is_dearer = keeps_ends and baseline.cost < cost * (1 - _SAME_COST)
        # Without a site file nobody asked for the end levels, so equal storage is a fair test too.
        is_dearer |= (self._site.is_bare_model or keeps_ends) and (saving or 0) < -_SAME_COST * cost
        return "no cheaper schedule was found" if is_dearer else None

    def _on_own_controls(self, limits: SchedulingProblem) -> _Choice | None:
        if len(self._leavable) < len(limits.links) or limits.cyclic:
            return None
        site = self._site.leaving(self._leavable)
        problem = leave_alone.posed_for(site, self._conditions, self._prepared, limits)
        return _Choice(site, problem, leave_alone.all_on_own_controls(problem, self._own_trace))

    def _search(
        self, problem: SchedulingProblem, starts: list[Schedule], **changes: bool
    ) -> Attempt:
        self._attempts.limit_to(self._left_s(), self._left_evaluations())
        return self._attempts.search(problem, starts, 1.0, **changes)

    def _left_s(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    def _left_evaluations(self) -> int | None:
        used = sum(each.summary.evaluations for each in self._attempts.searches)
        return self._options.max_evaluations and max(1, self._options.max_evaluations - used)

    def _summary(self, choice: _Choice) -> Search:
        summaries = [each.summary for each in self._attempts.searches]
        elapsed_s = round(time.monotonic() - self._began, 2)
        first_valid_s = None
        if choice.holds:
            last = summaries[-1]
            first_valid_s = round(elapsed_s - last.elapsed_s + (last.first_valid_s or 0), 2)
        evaluations = sum(each.evaluations for each in summaries)
        update = {
            "evaluations": evaluations,
            "simulated_days": round(sum(each.simulated_days or 0 for each in summaries), 1),
            "elapsed_s": elapsed_s,
            "first_valid_s": first_valid_s,
        }
        if len(summaries) > 1 or choice.why_left:  # the bound is for other limits than the plan's
            update |= {"lower_bound": None, "gap_percent": None}
        return summaries[-1].model_copy(update=update)


def _without_water(choice: _Choice) -> int:
    """How many tanks run empty and junctions are cut off."""
    is_cut_off = choice.result.trace.lowest_pressure.head_m < -CUT_OFF_M
    return sum(v.limit == "empty" for v in choice.result.violations) + int(is_cut_off.sum())


def _misses(problem: SchedulingProblem, tank: str, result: Verified) -> bool:
    limits, level_m = problem.tanks[tank], result.trace.level_m[:, list(problem.tanks).index(tank)]
    short_m = max(limits.end_m - level_m[-1], limits.min_m - level_m.min())
    return bool(short_m > problem.level_tolerance_m)
