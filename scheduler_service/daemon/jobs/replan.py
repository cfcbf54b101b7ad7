"""One replan: forecast demand, choose a schedule, and say how each zone is to be controlled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any

from connectors.errors import sentence
from connectors.times import HOUR_S
from scheduler_service.daemon.jobs.chooser import Choice, Chooser, Task
from scheduler_service.daemon.jobs.demand_forecast import DemandForecast, forecast_demand
from scheduler_service.daemon.jobs.price_fallback import with_enough_prices
from scheduler_service.daemon.jobs.valve_states import infer_states
from scheduler_service.daemon.state.equipment.valves import RecentOperation
from scheduler_service.daemon.state.outlook.forecast_scores import (
    SCORED_HOURS,
    ExpectedDemand,
    Source,
)
from scheduler_service.daemon.state.outlook.metered_demand import MeteredDemand
from scheduler_service.hydraulics.analysis.control_zones import ControlZone, study_layout
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.plan import Plan, Violation, ZonePlan
from scheduler_service.planning.ranked.own_controls import SOON_S, better_on_own_controls
from scheduler_service.planning.ranked.severity import concerns, in_order_of_rank
from scheduler_service.planning.ranked.write_up import without_margin, write_up_attempt
from scheduler_service.planning.results.changes import describe_changes
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.search.workers import Workers
from scheduler_service.site.model import Site

_SECOND_SHARE = 0.5  # of the time limit, for choosing again from this minute or with fewer zones
_THOROUGH_EVALUATIONS = 100  # a search with fewer says nothing about what is possible
_LESS_MARGIN = (
    "The demand margin is less than the forecast's usual error, which lately no plan could hold."
)


@dataclass(frozen=True)
class ReplanRequest:
    site: Site
    search_options: SearchOptions
    now: datetime
    from_now: Conditions
    on_grid: Conditions | None  # from the start of the running step, if that step can stand
    wants_fresh: bool  # look for the cheapest plan even if the one in force would do
    has_news: bool = True  # the coming hours may change for cost alone
    followed: Plan | None = None  # the plan that the advice comes from
    unknown_zones: Mapping[str, str] = field(default_factory=dict)  # why their levels are not known
    metered: MeteredDemand | None = None
    wants_expected_demand: bool = False  # to score it once the meters show what came
    margin: float = 0.0  # the forecast's usual error
    held_margin: float | None = None  # by the last plan, if less than that
    recent: RecentOperation | None = None
    measured_valves: Mapping[str, str] = field(default_factory=dict)  # as [STATUS] spells it


@dataclass(frozen=True)
class ReplanResult:
    plan: Plan
    verdict: str
    lowered: Sequence[str] = ()  # tanks that it cannot refill, in zones that are otherwise sound
    price_problem: str | None = None
    meter_problem: str | None = None
    forecast_source: Source = "patterns"
    expected_demand: ExpectedDemand | None = None
    held_margin: float | None = None
    valve_states: dict[str, str] = field(default_factory=dict)


def choose_plan(request: ReplanRequest, workers: Workers) -> ReplanResult:
    """Raises InputError if no problem can be posed."""
    site, recent, incoming = request.site, request.recent, request.from_now.forecasts
    demand = forecast_demand(
        site, incoming, request.metered, request.wants_expected_demand, request.now
    )
    rolling = site.planning.model_copy(update={"cyclic": False})  # no real day repeats
    site = replace(site, zones=demand.zones | site.zones, planning=rolling)
    price_problem = None
    for conditions in filter(None, (request.on_grid, request.from_now)):
        site, problem = with_enough_prices(site, conditions)
        price_problem = problem or price_problem
    series = (
        [each.on_clock(site.zones, recent.start) for each in demand.forecasts] if recent else []
    )
    valve_states = infer_states(site, recent, request.from_now.link_states, series)
    valve_states |= request.measured_valves
    request = _with_estimates(replace(request, site=site), demand, valve_states, price_problem)
    choice, reasons = _choose(request, workers)
    plan = _write_up(request, choice, reasons)
    asked = request.from_now.early_margin
    held_margin = asked if asked < request.margin and asked else None
    return ReplanResult(
        plan=plan,
        verdict=choice.verdict,
        lowered=_lowered(choice, plan),
        price_problem=price_problem,
        meter_problem=demand.meter_problem,
        forecast_source=demand.source,
        expected_demand=demand.expected,
        held_margin=0.0
        if asked and without_margin(choice.attempts, choice.attempt)
        else held_margin,
        valve_states=valve_states,
    )


def _with_estimates(
    request: ReplanRequest,
    demand: DemandForecast,
    valve_states: dict[str, str],
    price_problem: str | None,
) -> ReplanRequest:
    site, margin, held = request.site, request.margin, request.held_margin
    warnings = [*request.from_now.warnings, *demand.warnings]
    warnings += [sentence(price_problem)] if price_problem else []
    if margin <= site.planning.demand_margin:
        margin = 0.0
    elif held is not None and (less := max(2 * held, margin / 2)) < margin:
        margin, warnings = less, [*warnings, _LESS_MARGIN]
    news: dict[str, Any] = {
        "forecasts": demand.forecasts,
        "early_margin": margin,
        "early_margin_s": max(SCORED_HOURS * HOUR_S, site.service.replan_every_s),
        "reserve": site.service.reserve,
        "link_states": valve_states,
        "warnings": warnings,
    }
    on_grid = request.on_grid and replace(request.on_grid, **news)
    return replace(request, from_now=replace(request.from_now, **news), on_grid=on_grid)


def _choose(request: ReplanRequest, workers: Workers) -> tuple[Choice, dict[str, str]]:
    """Also returns the zones that are handed back, each with the reason."""
    layout, reasons = study_layout(request.site.network), dict(request.unknown_zones)

    def choose(conditions: Conditions, share: float) -> Choice:
        handed_back = tuple(zone for zone in layout.zones if zone.name in reasons)
        task = Task(
            site=_unscheduled(request.site, conditions, handed_back),
            layout=layout,
            search_options=request.search_options,
            now=request.now,
            followed=request.followed,
            handed_back=handed_back,
            unknown=tuple(zone for zone in handed_back if zone.name in request.unknown_zones),
            wants_fresh=request.wants_fresh,
            has_news=request.has_news,
        )
        return Chooser(task, conditions, workers, conditions is request.on_grid).choose(share)

    conditions = request.on_grid or request.from_now
    choice = choose(conditions, 1.0)
    if conditions is request.on_grid and _needs_a_change_now(choice, request):
        at_once = choose(request.from_now, _SECOND_SHARE)
        ours, theirs = (c.attempts.total_severity(c.attempt) for c in (choice, at_once))
        if ours.is_clearly_worse_than(theirs):
            choice, conditions = at_once, request.from_now
    if conditions is request.from_now:
        choice = replace(choice, verdict="planned from now")
    attempts, attempt = choice.attempts, choice.attempt
    is_thorough = sum(s.summary.evaluations for s in attempts.searches) >= _THOROUGH_EVALUATIONS
    worse = [
        z for z in better_on_own_controls(attempts, attempt, is_thorough) if z.name not in reasons
    ]
    for zone in worse:
        reasons[zone.name] = "the own controls would do better than any plan that was found"
    scheduled = set(request.site.scheduled_links)
    if worse and any(z.name not in reasons and scheduled & set(z.links) for z in layout.zones):
        choice = replace(choose(conditions, _SECOND_SHARE), verdict=choice.verdict)
    return choice, reasons


def _needs_a_change_now(choice: Choice, request: ReplanRequest) -> bool:
    """Whether a limit breaks soon, or a tank will empty that the step under way was not chosen for."""
    soon, valves = request.now + timedelta(seconds=SOON_S), choice.attempts.layout.inlet_valves
    published = request.followed.violations if request.followed else []
    foreseen = {each.asset for each in published if each.limit == "empty"}
    return any(
        breach.time < soon or (breach.limit == "empty" and breach.asset not in foreseen)
        for breach in choice.attempt.serious
        if not (breach.limit == "min_level" and breach.asset in valves)
    )


def _unscheduled(site: Site, conditions: Conditions, zones: Sequence[ControlZone]) -> Site:
    links = (link for zone in zones for link in zone.links)
    return site.leaving([link for link in links if not conditions.holds(site, link)])


def _gravest(choice: Choice, zone: ControlZone) -> Violation | None:
    breaches = [b for b in choice.attempt.breaches if concerns(choice.attempts.stated, zone, b)]
    return next(iter(in_order_of_rank(breaches)), None)


def _write_up(request: ReplanRequest, choice: Choice, reasons: Mapping[str, str]) -> Plan:
    plan, zones = write_up_attempt(choice.attempts, choice.attempt, request.now), {}
    warnings = list(plan.warnings)
    for zone in choice.attempts.layout.zones:
        breach = _gravest(choice, zone)
        reason = reasons.get(zone.name) or (breach.message.rstrip(".") if breach else None)
        zones[zone.name] = ZonePlan(
            tanks=list(zone.tanks),
            pumps=list(zone.pumps),
            valves=list(zone.valves),
            mode="handed_back" if zone.name in reasons else "best_effort" if reason else "planned",
            reason=reason,
            breach=breach,
        )
        if zone.name in reasons:
            label = request.site.node_label(zone.name)
            warnings.append(f"Zone {label} is left to its own controls: {reason}.")
    outflows = request.from_now.extra_outflows_m3s
    tanks = {
        name: tank.model_copy(update={"extra_outflow_lps": round(1000 * outflows.get(name, 0), 3)})
        for name, tank in plan.tanks.items()
    }
    changes = describe_changes(request.site, request.followed, plan, request.now)
    return plan.model_copy(
        update={"control_zones": zones, "tanks": tanks, "warnings": warnings, "changes": changes}
    )


def _lowered(choice: Choice, plan: Plan) -> list[str]:
    wanted = choice.attempts.prepared.problem
    return [
        name
        for zone in plan.control_zones.values()
        for name in zone.tanks
        if zone.mode == "planned"
        and plan.tanks[name].end_level_m < wanted.tanks[name].end_m - wanted.level_tolerance_m
    ]
