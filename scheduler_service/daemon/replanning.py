"""Choose the next plan, given the one in force. This runs in a process of its own."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from connectors.errors import list_some
from scheduler_service.planning.conditions import Conditions
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.planner import Effort, plan_site
from scheduler_service.search.workers import Workers
from scheduler_service.site.model import Site, Window

_KEEP_SHARE, _IMPROVE_SHARE, _LEAST_SHARE = 0.25, 0.5, 0.25  # of the time limit
_END_SLACK_M = 0.01


@dataclass(frozen=True)
class Request:
    site: Site
    effort: Effort
    now: datetime
    from_now: Conditions
    on_grid: Conditions | None  # from the start of the running step, if a plan is being followed
    wants_fresh: bool  # look for the cheapest plan even if the one in force would do


@dataclass(frozen=True)
class Choice:
    plan: Plan
    verdict: str
    shortfall: str | None = None


def choose_plan(request: Request, workers: Workers) -> Choice:
    """Prefer, in order: the plan in force, a change after its immediate future, a change now."""
    site, began = request.site, time.monotonic()
    limit_s = request.effort.time_limit_s or site.planning.time_limit_s

    def attempt(conditions: Conditions, share: float, prices_margin: bool = True) -> Plan:
        evaluations = request.effort.max_evaluations
        effort = replace(
            request.effort,
            time_limit_s=share * limit_s,
            max_evaluations=evaluations and max(1, int(share * evaluations)),
            prices_margin=prices_margin,
        )
        return plan_site(site, conditions, effort, workers, request.now).plan

    share = 1.0
    if (on_grid := request.on_grid) is not None:
        committed_until = request.now + timedelta(seconds=max(site.service.commit_ahead_s, limit_s))
        kept = None
        if not request.wants_fresh:
            kept_until = max(
                committed_until, on_grid.start + timedelta(seconds=site.planning.horizon_s / 2)
            )
            kept = attempt(_pinned(site, on_grid, request.now, kept_until), _KEEP_SHARE, False)
            kept = kept if kept.feasible else None
        conditions = _pinned(site, on_grid, request.now, committed_until)
        better = attempt(replace(conditions, previous=kept or on_grid.previous), _IMPROVE_SHARE)
        if kept and not (better.feasible and _saves_enough(site, kept, better)):
            return Choice(kept, "the published runs still hold")
        if better.feasible:
            why = "it is cheaper" if kept else "the published runs no longer hold"
            return Choice(better, "planned afresh" if request.wants_fresh else why)
        share = _LEAST_SHARE
        if request.effort.max_evaluations is None:
            share = max(share, 1 - (time.monotonic() - began) / limit_s)
    plan = attempt(request.from_now, share)
    short = [v.asset or "" for v in plan.violations if v.limit == "end_level"]
    is_ours = all(site.tanks[name].end_level_m is None for name in short)
    if short and len(short) == len(plan.violations) and is_ours:
        # A plan that keeps every band but cannot refill is worth far more than none.
        shortfall = (
            f"{list_some(short)} cannot be refilled within this plan; the end level is lowered"
        )
        reached_m = {name: plan.tanks[name].level_m[-1] - _END_SLACK_M for name in short}
        eased = replace(
            request.from_now,
            end_levels_m={**request.from_now.end_levels_m, **reached_m},
            warnings=[*request.from_now.warnings, f"Tank {shortfall}."],
            previous=plan,
        )
        if (eased_plan := attempt(eased, _LEAST_SHARE, False)).feasible:
            return Choice(eased_plan, "planned from now", f"tank {shortfall}")
    return Choice(plan, "planned from now")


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
