"""Turn what the daemon knows into the request for a replan."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from connectors.errors import list_some, sentence
from scheduler_service.daemon.control.advising.guard import Verdict
from scheduler_service.daemon.control.advising.override_limits import planned_kw, with_overrides
from scheduler_service.daemon.control.replanning.timetable import grid_floor
from scheduler_service.daemon.control.replanning.triggers import Cause
from scheduler_service.daemon.ingest.inputs import OutageCommand, Override, ValveOutageCommand
from scheduler_service.daemon.jobs.replan import ReplanRequest
from scheduler_service.daemon.state.overrides import with_override
from scheduler_service.daemon.state.plans import Plans
from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.daemon.state.tanks.levels import Estimate
from scheduler_service.daemon.state.tanks.water_balance import predicted_level_m
from scheduler_service.hydraulics.editing.controls import level_switched, valve_setting
from scheduler_service.planning.formulation.billing import BillingNews
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.requests import PowerCap
from scheduler_service.planning.naming import named
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.staged_search import SearchOptions
from scheduler_service.site.equipment import ValveOutage
from scheduler_service.site.groups import links_in
from scheduler_service.site.model import Window

_AS_GOOD_AS_NOW = timedelta(minutes=3)
# After these the next hours may change for cost alone; after the others, only for safety.
_NEWS = (
    Cause.REQUEST, Cause.PRICES, Cause.OUTAGE, Cause.OVERRIDE, Cause.SITE, Cause.PUMP_BACK, Cause.VALVE_BACK,
)  # fmt: skip


@dataclass(frozen=True)
class Imagined:
    """What a what-if adds to the real state."""

    outages: Sequence[OutageCommand | ValveOutageCommand] = ()
    overrides: Sequence[Override] = ()
    demand_factor: float = 1.0


def can_plan(state: PlantState, verdict: Verdict) -> bool:
    """Whether the levels are known in some zone that has a scheduled link."""
    scheduled = set(state.site.scheduled_links)
    return any(scheduled & set(z.links) for z in state.layout.zones if z.name not in verdict.blind)


def why_not_yet(estimates: Mapping[str, Estimate], verdict: Verdict) -> str:
    lacking = [estimate.doubt for estimate in estimates.values() if estimate.doubt]
    return f"cannot plan yet: {list_some(lacking or verdict.handed_back.values())}"


def replan_request(
    state: PlantState,
    plans: Plans,
    estimates: Mapping[str, Estimate],
    verdict: Verdict,
    causes: Collection[Cause],
    search_options: SearchOptions,
    now: datetime,
    imagined: Imagined | None = None,
) -> ReplanRequest:
    site, scores, followed = state.site, state.forecast_scores, plans.followed(state.site, now)
    from_now, overrides = _from_now(state, estimates, plans.latest, now), state.overrides.listed
    if imagined is not None:
        from_now = _with_imagined(state, from_now, imagined)
        for number, each in enumerate(imagined.overrides, start=1):
            overrides = with_override(overrides, replace(each, number=-number))
    from_now = with_overrides(site, from_now, overrides)
    active = (each for each in overrides if each.kind == "suspend" and each.start <= now)
    suspended = {link for each in active for link in links_in(site, each.target)}
    if suspended >= set(site.scheduled_links):  # plans go on, as in shadow mode
        suspended, followed = set(), None
    is_pressed = Cause.OVERRIDE in causes and from_now.level_requests  # it may need this very step
    return ReplanRequest(
        site=site.leaving([link for link in suspended if not from_now.holds(site, link)]),
        search_options=search_options,
        now=now,
        from_now=from_now,
        on_grid=_on_grid(state, from_now, followed, verdict, now)
        if followed and not is_pressed
        else None,
        wants_fresh=Cause.DAILY in causes,
        has_news=any(cause in _NEWS for cause in causes),
        followed=None if site.service.shadow else followed,
        unknown_zones={zone: verdict.handed_back[zone] for zone in verdict.blind},
        metered=state.metered_demand(now),
        wants_expected_demand=scores.is_due(now),
        margin=scores.margin(site, is_incoming=bool(from_now.forecasts)),
        held_margin=scores.held_margin,
        recent=state.valves.recent(site, state.pumps, state.drives, state.scheduled_valves, now),
        measured_valves=_measured_valves(state, now),
    )


def _with_imagined(state: PlantState, conditions: Conditions, imagined: Imagined) -> Conditions:
    outages, valve_outages = dict(conditions.outages), dict(conditions.valve_outages)
    for each in imagined.outages:
        assert each.outage is not None
        if isinstance(each, OutageCommand):
            outages[each.pump] = [*outages.get(each.pump, ()), each.outage]
        else:
            stays = state.scheduled_valves.held_as(each.valve, each.state)
            held = ValveOutage(each.outage.start, each.outage.end, stays)
            valve_outages[each.valve] = [held, *valve_outages.get(each.valve, ())]
    return replace(
        conditions,
        outages=outages,
        valve_outages=valve_outages,
        demand_factor=imagined.demand_factor,
    )


def _measured_valves(state: PlantState, now: datetime) -> dict[str, str]:
    """Those that tank levels switch: between its set points, only a reading says how one stands."""
    found = {link: state.measured_valve(link, now) for link in level_switched(state.site.network)}
    return {link: valve_setting(each) for link, each in found.items() if each is not None}


def _from_now(
    state: PlantState, estimates: Mapping[str, Estimate], previous: Plan | None, now: datetime
) -> Conditions:
    site, start = state.site, now.replace(second=0, microsecond=0)
    warnings = [sentence(estimate.doubt) for estimate in estimates.values() if estimate.doubt]
    if lowered := state.end_levels.lowered(site, start):
        warnings.append(
            f"The end level of {list_some(lowered)} is lowered, since it lately was out of reach."
        )
    outages, forced_runs = state.outages.entered(), {}
    for pump, fault in state.pump_faults.by_pump.items():
        doing = "running" if fault.running else "stopped"
        warnings.append(
            f"{named('Pump', pump, site.link_labels)} did not follow its advice, "
            f"and is planned as {doing} for now."
        )
        if not fault.running:
            horizon = timedelta(seconds=site.planning.horizon_s)
            outages.setdefault(pump, []).append(Window(now, now + horizon))
        elif not state.outages.is_out(pump, now):
            forced_runs[pump] = [state.pump_faults.running_window(site, pump)]
    valve_outages = state.valve_outages.entered()
    for valve, stuck in state.scheduled_valves.stuck.items():
        if now < stuck.outage.end and not state.valve_outages.at(valve, now):
            warnings.append(
                f"{named('Valve', valve, site.link_labels)} did not follow its advice, "
                "and is planned as it stands for now."
            )
            valve_outages.setdefault(valve, []).append(stuck.outage)
    warnings += [sentence(doubt) for doubt in state.source_levels.doubts(now).values()]
    levels_m = {
        name: (band.min_level_m + band.max_level_m) / 2 if level_m is None else level_m
        for name, band in site.tanks.items()
        for level_m in [estimates[name].level_m]
    }
    just_after = now + timedelta(microseconds=1)
    return Conditions(
        start=start,
        levels_m=levels_m,
        end_levels_m=state.end_levels.targets_m(site, start),
        link_states=state.valves.states,
        histories=state.pump_histories(just_after),
        valve_histories=state.scheduled_valves.histories(just_after),
        valve_outages=valve_outages,
        source_use={name: state.source_counts.use(name, start) for name in site.sources},
        source_heads_m=state.source_levels.heads_m(now),
        outages=outages,
        forced_runs=forced_runs,
        forecasts=state.forecasts.current(now),
        extra_outflows_m3s=state.outflow_errors.corrections_m3s(site),
        billing=BillingNews(state.prices.live, state.prices.by_file, dict(state.peaks.peaks_kw)),
        previous=previous,
        spares_starts=True,
        warnings=warnings,
    )


def _on_grid(
    state: PlantState, from_now: Conditions, plan: Plan, verdict: Verdict, now: datetime
) -> Conditions | None:
    """The same, taken back to the start of the running step. None if that step cannot stand."""
    site, step = state.site, timedelta(seconds=plan.step_s)
    if site.service.shadow or plan.step_s != site.planning.step_s:
        return None
    start = grid_floor(site, now)
    if start < plan.start:
        start = plan.start + (now - plan.start) // step * step
    for pump in site.scheduled_pumps:
        running, advised = plan.pumps[pump].is_running(now), verdict.advice.get(pump)
        contrary = (from_now.outages if running else from_now.forced_runs).get(pump, ())
        is_overruled = advised == (not running) and not state.pump_faults.is_dead(pump)
        is_overruled |= any(each.start < start + step and each.end > start for each in contrary)
        if is_overruled and advised is not None:
            return None
    if any(
        cap.start < start + step and _is_over(plan, cap, now)
        for cap in from_now.power_caps.values()
    ):
        return None
    if _has_other_settings(state, from_now, plan, verdict, (start, start + step), now):
        return None
    levels_m = dict(from_now.levels_m)
    if now - start > _AS_GOOD_AS_NOW:
        for name in levels_m:
            risen_m = predicted_level_m(plan, name, now) - predicted_level_m(plan, name, start)
            levels_m[name] -= risen_m
    return replace(
        from_now,
        start=start,
        levels_m=levels_m,
        end_levels_m=state.end_levels.targets_m(site, start),
        histories=state.pump_histories(start),
        valve_histories=state.scheduled_valves.histories(start),
        source_use={name: state.source_counts.use(name, start) for name in site.sources},
    )


def _is_over(plan: Plan, cap: PowerCap, now: datetime) -> bool:
    return planned_kw(plan, cap.pumps, now) > cap.max_kw


def _has_other_settings(
    state: PlantState,
    from_now: Conditions,
    plan: Plan,
    verdict: Verdict,
    step: tuple[datetime, datetime],
    now: datetime,
) -> bool:
    """Whether the guard, an outage or the site has taken a speed or a valve off this step's plan."""
    if any(plan.speed_at(p, now) not in (0, speed) for p, speed in verdict.speeds.items()):
        return True
    for valve in state.site.scheduled_valves:
        if valve not in plan.valves:
            return True
        planned = plan.valves[valve].states[plan.step_at(now)]
        outages = from_now.valve_outages.get(valve, ())
        if any(o.start < step[1] and o.end > step[0] and o.state != planned for o in outages):
            return True
        if plan.valves[valve].scheduled and verdict.valves.get(valve) not in (None, planned):
            return True
    return False
