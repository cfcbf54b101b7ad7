"""Pose the scheduling problem for a site under given conditions."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import timedelta

from connectors.errors import InputError, list_some
from connectors.times import format_duration
from scheduler_service.hydraulics.editing.controls import Run, release_links, valve_setting
from scheduler_service.hydraulics.editing.scenario import Scenario, scale_demand, stage
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.solving.simulation import Trace, replay
from scheduler_service.planning.formulation.billing import build_billing
from scheduler_service.planning.formulation.conditions import Conditions
from scheduler_service.planning.formulation.devices import (
    PumpLimits,
    ValveLimits,
    from_shut_to_open,
)
from scheduler_service.planning.formulation.link_states import starting_link_states
from scheduler_service.planning.formulation.pressure_limits import max_pressures, min_pressures
from scheduler_service.planning.formulation.pricing import PriceTable
from scheduler_service.planning.formulation.problem import SchedulingProblem, TankLimits
from scheduler_service.planning.formulation.recovery import with_recovery_bounds
from scheduler_service.planning.formulation.requests import StepBand, TimedCap
from scheduler_service.planning.formulation.sources import source_limits
from scheduler_service.planning.formulation.stated_limits import stated_limits
from scheduler_service.site.equipment import ValveHistory, ValveOutage
from scheduler_service.site.model import PumpHistory, Site, Window

_GAUGE_NOISE_M = 0.05
_HEADROOM_AFTER_RECOVERY = 0.1  # of the band


@dataclass(frozen=True)
class Prepared:
    problem: SchedulingProblem
    own_controls: Trace
    warnings: list[str]
    own_model: InpFile  # staged, with every control in place


def prepare(site: Site, conditions: Conditions, time_limit_s: float = math.inf) -> Prepared:
    """`time_limit_s` bounds the run under the model's own controls."""
    network, planning = site.network, site.planning
    billing, price_notes = build_billing(
        site, conditions.start, planning.horizon_s, conditions.billing
    )
    tanks = {name: tank_limits(site, conditions, name, conditions.reserve) for name in site.tanks}
    histories = {name: pump.history for name, pump in site.pumps.items() if pump.history}
    histories |= conditions.histories
    levels_m = {name: tank.start_m for name, tank in tanks.items()}
    link_states, link_notes = starting_link_states(site, conditions, levels_m, histories)
    valves = {name: _valve_limits(site, conditions, name) for name in network.scheduled_valves}
    link_states |= {
        n: valve_setting(v.history.state) for n, v in valves.items() if v.history.state is not None
    }
    heads_m = {name: each.head_m for name, each in site.sources.items() if each.head_m is not None}
    scenario = Scenario(
        clock=site.clock,
        start=conditions.start,
        horizon_s=planning.horizon_s,
        hydraulic_step_s=site.hydraulic_step_s,
        levels_m=levels_m,
        pumps_running={name: history.running for name, history in histories.items()},
        forecasts=[f.on_clock(site.zones, conditions.start) for f in conditions.forecasts],
        link_states=link_states,
        extra_outflows_m3s=conditions.extra_outflows_m3s,
        reservoir_heads_m=heads_m | dict(conditions.source_heads_m),
    )
    staged = as_forecast = stage(network, scenario)
    if conditions.demand_factor != 1:
        staged = scale_demand(network, as_forecast, conditions.demand_factor)
    pumps = {
        name: _pump_limits(site, conditions, name, histories.get(name, PumpHistory()))
        for name in site.pumps
    }
    # Pressure limits follow the network in health; the baseline suffers the plan's outages.
    own_controls = healthy = replay(network, staged, time_limit_s)
    if outages := {
        name: pumps[name].outages for name in site.scheduled_pumps if pumps[name].outages
    }:
        own_controls = replay(network, staged, time_limit_s, outages)
    min_pressure_m, pressure_notes = min_pressures(site, healthy)
    max_pressure_m, high_notes = max_pressures(site, healthy)
    margin = max(planning.demand_margin, conditions.early_margin)

    def margin_model(sign: int) -> InpFile:
        lasting, model = 1 + sign * planning.demand_margin, as_forecast
        if margin > planning.demand_margin:
            surge = ((1 + sign * margin) / lasting, conditions.early_margin_s)
            model = stage(network, replace(scenario, surge=surge))
        model = scale_demand(network, model, lasting * conditions.demand_factor)
        return release_links(model, site.scheduled_links)

    problem = SchedulingProblem(
        network=network,
        zone=site.zone,
        start=conditions.start,
        step_s=planning.step_s,
        step_count=planning.horizon_s // planning.step_s,
        hydraulic_step_s=site.hydraulic_step_s,
        cyclic=planning.cyclic,
        model=release_links(staged, site.scheduled_links),
        demand_margin=margin,
        margin_lasts_s=planning.horizon_s
        if margin == planning.demand_margin
        else conditions.early_margin_s,
        margin_models={1 + sign * margin: margin_model(sign) for sign in (1, -1) if margin},
        spares_starts=conditions.spares_starts,
        billing=billing,
        pumps={name: pumps[name] for name in site.scheduled_pumps},
        tanks=tanks,
        margin_tanks={n: tank_limits(site, conditions, n, conditions.reserve / 2) for n in tanks},
        stations=site.stations | dict(_timed_caps(site, conditions)),
        link_labels=site.link_labels,
        node_labels=site.node_labels,
        stated=stated_limits(site),
        min_pressure_m=min_pressure_m,
        max_pressure_m=max_pressure_m,
        valves={name: valves[name] for name in site.scheduled_valves},
        sources={
            name: source_limits(
                source,
                conditions.source_use.get(name, source.use),
                conditions.start,
                planning.horizon_s,
                site.zone,
            )
            for name, source in site.sources.items()
        },
    )
    warnings = [
        *conditions.warnings,
        *site.notes,
        *price_notes,
        *pressure_notes,
        *high_notes,
        *link_notes,
    ]
    if own_controls.stopped_because is not None:
        warnings.append(
            f"The model's own controls give no baseline, because {own_controls.stopped_because}."
        )
    warnings += _cautions(site, conditions, billing.prices)
    problem = with_recovery_bounds(problem, own_controls, time_limit_s)
    return Prepared(problem, own_controls, warnings, staged)


