"""A backtest day by day, in the form of the daemon's savings."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from datetime import timedelta

import numpy as np

from scheduler_service.hydraulics.solving.simulation import EMPTY_WITHIN_M, History
from scheduler_service.planning.formulation.billing import BillingNews, build_billing
from scheduler_service.planning.results.baseline import stored_water_values
from scheduler_service.planning.results.day_bill import bill_day, day_span, gained_m3
from scheduler_service.planning.results.savings import Day, Savings, sum_up
from scheduler_service.simulation.plant.plant import STEP
from scheduler_service.simulation.plant.truth import Truth
from scheduler_service.site.model import Site, Window

_HOUR = timedelta(hours=1)


def daily_savings(
    site: Site, truth: Truth, span: Window, runs: Sequence[History], followed: Sequence[bool]
) -> Savings:
    """`runs` are the advised one and the own controls'. `followed` has a value for each step."""
    network, days, start = truth.network, [], span.start
    whole, _ = build_billing(site, start, int(runs[0].time_s[-1]), BillingNews())
    # One value for the whole run, as in its accounts, so that the days add up to it.
    values = stored_water_values(network, runs, whole.prices.mean_per_kwh, whole.water_per_m3)
    floors_m = np.array([tank.floor_m for tank in network.tanks.values()]) + EMPTY_WITHIN_M
    while start < span.end:
        date = start.astimezone(site.zone).date()
        part = Window(start, min(day_span(date, site.zone).end, span.end))
        from_s, to_s = (round((t - span.start).total_seconds()) for t in (part.start, part.end))
        ours, theirs = (_cut(run, from_s, to_s) for run in runs)
        billing, _ = build_billing(site, start, to_s - from_s, BillingNews(peaks_kw={}))
        adjustment = float((gained_m3(network, ours) - gained_m3(network, theirs)) @ values)
        our_dry_s, their_dry_s = (
            np.diff(run.time_s) @ (run.level_m[1:] <= floors_m).any(axis=1)
            for run in (ours, theirs)
        )
        is_dry = our_dry_s > their_dry_s
        steps = followed[from_s // STEP.seconds : -(-to_s // STEP.seconds)]
        days.append(
            Day(
                day=date,
                currency=site.currency,
                hours=(part.end - part.start) / _HOUR,
                bills=None if is_dry else bill_day(site, part, billing, (ours, theirs), adjustment),
                left_out="A tank ran empty, so no saving is claimed." if is_dry else None,
                bill_basis="simulated",
                demand_basis="simulated",
                followed_share=round(sum(steps) / len(steps), 3),
                notes=list(_notes(site, truth, part, part != day_span(date, site.zone))),
            )
        )
        start = part.end
    return sum_up(days, site.currency)


def _cut(run: History, from_s: int, to_s: int) -> History:
    """That part of the run, on a clock that starts with it."""
    first = int(np.searchsorted(run.time_s, from_s, "right")) - 1
    last = int(np.searchsorted(run.time_s, to_s))
    part = History(**{f.name: getattr(run, f.name)[first : last + 1] for f in fields(History)})
    level_m = part.level_m.copy()
    for n, column in enumerate(part.level_m.T):
        level_m[[0, -1], n] = np.interp([from_s, to_s], part.time_s, column)
    return replace(part, time_s=part.time_s.clip(from_s, to_s) - from_s, level_m=level_m)


def _notes(site: Site, truth: Truth, day: Window, is_partial: bool) -> Iterator[str]:
    def hours(window: Window) -> str:
        ends = max(window.start, day.start), min(window.end, day.end)
        start, end = (f"{moment.astimezone(site.zone):%H:%M}" for moment in ends)
        return f"{start} to {end.replace('00:00', '24:00')}"

    if is_partial:
        yield f"Only {hours(day)}."
    faults = [(f"Trip of {site.link_label(trip.pump)}", trip.window) for trip in truth.trips]
    faults += [(f"Burst at {burst.junction}", burst.window) for burst in truth.bursts]
    for name, window in faults:
        if window.start < day.end and window.end > day.start:
            yield f"{name}, {hours(window)}."
