"""Turn what the daemon knows into the request for a replan."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta

from connectors.errors import list_some, sentence
from scheduler_service.daemon.control.timetable import grid_floor
from scheduler_service.daemon.jobs.replan import ReplanRequest
from scheduler_service.daemon.state.levels import Estimate, predicted_level_m
from scheduler_service.daemon.state.metered_demand import metered_demand
from scheduler_service.daemon.state.plant_state import PlantState
from scheduler_service.planning.formulation.billing import BillingNews
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.plan import Plan
from scheduler_service.planning.planner import SearchOptions

_AS_GOOD_AS_NOW = timedelta(minutes=3)


def replan_request(
    state: PlantState,
    estimates: Mapping[str, Estimate],
    search_options: SearchOptions,
    previous: Plan | None,
    followed: Plan | None,
    wants_fresh: bool,
    now: datetime,
) -> ReplanRequest:
    """The search starts from `previous`. `followed` is the plan that the advice comes from."""
    site, scores = state.site, state.forecast_scores
    from_now = _from_now(state, estimates, previous, now)
    return ReplanRequest(
        site=site,
        search_options=search_options,
        now=now,
        from_now=from_now,
        on_grid=_on_grid(state, from_now, followed, now) if followed else None,
        wants_fresh=wants_fresh,
        metered=metered_demand(site.network, state.hourly, now),
        wants_expected_demand=scores.is_due(now),
        margin=scores.margin(site, is_incoming=bool(from_now.forecasts)),
        held_margin=scores.held_margin,
        recent=state.valves.recent(site, state.pumps, now),
    )


def _from_now(
    state: PlantState, estimates: Mapping[str, Estimate], previous: Plan | None, now: datetime
) -> Conditions:
    site, start = state.site, now.replace(second=0, microsecond=0)
    warnings = [sentence(estimate.doubt) for estimate in estimates.values() if estimate.doubt]
    if lowered := state.end_levels.lowered(site, start):
        warnings.append(
            f"The end level of {list_some(lowered)} is lowered, since it lately was out of reach."
        )
    outages, forced_runs = state.outages.windows(), {}
    for pump, fault in state.pump_faults.by_pump.items():
        doing = "running" if fault.running else "stopped"
        warnings.append(
            f"Pump {pump} did not follow its advice, and is planned as {doing} for now."
        )
        if not fault.running:
            outages.setdefault(pump, []).append(fault.window)
        elif not state.outages.is_out(pump, now):
            forced_runs[pump] = [fault.window]
    return Conditions(
        start=start,
        levels_m={name: e.level_m for name, e in estimates.items() if e.level_m is not None},
        end_levels_m=state.end_levels.targets_m(site, start),
        link_states=state.valves.states,
        histories=state.pumps.histories(now + timedelta(microseconds=1)),
        outages=outages,
        forced_runs=forced_runs,
        forecasts=state.forecasts.current(now),
        billing=BillingNews(state.prices.live, state.prices.by_file, dict(state.peaks.peaks_kw)),
        previous=previous,
        spares_starts=True,
        warnings=warnings,
    )


def _on_grid(
    state: PlantState, from_now: Conditions, plan: Plan, now: datetime
) -> Conditions | None:
    """The same, taken back to the start of the running step. None if that step cannot stand."""
    site, step = state.site, timedelta(seconds=plan.step_s)
    if site.service.shadow or plan.step_s != site.planning.step_s:
        return None
    start = grid_floor(site, now)
    if start < plan.start:
        start = plan.start + (now - plan.start) // step * step
    for pump in site.scheduled_pumps:
        running = plan.pumps[pump].is_running(now)
        contrary = (from_now.outages if running else from_now.forced_runs).get(pump, ())
        if any(window.start < start + step and window.end > start for window in contrary):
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
        histories=state.pumps.histories(start),
    )