def require_pumps(site: Site) -> None:
    if not site.scheduled_pumps:
        cure = "Set scheduled = true for one" if site.pumps else "Use a model with its pumps"
        raise InputError(f"{site.path}: there is no pump to schedule. {cure}.")


def tank_limits(site: Site, conditions: Conditions, name: str, reserve: float) -> TankLimits:
    tank, given = site.network.tanks[name], site.with_reserve(name, reserve)
    start_m = conditions.levels_m.get(name, given.initial_level_m)
    start_m = min(max(start_m, tank.floor_m), tank.top_m)
    end_m = conditions.end_levels_m.get(name, given.end_level_m)
    if end_m is None:
        end_m = start_m
        if start_m > given.max_level_m:
            end_m = given.max_level_m - _HEADROOM_AFTER_RECOVERY * given.band_m
    end_m = max(end_m, given.min_level_m)
    asked, planning = None, site.planning
    if request := conditions.level_requests.get(name):
        asked = StepBand.of(request, conditions.start, planning.step_s)
        asked = asked if 0 <= asked.step < planning.horizon_s // planning.step_s else None
    return TankLimits(
        start_m,
        given.min_level_m,
        given.max_level_m,
        end_m,
        given.may_fill,
        min_turnover=given.min_turnover,
        asked=asked,
    )


def _span(site: Site, conditions: Conditions, window: Window | ValveOutage) -> Run:
    """Its part of the plan, which may be empty."""
    return (
        max(0, math.floor((window.start - conditions.start).total_seconds())),
        min(site.planning.horizon_s, math.ceil((window.end - conditions.start).total_seconds())),
    )


