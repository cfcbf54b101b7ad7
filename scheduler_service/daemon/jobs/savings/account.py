"""Account for one day: its bill, against the own controls' on the same demand and prices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np
from pydantic import BaseModel

from connectors.errors import InputError, list_some
from connectors.times import HOUR_S
from scheduler_service.daemon.jobs.savings.log import DayLog, ungauged_tanks, why_left_out
from scheduler_service.daemon.jobs.savings.meters import fit_power, metered_demand_series
from scheduler_service.daemon.jobs.savings.replay import (
    Replayed,
    RunState,
    replay_as_run,
    replay_own_controls,
)
from scheduler_service.hydraulics.analysis.balance import Area
from scheduler_service.hydraulics.analysis.supply import trace_supply
from scheduler_service.hydraulics.editing.demand import DemandSeries
from scheduler_service.hydraulics.solving.simulation import Floats, History, SolverError
from scheduler_service.planning.formulation.billing import Billing, BillingNews, build_billing
from scheduler_service.planning.results.baseline import stored_water_values
from scheduler_service.planning.results.day_bill import bill_day
from scheduler_service.planning.results.savings import Day
from scheduler_service.site.model import Site, Window

_AT_THE_WALL_M = 0.002  # a correction leaves an empty tank a millimetre above its floor
_MOST_UNSOLVED_S = HOUR_S
# Chosen, not measured. Beyond it the tanks' levels say that the pumps did something else.
_MOST_CORRECTED_SHARE = 0.5  # of the water supplied
_NOTED_AFTER_S = HOUR_S


class Midnight(BaseModel):
    """Where both runs ended, for the next day to go on from."""

    time: datetime
    as_run: RunState
    own: RunState


@dataclass(frozen=True)
class SavingsRequest:
    site: Site
    log: DayLog
    prices: BillingNews = field(default_factory=BillingNews)
    by_area_m3s: Mapping[Area, Floats] = field(default_factory=dict)  # hourly metered demand
    before: Midnight | None = None


class _LeftOut(Exception):
    """Its text is the reason."""


def left_out(site: Site, log: DayLog, why: str) -> Day:
    return Day(
        day=log.day,
        currency=site.currency,
        hours=log.length_s / HOUR_S,
        left_out=why,
        followed_share=log.followed_share,
    )


def account_for_day(request: SavingsRequest) -> tuple[Day, Midnight | None]:
    site, log = request.site, request.log
    if (why := why_left_out(site, log)) is None:
        try:
            return _account(request)
        except _LeftOut as reason:
            why = str(reason)
        except SolverError as error:
            why = f"The day could not be replayed: {error}."
    return left_out(site, log, why), None


def _account(request: SavingsRequest) -> tuple[Day, Midnight]:
    site, log, before = request.site, request.log, request.before
    billing, notes = _billing(request)
    demand, demand_basis = metered_demand_series(site, log, request.by_area_m3s)
    if before and (before.time != log.start or before.own.levels_m.keys() != site.tanks.keys()):
        before = None
    start = before.as_run if before else _first_levels(site, log)
    as_run = replay_as_run(site, log, demand, start)
    _check_as_run(site, log, as_run)
    own = _own_controls(site, log, demand, [before.own, start] if before else [start], as_run)
    fit = fit_power(site, log, as_run.history, billing.prices)
    ours, theirs = (
        replace(run.history, pump_kw=run.history.pump_kw * fit.factors) for run in (as_run, own)
    )
    values = stored_water_values(
        site.network, [ours, theirs], billing.prices.mean_per_kwh, billing.water_per_m3
    )
    day = Day(
        day=log.day,
        currency=site.currency,
        hours=log.length_s / HOUR_S,
        bills=bill_day(
            site,
            Window(log.start, log.end),
            billing,
            (ours, theirs),
            float((as_run.gained_m3 - own.gained_m3) @ values),
            (fit.unexplained_cost, fit.unexplained_kwh),
        ),
        bill_basis=fit.basis,
        demand_basis=demand_basis,
        followed_share=log.followed_share,
        notes=[*_assumptions(site, log, theirs), *fit.notes, *notes],
    )
    return day, Midnight(time=log.end, as_run=as_run.end, own=own.end)


def _billing(request: SavingsRequest) -> tuple[Billing, list[str]]:
    """A price that only stood in for planning bills nothing."""
    site, log = replace(request.site, fallback_price=None), request.log
    try:
        billing, notes = build_billing(
            site, log.start, log.length_s, replace(request.prices, peaks_kw={})
        )
    except InputError as error:
        raise _LeftOut(f"Prices are unknown: {str(error).partition('. ')[0]}.") from None
    if not billing.prices.per_kwh.any():
        raise _LeftOut("Every price is zero. Give a tariff.")
    return billing, notes


def _first_levels(site: Site, log: DayLog) -> RunState:
    levels_m = {name: tank.initial_level_m for name, tank in site.tanks.items()}
    for name in levels_m.keys() & log.levels.keys():
        levels_m[name] = log.levels[name][min(log.levels[name])][1]
    return RunState(levels_m=levels_m)


def _check_as_run(site: Site, log: DayLog, as_run: Replayed) -> None:
    run = as_run.history
    empty = [
        site.node_label(name)
        for name, tank in site.network.tanks.items()
        for slot, (_, level_m) in log.levels.get(name, {}).items()
        if slot and level_m <= tank.floor_m + _AT_THE_WALL_M
    ]
    if empty:  # a plant that runs dry is cheap because it does not deliver the water
        raise _LeftOut(f"{list_some(dict.fromkeys(empty))} ran empty, so no saving is claimed.")
    _check_solved(run)
    corrected_m3 = abs(sum(each.sum() for each in as_run.corrections_m3.values()))
    supplied_m3 = run.integrate(np.maximum(run.reservoir_supply_m3s, 0)).sum()
    moved_m3 = max(supplied_m3, run.integrate(abs(run.tank_inflow_m3s)).sum())
    if corrected_m3 > _MOST_CORRECTED_SHARE * moved_m3:
        raise _LeftOut(
            "The model cannot explain the tanks' levels by what the pumps did. Check the gauges "
            "and the pumps' readings, or calibrate."
        )


def _check_solved(run: History) -> None:
    if run.integrate((~run.converged).astype(float)) > _MOST_UNSOLVED_S:
        raise SolverError("EPANET did not converge for over an hour of it")


def _own_controls(
    site: Site,
    log: DayLog,
    demand: Sequence[DemandSeries],
    starts: Sequence[RunState],
    as_run: Replayed,
) -> Replayed:
    """From the first of `starts` that keeps water in the tanks. The last is the plant's own."""
    network = site.network
    # Timers alone never make up for a drift, as an operator would, so they start afresh each day.
    if not any(network.watched_tanks.get(link) for link in site.scheduled_links):
        starts = starts[-1:]
    floors_m = np.array([tank.floor_m for tank in network.tanks.values()])
    for start in starts:
        own = replay_own_controls(site, log, demand, start, as_run)
        is_empty = (own.history.level_m[1:] <= floors_m + _AT_THE_WALL_M).any(axis=0)
        if not is_empty.any():
            break
    else:
        names = list_some(site.node_label(n) for n in np.array(list(network.tanks))[is_empty])
        raise _LeftOut(f"The own controls would have let {names} run empty, so are no yardstick.")
    _check_solved(own.history)
    highest_m = dict(zip(network.tanks, own.history.level_m.max(axis=0), strict=True))
    for pump, tanks in _never_stopped(site, own.history).items():
        if any(highest_m[name] >= network.tanks[name].top_m - _AT_THE_WALL_M for name in tanks):
            raise _LeftOut(
                f"No control in the model ever stops {site.link_label(pump)}, even at a full "
                "tank. Add the real controls to the model."
            )
    return own


