"""Choose the next plan, given the one in force. This runs in a process of its own."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any

from connectors.errors import list_some, sentence
from connectors.times import HOUR_S
from scheduler_service.daemon.jobs.demand_forecast import forecast_demand
from scheduler_service.daemon.jobs.valve_states import infer_states
from scheduler_service.daemon.state.forecast_scores import SCORED_HOURS, ExpectedDemand, Source
from scheduler_service.daemon.state.metered_demand import MeteredDemand
from scheduler_service.daemon.state.valves import RecentOperation
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.planner import SearchOptions, plan_site
from scheduler_service.search.workers import Workers
from scheduler_service.site.model import Site, Window

_KEEP_SHARE, _LEAST_SHARE, _EASED_SHARE = 0.25, 0.25, 0.15  # of the time limit
_RUNS_FOR_A_SEARCH = 40  # with time for fewer, the published runs are only checked
_NO_MARGIN = (
    "No plan was found that holds under the forecast's usual error, so that margin is dropped."
)
_LESS_MARGIN = (
    "The demand margin is less than the forecast's usual error, which lately no plan could hold."
)
_NO_RESERVE = "No plan was found that keeps the reserve, so this one keeps only the site's limits."
_END_SLACK = 0.05  # of a tank's band: the last of what can be reached is by far the dearest


@dataclass(frozen=True)
class ReplanRequest:
    site: Site
    search_options: SearchOptions
    now: datetime
    from_now: Conditions
    on_grid: Conditions | None  # from the start of the running step, if a plan is being followed
    wants_fresh: bool  # look for the cheapest plan even if the one in force would do
    metered: MeteredDemand | None = None
    wants_expected_demand: bool = False  # to score it once the meters show what came
    margin: float = 0.0  # the forecast's usual error
    held_margin: float | None = None  # by the last plan, if less than that
    recent: RecentOperation | None = None


@dataclass(frozen=True)
class ReplanResult:
    plan: Plan
    verdict: str
    lowered: Sequence[str] = ()  # tanks that it cannot refill
    forecast_source: Source = "patterns"
    expected_demand: ExpectedDemand | None = None
    held_margin: float | None = None
    valve_states: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _SafetyMargins:
    demand_margin: float
    reserve: float
    warnings: list[str]


def choose_plan(request: ReplanRequest, workers: Workers) -> ReplanResult:
    """Plan with the forecast's own margin and the reserve, and give up each only if need be."""
    site, recent, incoming = request.site, request.recent, request.from_now.forecasts
    demand = forecast_demand(
        site, incoming, request.metered, request.wants_expected_demand, request.now
    )
    site = replace(site, zones=demand.zones | site.zones)
    series = (
        [each.on_clock(site.zones, recent.start) for each in demand.forecasts] if recent else []
    )
    valve_states = infer_states(site, recent, request.from_now.link_states, series)
    for margins in _margins_to_try(site, request.margin, request.held_margin):
        news: dict[str, Any] = {
            "forecasts": demand.forecasts,
            "early_margin": margins.demand_margin,
            "reserve": margins.reserve,
            "early_margin_s": max(SCORED_HOURS * HOUR_S, site.service.replan_every_s),
            "link_states": valve_states,
            "warnings": [*request.from_now.warnings, *demand.warnings, *margins.warnings],
        }
        on_grid = request.on_grid and replace(request.on_grid, **news)
        posed = replace(
            request, site=site, from_now=replace(request.from_now, **news), on_grid=on_grid
        )
        if (result := _Chooser(posed, workers).choose()).plan.feasible:
            break
    return replace(
        result,
        forecast_source=demand.source,
        expected_demand=demand.expected,
        held_margin=margins.demand_margin if margins.warnings else None,
        valve_states=valve_states,
    )


def _margins_to_try(site: Site, margin: float, held: float | None) -> Iterator[_SafetyMargins]:
    """The widest first. After a margin that could not be held, at most double the last."""
    reserve, warnings = site.service.reserve, []
    if margin > site.planning.demand_margin:
        asked = margin if held is None else min(margin, max(2 * held, margin / 2))
        yield _SafetyMargins(asked, reserve, [] if asked == margin else [_LESS_MARGIN])
        warnings.append(_NO_MARGIN)
    yield _SafetyMargins(0.0, reserve, warnings)
    if any(site.with_reserve(name, reserve) != band for name, band in site.tanks.items()):
        yield _SafetyMargins(0.0, 0.0, [*warnings, _NO_RESERVE])


