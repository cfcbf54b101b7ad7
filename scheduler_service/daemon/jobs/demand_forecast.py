"""The demand to plan for: the forecasts that were sent, or the daemon's own."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np

from connectors.errors import list_some
from connectors.public_holidays import holidays_for
from connectors.tables.series import TimeSeries
from connectors.times import HOUR_S
from scheduler_service.daemon.state.outlook.forecast_scores import (
    SCORED_HOURS,
    ExpectedDemand,
    Source,
)
from scheduler_service.daemon.state.outlook.hourly import HOUR, hour_floor
from scheduler_service.daemon.state.outlook.metered_demand import MeteredDemand
from scheduler_service.daemon.state.outlook.plausibility import DEMAND_RANGE
from scheduler_service.daemon.state.unit_mistakes import FLOW_UNITS, likely_unit, times_over
from scheduler_service.hydraulics.analysis.balance import Area
from scheduler_service.hydraulics.editing.demand import DemandSeries, Zone, zone_demands_m3s
from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.planning.formulation.conditions import Forecast
from scheduler_service.site.model import Site

_LEAST_HOURS, _HOURS_TO_DISBELIEVE, _HOURS_COMPARED = 3, 24, 168
_MULTIPLIER_RANGE = (0.05, 20.0)
_MOST_ROWS = 40_000


@dataclass(frozen=True)
class DemandForecast:
    forecasts: Sequence[Forecast]
    source: Source
    warnings: list[str]
    zones: dict[str, Zone] = field(default_factory=dict)  # of the daemon's own forecasts
    expected: ExpectedDemand | None = None
    meter_problem: str | None = None


def forecast_demand(
    site: Site,
    incoming: Sequence[Forecast],
    metered: MeteredDemand | None,
    wants_expected: bool,
    now: datetime,
) -> DemandForecast:
    """Never raises: if forecasting fails, the model's patterns fill in, with a warning."""
    try:
        return _forecast(site, incoming, metered or MeteredDemand([], now, {}), wants_expected, now)
    except Exception as error:
        warning = f"Forecasting failed with {error!r}, so the model's patterns fill in."
        return DemandForecast(incoming, "incoming" if incoming else "patterns", [warning])


def _forecast(
    site: Site,
    incoming: Sequence[Forecast],
    metered: MeteredDemand,
    wants_expected: bool,
    now: datetime,
) -> DemandForecast:
    areas, start = list(metered.by_area_m3s), hour_floor(now)
    hours = max(site.planning.horizon_s // HOUR_S + 2, SCORED_HOURS + 1)
    has_whole = any(forecast.zone is None for forecast in incoming)
    past = {}
    if site.forecast.automatic and not has_whole:
        past = {area: metered.known_hours(area) for area in areas}
    doubts = {area: _doubt(site, area, known) for area, known in past.items()}
    # A few hours of a burst look like a wrong unit, so nothing is said of the meters until later.
    named = (doubt for area, doubt in doubts.items() if len(past[area]) >= _HOURS_TO_DISBELIEVE)
    meter_problem = next(filter(None, named), None)
    past = {area: known for area, known in past.items() if doubts[area] is None}
    own = _own_forecasts(site, past, start, hours)
    forecasts, zones = [*incoming, *own], {area.name: Zone(area.junctions) for area in areas}
    source: Source = "incoming" if incoming else "history" if own else "patterns"
    expected = None
    if areas and wants_expected:
        series = [f.on_clock(zones | site.zones, start + HOUR) for f in forecasts]
        modelled = _modelled_m3s(site, areas, start + HOUR, SCORED_HOURS, series)
        by_area = {area.name: each.tolist() for area, each in zip(areas, modelled, strict=True)}
        expected = ExpectedDemand(
            source=source, start=start + HOUR, demand_m3s=by_area, meters=metered.meters
        )
    warnings = []
    if not forecasts:
        warnings.append("There is no demand forecast, so the model's patterns are used.")
    elif own:
        days = max(map(len, past.values())) / 24
        warnings.append(
            f"Demand is forecast from {days:.1f} days of its history"
            + (", with the model's patterns." if days < 21 else ".")
        )
    return DemandForecast(forecasts, source, warnings, zones, expected, meter_problem)


def _doubt(site: Site, area: Area, known_m3s: dict[datetime, float]) -> str | None:
    """Why an area's metered demand cannot be right, if it cannot."""
    if not (hours := sorted(known_m3s)[-_HOURS_COMPARED:]):
        return None
    first = max(hours[0], hours[-1] - _HOURS_COMPARED * HOUR)
    (modelled,) = _modelled_m3s(site, [area], first, (hours[-1] - first) // HOUR + 1, [])
    pairs = [(known_m3s[hour], modelled[(hour - first) // HOUR]) for hour in hours if hour >= first]
    measured_m3s, modelled_m3s = np.mean(pairs, axis=0)
    if (
        modelled_m3s <= 0
        or DEMAND_RANGE[0] <= (ratio := measured_m3s / modelled_m3s) <= DEMAND_RANGE[1]
    ):
        return None
    unit = likely_unit(ratio, FLOW_UNITS)
    return (
        f"the meters on {list_some(link for link, _ in area.inflows)} give a demand of "
        f"{times_over(ratio)} the model's, so it is not used for forecasts"
        + (f". Check whether they send {unit}" if unit else "")
    )


def _own_forecasts(
    site: Site, past: dict[Area, dict[datetime, float]], start: datetime, hours: int
) -> list[Forecast]:
    """As multipliers, which keep the model's shape within each hour and among the junctions."""
    if not (areas := [area for area, known in past.items() if len(known) >= _LEAST_HOURS]):
        return []
    from scheduler_service.forecasting.forecaster import forecast  # slow to import

    demands = [past[area] for area in areas]
    first = min(min(each) for each in demands) - 48 * HOUR
    times = [first + n * HOUR for n in range((start - first) // HOUR + hours + 48)]
    modelled = _modelled_m3s(site, areas, first, len(times), [])
    found = forecast(
        [
            TimeSeries(a.name, list(d), list(d.values()))
            for a, d in zip(areas, demands, strict=True)
        ],
        site.zone,
        start,
        hours * HOUR_S,
        holidays_for(site.zone, site.forecast.holidays),
        priors=[
            TimeSeries(a.name, times, m.tolist()) for a, m in zip(areas, modelled, strict=True)
        ],
        step_s=HOUR_S,
        most_rows=_MOST_ROWS,
    )
    forecasts = []
    for area, each in zip(areas, modelled, strict=True):
        ahead = each[times.index(start) :][:hours]
        ratios = np.divide(found.values[area.name], ahead, out=np.ones(hours), where=ahead > 0)
        multipliers = np.nan_to_num(ratios, nan=1).clip(*_MULTIPLIER_RANGE)
        forecasts.append(Forecast(area.name, start, HOUR_S, tuple(multipliers.tolist()), False))
    return forecasts


def _modelled_m3s(
    site: Site,
    areas: Sequence[Area],
    start: datetime,
    hours: int,
    forecasts: Sequence[DemandSeries],
) -> list[Floats]:
    """Each area's hourly demand, as a plan made in that hour would take it."""
    parts = max(1, HOUR_S // max(site.network.times.pattern_step_s, 300))
    step_s = HOUR_S // parts
    moments = (start + timedelta(seconds=n * step_s) for n in range(hours * parts))
    model_times_s = [site.clock.model_time_s(moment) for moment in moments]
    groups = [area.junctions for area in areas]
    demands = zone_demands_m3s(site.network, model_times_s, step_s, forecasts, groups)
    return [demand.reshape(hours, parts).mean(axis=1) for demand in demands]