def _never_stopped(site: Site, own: History) -> dict[str, list[str]]:
    """The scheduled pumps that run and that no control stops, with the tanks that each fills."""
    feeds = trace_supply(site.network).feeds
    return {
        name: list(feeds[name])
        for (name, pump), kw in zip(site.network.pumps.items(), own.pump_kw.T, strict=True)
        if site.pumps[name].scheduled and not pump.is_ever_off and feeds[name] and kw.any()
    }


def _assumptions(site: Site, log: DayLog, own: History) -> list[str]:
    links = site.scheduled_links
    assumed = [link for link in links if log.assumed_s.get(link, 0) > _NOTED_AFTER_S]
    named = {
        "Taken to have followed the advice, for want of readings: {}.": assumed,
        "Taken to be on own controls, for want of readings: {}.": [
            link for link in links if link not in log.settings
        ],
        "Out of service or tripped for a time, under the own controls too: {}.": list(log.outages),
        "The saving holds only if these would never stop, as in the model: {}.": list(
            _never_stopped(site, own)
        ),
    }
    notes = [text.format(list_some(map(site.link_label, n))) for text, n in named.items() if n]
    if tanks := list_some(map(site.node_label, ungauged_tanks(site, log))):
        notes.append(f"Partly modelled, for want of readings: the level of {tanks}.")
    return notes