class _Chooser:
    def __init__(self, request: ReplanRequest, workers: Workers) -> None:
        self._request, self._workers, self._site = request, workers, request.site
        self._began = time.monotonic()
        self._limit_s = request.search_options.time_limit_s or request.site.planning.time_limit_s

    def choose(self) -> ReplanResult:
        """Prefer, in order: the plan in force, a change after its immediate future, a change now."""
        request, share = self._request, 1.0
        if request.on_grid is not None:
            if (choice := self._on_grid(request.on_grid)) is not None:
                return choice
            share = _LEAST_SHARE
        plan = self._attempt(
            request.from_now, share, only_from_previous=request.on_grid is not None
        )
        if not plan.feasible and request.on_grid is not None:
            plan = self._attempt(replace(request.from_now, previous=plan), _LEAST_SHARE)
        verdict = "planned from now"
        return self._eased(plan, request.from_now, verdict) or ReplanResult(plan, verdict)

    def _on_grid(self, on_grid: Conditions) -> ReplanResult | None:
        site, now, wants_fresh = self._site, self._request.now, self._request.wants_fresh
        committed_until = now + timedelta(seconds=max(site.service.commit_ahead_s, self._limit_s))
        kept = None if wants_fresh else self._kept(on_grid, committed_until)
        conditions = replace(
            _pinned(site, on_grid, now, committed_until), previous=kept or on_grid.previous
        )
        share = 1 - _KEEP_SHARE
        if self._request.search_options.max_evaluations is None:
            share = max(_LEAST_SHARE, 1 - (time.monotonic() - self._began) / self._limit_s)
        better = self._attempt(conditions, share, only_from_previous=not wants_fresh)
        if kept and not (better.feasible and _saves_enough(site, kept, better)):
            return ReplanResult(kept, "the published runs still hold")
        why = "it is cheaper" if kept else "the published runs no longer hold"
        why = "planned afresh" if wants_fresh else why
        return (
            ReplanResult(better, why) if better.feasible else self._eased(better, conditions, why)
        )

    def _kept(self, on_grid: Conditions, committed_until: datetime) -> Plan | None:
        """The published runs need hold only half the learnt margin, or each forecast would upset them."""
        site, planning = self._site, self._site.planning
        until = max(committed_until, on_grid.start + timedelta(seconds=planning.horizon_s / 2))
        lenient = replace(on_grid, early_margin=on_grid.early_margin / 2)
        is_hurried = _KEEP_SHARE * self._limit_s < _RUNS_FOR_A_SEARCH * site.run_effort_s
        changes = {"max_evaluations": 1, "time_limit_s": self._limit_s} if is_hurried else {}
        conditions = _pinned(site, lenient, self._request.now, until)
        kept = self._attempt(
            conditions,
            _KEEP_SHARE,
            prices_margin=False,
            only_from_previous=True,
            **changes,
        )
        return kept if kept.feasible else None

    def _eased(self, plan: Plan, conditions: Conditions, verdict: str) -> ReplanResult | None:
        """A plan that keeps every band but cannot refill is worth far more than none."""
        short = [v.asset or "" for v in plan.violations if v.limit == "end_level"]
        is_ours = all(self._site.tanks[name].end_level_m is None for name in short)
        if not (short and len(short) == len(plan.violations) and is_ours):
            return None
        reached_m = {
            name: plan.tanks[name].level_m[-1] - _END_SLACK * self._site.tanks[name].band_m
            for name in short
        }
        eased = replace(
            conditions,
            end_levels_m={**conditions.end_levels_m, **reached_m},
            warnings=[*conditions.warnings, sentence(shortfall(short))],
            previous=plan,
        )
        plan = self._attempt(eased, _EASED_SHARE, prices_margin=False, only_from_previous=True)
        return ReplanResult(plan, verdict, short) if plan.feasible else None

    def _attempt(self, conditions: Conditions, share: float, **changes: Any) -> Plan:
        search_options = self._request.search_options
        evaluations = search_options.max_evaluations and max(
            1, int(share * search_options.max_evaluations)
        )
        search_options = replace(
            search_options, time_limit_s=share * self._limit_s, max_evaluations=evaluations
        )
        return plan_site(
            self._site,
            conditions,
            replace(search_options, **changes),
            self._workers,
            self._request.now,
        ).plan


def shortfall(tanks: Sequence[str]) -> str:
    return f"tank {list_some(tanks)} cannot be refilled within this plan; the end level is lowered"


def _saves_enough(site: Site, kept: Plan, better: Plan) -> bool:
    saving = kept.cost.total - better.cost.total
    return saving > site.service.min_saving * abs(kept.cost.total)


def _pinned(site: Site, conditions: Conditions, now: datetime, until: datetime) -> Conditions:
    """Hold every step that begins before `until` to what the plan in force says."""
    plan, step = conditions.previous, timedelta(seconds=site.planning.step_s)
    assert plan is not None
    pins: dict[bool, dict[str, list[Window]]] = {True: {}, False: {}}
    start = conditions.start
    while start < min(until, plan.expires_at - step / 2):
        moment = now if start <= now < start + step else start + step / 2
        for name in site.scheduled_pumps:
            windows = pins[plan.pumps[name].is_running(moment)].setdefault(name, [])
            windows.append(Window(start, start + step))
        start += step
    return replace(
        conditions,
        forced_runs=_merged(conditions.forced_runs, pins[True]),
        outages=_merged(conditions.outages, pins[False]),
    )


def _merged(*tables: Mapping[str, Sequence[Window]]) -> dict[str, list[Window]]:
    names = {name for table in tables for name in table}
    return {name: [window for table in tables for window in table.get(name, ())] for name in names}