def _timed_caps(site: Site, conditions: Conditions) -> Iterator[tuple[str, TimedCap]]:
    for name, cap in conditions.power_caps.items():
        start_s, end_s = _span(site, conditions, Window(cap.start, cap.end))
        if start_s < end_s:
            yield (
                name,
                TimedCap(
                    pumps=list(cap.pumps),
                    max_running=None,
                    max_kw=cap.max_kw,
                    start_s=start_s,
                    end_s=end_s,
                ),
            )


def _valve_limits(site: Site, conditions: Conditions, name: str) -> ValveLimits:
    valve = site.valves[name]
    history: ValveHistory = conditions.valve_histories.get(name, valve.history)
    outages = (*conditions.valve_outages.get(name, ()), *valve.outages)
    holds = [(_span(site, conditions, outage), outage.state) for outage in outages]
    holds = [(span, state) for span, state in holds if span[0] < span[1]]
    states = dict.fromkeys([*from_shut_to_open(valve.states), *(state for _, state in holds)])
    return ValveLimits(
        tuple(states), len(valve.states), valve.max_switches, valve.bypass_of, history, tuple(holds)
    )


def _pump_limits(site: Site, conditions: Conditions, name: str, history: PumpHistory) -> PumpLimits:
    def spans(windows: Iterable[Window]) -> tuple[Run, ...]:
        clipped = (_span(site, conditions, window) for window in windows)
        return tuple((start_s, end_s) for start_s, end_s in clipped if start_s < end_s)

    pump = site.pumps[name]
    return PumpLimits(
        speed=pump.speed,
        max_starts=pump.max_starts,
        min_run_s=pump.min_run_s,
        min_rest_s=pump.min_rest_s,
        start_cost=pump.start_cost,
        history=history,
        outages=spans([*pump.outages, *conditions.outages.get(name, ())]),
        forced_runs=spans([*pump.forced_runs, *conditions.forced_runs.get(name, ())]),
        speed_range=pump.speed_range,
        flow_window=pump.flow_window,
    )


def _cautions(site: Site, conditions: Conditions, prices: PriceTable) -> Iterator[str]:
    free = [name for name, row in zip(site.pumps, prices.per_kwh.T, strict=True) if not row.any()]
    if len(free) == len(site.pumps):
        yield "Every price is zero, so the plan minimises energy instead of cost. Give a tariff."
    elif free:
        yield f"Electricity costs nothing for {list_some(free)}. Check the tariff."
    show = site.network.units.show_length
    for name, level_m in conditions.levels_m.items():
        tank = site.network.tanks[name]
        if abs((held_m := min(max(level_m, tank.floor_m), tank.top_m)) - level_m) > _GAUGE_NOISE_M:
            yield (
                f"Tank {name} reads {show(level_m)}, outside the model's range, "
                f"and is taken as {show(held_m)}."
            )
    end = conditions.start + timedelta(seconds=site.planning.horizon_s)
    gaps_s = {forecast.zone: float(site.planning.horizon_s) for forecast in conditions.forecasts}
    for forecast in conditions.forecasts:
        covered = min(end, forecast.end) - max(conditions.start, forecast.start)
        gaps_s[forecast.zone] -= max(0, covered.total_seconds())
    for zone, gap_s in gaps_s.items():
        if gap_s > 60:
            yield (
                f"The forecast for {zone or 'the system'} leaves {format_duration(gap_s)} "
                "of the plan uncovered; the model's patterns fill in."
            )
    times, step_s = site.network.times, site.hydraulic_step_s
    phase_s = site.clock.model_time_s(conditions.start) + times.pattern_start_s
    if step_s > 300 and phase_s % min(step_s, times.pattern_step_s):
        yield (
            "Demand patterns change between hydraulic steps, and take effect up to "
            f"{format_duration(step_s)} late. Shorten verify_step or start on a pattern step."
        )
